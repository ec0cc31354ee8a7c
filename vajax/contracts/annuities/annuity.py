"""The variable annuity."""

import abc
import dataclasses
from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

from vajax.checks.arguments import as_floats
from vajax.checks.errors import InputError
from vajax.checks.fields import AbstractVar, Quantity, quantity
from vajax.checks.ranges import YEARS
from vajax.checks.rules import Rule, for_rules
from vajax.contracts.annuities import projection, replication
from vajax.contracts.annuities.behaviour import Lapses, Optimal
from vajax.contracts.annuities.terms import Terms
from vajax.contracts.contract import Contract, Grid, Jumps, OptionPricer, Outcome
from vajax.contracts.period import period_ends, whole_years
from vajax.contracts.riders.rider import is_main
from vajax.contracts.riders.withdrawals import GMWB
from vajax.kernels.subclasses import overrides, own_rules
from vajax.kernels.tracing import known
from vajax.models.market import Market
from vajax.models.simulation.paths import Paths
from vajax.numerics.types import Real

#: The parts of a policy's value that the insurer receives.
INCOME = ("fees", "penalties", "surrender_charges", "base_income", "account")


class Policy(Contract):
    """A contract with a `fee`, which the one projection values."""

    fee: AbstractVar[Array]

    @property
    @abc.abstractmethod
    def annuity(self) -> "VariableAnnuity":
        """The contract as an account with riders."""

    @property
    def part_names(self) -> tuple[str, ...]:
        policy = self.annuity
        others = {
            "fees": True,
            "penalties": isinstance(policy.withdrawal_rider, GMWB),
            "surrender_charges": policy.charges_surrenders,
            "base_income": policy.base_charges is not None,
        }
        if policy.is_credited:
            others = {"benefits": True, "account": True}
        others["expenses"] = policy.expenses is not None
        return (
            *(rider.name for rider in policy.riders),
            *(name for name in others if others[name]),
        )

    @property
    def fund_drivers(self) -> int:
        fund = self.annuity.fund
        return 0 if fund is None else fund.drivers

    def grid(self, steps_per_year: int) -> Grid:
        policy = self.annuity
        return Grid.through(policy.dates, policy.dates_per_year, steps_per_year)

    def outcome(self, paths: Paths, market: Market) -> Outcome:
        return projection.outcome(self.annuity, paths, market)

    def jumps(self, paths: Paths) -> Jumps:
        fund = self.annuity.fund
        return Jumps(() if fund is None else fund.jump_dates)

    def years_to_kink(self, paths: Paths) -> Real:
        policy = self.annuity
        main = [rider for rider in policy.riders if is_main(rider, policy.riders)]
        per_year = max((n for rider in main for n in rider.base.step_ups_per_year), default=0)
        years: Real = policy.term - policy.duration
        if per_year:
            years = (whole_years(policy.duration * per_year) + 1) / per_year - policy.duration
        fund = policy.fund
        return years if fund is None else jnp.minimum(years, fund.years_to_kink(policy.duration))

    def reads_other_indices(self, paths: Paths) -> bool:
        fund = self.annuity.fund
        return (fund is not None and fund.reads_other_indices) or own_rules(self) is not None

    def require_standard_projection(self, verb: str) -> None:
        """For a verb that follows the account itself, and never calls `outcome`."""
        if overrides(type(self)) & {"outcome", "part_names"}:
            raise InputError(
                f"{verb} would ignore the `outcome` of {type(self).__name__}: use `price`, or put "
                "the rules in a rider."
            )

    def why_not_simulated(self) -> str | None:
        if isinstance(self.annuity.behaviour, Optimal):
            return "optimal behaviour is found by working backward"
        return None

    def why_only_simulated(self) -> str | None:
        if rules := self.annuity.rules_to_simulate:
            return f"only a simulation follows {' and '.join(rules)}"
        fund = self.annuity.fund
        return super().why_only_simulated() or (None if fund is None else fund.why_only_simulated())

    def why_not_differentiable(self) -> str | None:
        policy = self.annuity
        if not isinstance(policy.behaviour, Lapses):
            return None
        return policy.behaviour.why_not_differentiable(policy.premium)

    def why_not_options(self, market: Market) -> str | None:
        return self.why_not_simulated() or replication.obstacle(self.annuity, market)

    def needs_option_prices(self) -> bool:
        return replication.needs_option_prices(self.annuity)

    def from_options(self, pricer: OptionPricer, market: Market) -> dict[str, Array]:
        return replication.value(self.annuity, pricer, market)


