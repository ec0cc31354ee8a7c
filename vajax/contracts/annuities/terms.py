"""A variable annuity's terms: what the rules read, with no word of who runs them."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from vajax.checks.arguments import (
    UNSTATED,
    as_count,
    as_static_float,
    as_tuple,
    require_choice,
    require_count,
    require_type,
)
from vajax.checks.errors import InputError
from vajax.checks.fields import Checked, Converted, OptionalQuantity, Quantity, quantity
from vajax.checks.ranges import AMOUNT, FEE, SHARE, YEARS, Range
from vajax.checks.rules import Rule, for_rules, require_static
from vajax.contracts.annuities.base_contract import BaseCharges, Expenses, SalesCharge
from vajax.contracts.annuities.behaviour import Behaviour, LapseTable
from vajax.contracts.annuities.market_risk_benefit import MarketRiskBenefit
from vajax.contracts.annuities.premiums import RecurringPremium
from vajax.contracts.annuities.withdrawing import PartialWithdrawals, StartingAges
from vajax.contracts.funds.allocation import Allocation
from vajax.contracts.funds.fund import Fund
from vajax.contracts.funds.investment import Investment
from vajax.contracts.funds.volatility_target import VolatilityTarget
from vajax.contracts.now import Holder
from vajax.contracts.period import date_tolerance, period_ends
from vajax.contracts.riders.lifetime import GLWB
from vajax.contracts.riders.rider import GMAB, Rider
from vajax.contracts.riders.withdrawals import WithdrawalRider
from vajax.kernels.tracing import known
from vajax.models.market import LEVEL
from vajax.mortality.life import Life, years_to_last_age
from vajax.numerics.types import Real

_MOST_PERIODS = 60_000
#: The names of a value's other parts, and of the columns beside them in cash flows and books.
_TAKEN_NAMES = frozenset(
    {"fees", "penalties", "surrender_charges", "base_income", "expenses", "benefits", "account"}
    | {"time", "in_force", "net", "premiums", "withdrawals", "surrenders"}
    | {"death_benefits", "maturity_benefits", "account_flow"}
    | {"id", "row", "product", "count", "value", "stderr", "delta", "vega", "rho"}
)


class Terms(Checked):
    """The fields of `VariableAnnuity`, which describes them, and their checks."""

    premium: Quantity = quantity(AMOUNT)
    term: Converted[float, Real | None] = eqx.field(static=True, converter=as_static_float)
    fee: Quantity = quantity(FEE, default=0.0)
    riders: Converted[tuple[Rider, ...], Rider | Sequence[Rider]] = eqx.field(
        converter=as_tuple, default=()
    )
    life: Life | None = None
    behaviour: Behaviour | None = eqx.field(default=None, kw_only=True)
    charges: Quantity = quantity(FEE, default=0.0, kw_only=True)
    fee_on: str = eqx.field(static=True, default="account", kw_only=True)
    surrender_charges: OptionalQuantity = quantity(SHARE, ndim=(0, 1), default=None, kw_only=True)
    recurring_premium: RecurringPremium | None = eqx.field(default=None, kw_only=True)
    fund: Fund | Allocation | VolatilityTarget | Investment | None = eqx.field(
        default=None, kw_only=True
    )
    reinvest_dividends: bool = eqx.field(static=True, default=UNSTATED, kw_only=True)
    account: OptionalQuantity = quantity(AMOUNT, default=None, kw_only=True)
    duration: Converted[float, Real] = eqx.field(
        static=True, converter=as_static_float, default=0.0, kw_only=True
    )
    periods_per_year: int = eqx.field(static=True, converter=as_count, default=12, kw_only=True)
    index_level: OptionalQuantity = quantity(LEVEL, ndim=(0, 1), default=None, kw_only=True)
    fees_per_year: int | None = eqx.field(
        static=True, converter=as_count, default=None, kw_only=True
    )
    sales_charge: SalesCharge | None = eqx.field(default=None, kw_only=True)
    base_charges: BaseCharges | None = eqx.field(default=None, kw_only=True)
    expenses: Expenses | None = eqx.field(default=None, kw_only=True)
    withdrawals: PartialWithdrawals | None = eqx.field(default=None, kw_only=True)
    starting_ages: StartingAges | None = eqx.field(default=None, kw_only=True)
    settles_when_empty: bool = eqx.field(static=True, default=False, kw_only=True)
    market_risk_benefit: MarketRiskBenefit | None = eqx.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.term is None:
            require_static("VariableAnnuity.duration", as_static_float(self.duration), YEARS)
            self.term = years_to_last_age("VariableAnnuity", self.life, self.duration)

    def check_structure(self) -> None:
        self._check_dates()
        require_count("VariableAnnuity.periods_per_year", self.periods_per_year, 1, 365)
        if self.fees_per_year is not None:
            require_count("VariableAnnuity.fees_per_year", self.fees_per_year, 1, 365)
        require_choice("VariableAnnuity.fee_on", self.fee_on, ("account", "base"))
        for name, kind, example in (
            ("life", Life | None, "Life(age=55)"),
            ("behaviour", Behaviour | None, "Lapses(0.05)"),
            ("recurring_premium", RecurringPremium | None, "RecurringPremium(1000.0)"),
            ("fund", Investment | None, "Fund(equity_share=0.6)"),
            ("reinvest_dividends", bool, "True"),
            ("sales_charge", SalesCharge | None, "SalesCharge([0.07, 0.06, 0.05], free=0.1)"),
            ("base_charges", BaseCharges | None, "BaseCharges(0.013)"),
            ("expenses", Expenses | None, "Expenses(100.0)"),
            ("withdrawals", PartialWithdrawals | None, "PartialWithdrawals(0.02)"),
            ("starting_ages", StartingAges | None, "StartingAges([65, 70], [0.5, 0.3])"),
            ("settles_when_empty", bool, "True"),
            ("market_risk_benefit", MarketRiskBenefit | None, "MarketRiskBenefit(0.6)"),
        ):
            require_type(f"VariableAnnuity.{name}", getattr(self, name), kind, example)
        self._check_riders()
        self._check_together()
        duration = known(self.duration)
        if duration is None or duration > 0:
            self._check_history("a traced number" if duration is None else f"{duration:g}")

    def _check_dates(self) -> None:
        require_static("VariableAnnuity.term", self.term, YEARS)
        within = Range(0, self.term, "a time in years within the term")
        require_static("VariableAnnuity.duration", self.duration, within)

    def _check_riders(self) -> None:
        for rider in self.riders:
            require_type("VariableAnnuity.riders", rider, Rider, "(GMAB(), GMDB(Ratchet()))")
        for rider in self.riders:
            for part in (rider, *rider.base.components):
                part.check_holder(self.holder)
            if rider.name in _TAKEN_NAMES:
                raise InputError(
                    f"{type(rider).__name__}.name = {rider.name!r} is that of another cash flow: "
                    'give the class another, as name = "my_rider".'
                )
        names = [rider.name for rider in self.riders]
        if (
            len(set(names)) < len(names)
            or sum(isinstance(x, WithdrawalRider) for x in self.riders) > 1
        ):
            raise InputError(
                f"VariableAnnuity.riders = {names} repeats a kind: give one of each, and one "
                "withdrawal benefit at most. Greatest([...]) combines bases."
            )
        if self.fee_on == "base" and not self.riders:
            raise InputError("VariableAnnuity.fee_on = 'base' needs a base: give a rider.")
        if self.dates_per_year * (known(self.term) or 0) > _MOST_PERIODS:
            raise InputError(
                f"VariableAnnuity.periods_per_year = {self.periods_per_year} and the riders' dates "
                f"need {self.dates_per_year} periods a year: choose counts that divide each other."
            )

    def _check_together(self) -> None:
        if self.sales_charge is not None and self.surrender_charges is not None:
            raise InputError(
                "VariableAnnuity.sales_charge and surrender_charges are both given: keep the first "
                "for a charge on premiums, or the second for one on the account."
            )
        if self.starting_ages is None:
            return
        if self.withdrawal_rider is None or self.life is None:
            raise InputError(
                "VariableAnnuity.starting_ages needs a withdrawal benefit and a life: give "
                "riders=GLWB(0.05) and life=Life(age=60)."
            )
        if known(self.withdrawal_rider.deferral):
            raise InputError(
                f"VariableAnnuity.starting_ages sets the {type(self.withdrawal_rider).__name__}'s "
                "deferral: omit one of the two."
            )

    def _check_history(self, duration: str) -> None:
        """Refuse to guess what only the policy's past could tell."""
        unknown = ["account"] * (self.account is None)
        if self.life is not None and self.life.lacks_selection_date:
            unknown.append("Life(years_since_selection=...) for the select table")
        events = self.withdrawal_rider, self.recurring_premium, self.withdrawals
        is_eventful = any(events) or any(rider.renews for rider in self.riders)
        has_withdrawn = self.withdrawals is not None or self._has_begun_withdrawals()
        for rider in self.riders:
            kind = type(rider).__name__
            unknown += [
                f"{kind}({name}=...)" for name in rider.unknown_past(self._has_begun_withdrawals())
            ]
            for base in rider.base.components:
                names = base.unknown_past(is_eventful)
                unknown += [f"{type(base).__name__}({name}=...) in the {kind}" for name in names]
        if has_withdrawn and self.sales_charge is not None and self.sales_charge.remaining is None:
            unknown.append("SalesCharge(remaining=...)")
        if unknown:
            raise InputError(
                f"VariableAnnuity.duration = {duration} means that the policy has a past: "
                f"give today's {' and '.join(unknown)}."
            )

    def _has_begun_withdrawals(self) -> bool:
        """As far as is known."""
        if self.withdrawal_rider is None or self.starting_ages is not None:
            return False
        deferral, duration = known(self.withdrawal_rider.deferral), known(self.duration)
        return (
            deferral is not None
            and duration is not None
            and bool(deferral < duration - date_tolerance())
        )

    def rules(self) -> Iterable[Rule]:
        for own in self.riders:
            if isinstance(own, GMAB) and own.renewal_years is not None:
                yield own.on_calendar(self.dates_per_year)
        if self.starting_ages is not None and self.life is not None:
            yield self.starting_ages.for_age(self.life.age)
        rider = self.withdrawal_rider
        if isinstance(rider, GLWB) and rider.ages is not None:
            age, youngest = for_rules(rider.first_age(self.holder)), for_rules(rider.ages)[0]
            if self.starting_ages is not None:
                age = for_rules(self.starting_ages.ages)[0]
            yield Rule(
                age >= youngest,
                lambda: (
                    f"GLWB.ages starts at {youngest:g}, but withdrawals start at age {age:.4g}: "
                    "give a rate for that age, or a longer deferral."
                ),
            )

    @property
    def holder(self) -> Holder:
        return Holder(self.premium, self.duration, self.life, self.dates_per_year)

    def premiums_by(self, policy_time: Real) -> Array:
        later = self.recurring_premium
        return self.premium if later is None else self.premium + later.paid_by(policy_time)

    @property
    def charges_surrenders(self) -> bool:
        return self.surrender_charges is not None or self.sales_charge is not None

    @property
    def is_credited(self) -> bool:
        return self.fund is not None and self.fund.is_credited

    @property
    def withdraws_in_advance(self) -> bool:
        return any(x.in_advance for x in (self.withdrawal_rider, self.withdrawals) if x is not None)

    @property
    def has_opening_flows(self) -> bool:
        return self.withdraws_in_advance or self.expenses is not None or self.is_credited

    @property
    def exercised_rider(self) -> Any:
        """The GMIB, if it can be taken before the term."""
        return next((rider for rider in self.riders if rider.is_exercised), None)

    @property
    def rules_to_simulate(self) -> list[str]:
        """The keywords in use that no formula or grid knows."""
        rider = self.withdrawal_rider
        names = "sales_charge", "base_charges", "expenses", "withdrawals", "starting_ages"
        used = {name: getattr(self, name) is not None for name in names} | {
            "settles_when_empty": self.settles_when_empty,
            "market_risk_benefit": self.market_risk_benefit is not None,
            "in_advance": rider is not None and rider.in_advance,
            "cuts_base": isinstance(rider, GLWB) and rider.cuts_base,
            "exercise": self.exercised_rider is not None,
            "LapseTable": isinstance(self.behaviour, LapseTable),
        }
        return [name for name, is_used in used.items() if is_used]

    @property
    def withdrawal_rider(self) -> Any:
        """The GMWB or GLWB, or None."""
        return next((rider for rider in self.riders if isinstance(rider, WithdrawalRider)), None)

    @property
    def mixed_fund(self) -> Fund | None:
        """The fund, if it is a mix of the index and bonds."""
        return self.fund if isinstance(self.fund, Fund) else None

    @property
    def dates_per_year(self) -> int:
        """`periods_per_year`, refined until every event falls on a period end."""
        counts = [count for rider in self.riders for count in rider.dates_per_year]
        if self.fund is not None:
            counts += self.fund.dates_per_year
        counts += [x.per_year for x in (self.recurring_premium, self.withdrawals) if x is not None]
        return math.lcm(self.periods_per_year, self.fees_per_year or 1, *counts)

    @property
    def dates(self) -> np.ndarray:
        """Today and the end of each period, in years from today."""
        return period_ends(self.duration, self.term, self.dates_per_year)