class _ByDates(type(Policy)):  # type: ignore[valid-type]
    """A static field cannot hold a traced term or duration, so a subclass takes those."""

    def __call__(cls, *arguments: Any, **named: Any) -> Any:
        dates = *arguments[1:2], named.get("term"), named.get("duration")
        if cls is VariableAnnuity and any(isinstance(x, Tracer) for x in dates):
            return AnyTermAnnuity(*arguments, **named)
        return super().__call__(*arguments, **named)


class VariableAnnuity(Terms, Policy, metaclass=_ByDates):
    """A premium invested in a fund, with guarantees. Its value is the insurer's net liability.

    `term` is in years from issue, or None for the whole of `life`; with no `life`, nobody dies.
    `fee` pays for the guarantees and is income; `charges` also drain the account but are not. Both
    are continuous yearly rates, or with `fees_per_year` yearly shares that are taken in equal parts
    on that many dates. With `fee_on="base"`, the fee is on the largest benefit base.
    `surrender_charges` is a share of the account, or a list by policy year that ends in zero.

    The fund is the price index, unless it is a `Fund` or an `Allocation`, or `reinvest_dividends`
    is set. A policy in force gives its `duration` in years, today's `account`, and the `current`
    amount of each base. With an `index_level`, the account is as of that level and has since moved
    with spot; a list gives a level for each of the market's indices. Without one it is as of spot.
    `term` and `duration` have no derivative, and only `MonteCarlo` takes them traced.

    With `settles_when_empty`, an account that runs out ends all fees, lapses, premiums, death
    benefits and growth of the bases, and a withdrawal benefit then pays its whole allowance. A
    `market_risk_benefit` makes the value that of US GAAP.
    """

    @property
    def annuity(self) -> "VariableAnnuity":
        return self


class AnyTermAnnuity(VariableAnnuity):
    """A `VariableAnnuity` whose term and duration are data, so that one kernel serves them all."""

    term: Quantity = quantity(YEARS)  # type: ignore[assignment]
    duration: Quantity = quantity(YEARS, default=0.0, kw_only=True)  # type: ignore[assignment]

    @classmethod
    def of(cls, policy: VariableAnnuity) -> "AnyTermAnnuity":
        """With no checks run again."""
        dates = {name: as_floats(getattr(policy, name)) for name in ("term", "duration")}
        own = {field.name: getattr(policy, field.name) for field in dataclasses.fields(cls)}
        account = policy.premium if policy.account is None else policy.account
        vars(copy := object.__new__(cls)).update(own, account=account, **dates)
        return copy

    def _check_dates(self) -> None:
        """They are in `rules`."""

    def rules(self) -> Iterable[Rule]:
        yield from super().rules()
        duration, term = for_rules(self.duration), for_rules(self.term)
        yield Rule(
            duration <= term,
            lambda: (
                f"VariableAnnuity.duration = {duration:g} is after the term: give {term:g} or less."
            ),
        )

    def why_only_simulated(self) -> str | None:
        return "its term or duration is traced"

    @property
    def dates(self) -> np.ndarray:
        duration, term = known(self.duration), known(self.term)
        if duration is None or term is None:
            raise InputError(
                "VariableAnnuity.term or duration is traced, but here they set the size of arrays: "
                "give plain numbers. `price`, `greeks` and `fair_fee` take traced ones, by "
                "MonteCarlo, unless a rider has its own rule for the start or for maturity."
            )
        return period_ends(float(duration), float(term), self.dates_per_year)
