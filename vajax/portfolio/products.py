"""The built-in products, which turn the rows of a `Book` into policies."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

from vajax.checks.fields import Quantity, quantity
from vajax.checks.ranges import AMOUNT, Range
from vajax.contracts.annuities.annuity import AnyTermAnnuity, VariableAnnuity
from vajax.contracts.annuities.behaviour import Behaviour
from vajax.contracts.annuities.many import Group, rounded_years
from vajax.contracts.funds.allocation import Allocation
from vajax.contracts.now import Now
from vajax.contracts.riders.bases import BenefitBase, Premium, Ratchet, RollUp
from vajax.contracts.riders.capped_withdrawals import BalanceOnDeath, CappedGMWB
from vajax.contracts.riders.income import GMIB
from vajax.contracts.riders.lifetime import GLWB
from vajax.contracts.riders.rider import GMAB, GMDB, Rider
from vajax.kernels.tracing import replace
from vajax.mortality.base import Mortality
from vajax.mortality.life import Life
from vajax.portfolio.book import Book

#: Stands for no renewal: no policy lasts so long.
NEVER = 1000.0


class Row(NamedTuple):
    """What the projection needs of a model point, or of many along leading axes."""

    count: Any
    term: Any
    duration: Any
    age: Any
    account: Any
    guarantee: Any
    #: The base of each benefit, which is 0 where the policy lacks it.
    death_base: Any
    living_base: Any
    roll_up: Any
    death_ratchets: Any
    living_ratchets: Any
    fee: Any
    charges: Any
    renewal: Any
    withdrawal_rate: Any
    deferral: Any
    balance: Any
    annuity_rate: Any
    fund_shares: Any
    fund_fees: Any


class Family(NamedTuple):
    """What policies must have in common to share compiled code."""

    living_benefit: str
    death_benefit: bool
    ratchets: bool
    renews: bool
    gan_valdez_rules: bool

    @property
    def pays_balance_on_death(self) -> bool:
        return self.gan_valdez_rules and self.living_benefit == "gmwb"

    @property
    def fees_per_year(self) -> int | None:
        return 1 if self.gan_valdez_rules else None


class _SwitchedBase(BenefitBase):
    """`Premium`, `RollUp(annual=True)` or `Ratchet`, chosen by numbers and not by class."""

    current: Quantity = quantity(AMOUNT)
    rate: Quantity = quantity(Range(-1, 1, "a yearly rate"))
    ratchets: Array | None

    def roll(self, state: Array, now: Now) -> Array:
        return state * jnp.where(now.falls_on(1), 1 + self.rate, 1)

    def step_up(self, state: Array, account: Array, now: Now) -> Array:
        if self.ratchets is None:
            return state
        return jnp.where((now.falls_on(1) & self.ratchets) & (account > state), account, state)


class Product(eqx.Module):
    """All of a policy that its row does not hold."""

    family: Family = eqx.field(static=True)
    mortality: Mortality
    behaviour: Behaviour | None
    funds: Array
    tracking_error: Array | None
    reinvest_dividends: bool = eqx.field(static=True)

    def policy(self, row: Row, bases: tuple[BenefitBase, BenefitBase]) -> VariableAnnuity:
        """With these bases for any death benefit and any living one."""
        return VariableAnnuity(
            premium=row.guarantee,
            term=row.term,
            fee=row.fee,
            riders=tuple(self._riders(row, *bases)),
            life=Life(row.age, self.mortality, row.duration),
            behaviour=self.behaviour,
            charges=row.charges,
            fund=Allocation(
                row.fund_shares, self.funds, row.fund_fees, tracking_error=self.tracking_error
            ),
            reinvest_dividends=self.reinvest_dividends,
            account=row.account,
            duration=row.duration,
            fees_per_year=self.family.fees_per_year,
        )

    def group(self, book: Book, rows: Row) -> Group:
        """The policies of many rows."""
        shape: list[Any] = []

        def own_numbers(row: Row) -> list[Array]:
            policy = AnyTermAnnuity.of(self.policy(row, self._switched_bases(row)))
            leaves, layout = jax.tree.flatten(replace(policy, term=None, duration=None))
            by_row = tuple(isinstance(x, Tracer) for x in leaves)
            shape.extend(
                [
                    layout,
                    [np.zeros(()) if own else x for x, own in zip(leaves, by_row, strict=True)],
                    by_row,
                ]
            )
            return list(itertools.compress(leaves, by_row))

        columns, (layout, leaves, by_row) = jax.vmap(own_numbers)(rows), shape
        dates = np.stack([book.term, book.duration], axis=1).astype(float)
        years = rounded_years(np.max(book.term - book.duration))
        group = Group(
            layout.unflatten(leaves), jnp.asarray(book.count, float), dates, by_row, years
        )
        return replace(group, policy=group.having(columns))

    def _switched_bases(self, row: Row) -> tuple[BenefitBase, BenefitBase]:
        """Of one class for every row, so that the family's rows share compiled code."""
        death, living = (
            _SwitchedBase(current, row.roll_up, ratchets if self.family.ratchets else None)
            for current, ratchets in (
                (row.death_base, row.death_ratchets),
                (row.living_base, row.living_ratchets),
            )
        )
        return death, living

    def _riders(self, row: Row, death: BenefitBase, living: BenefitBase) -> Iterator[Rider]:
        family, benefit = self.family, self.family.living_benefit
        if family.death_benefit and family.pays_balance_on_death:
            yield BalanceOnDeath(Premium(current=row.death_base))
        elif family.death_benefit:
            yield GMDB(death, cut_by_withdrawals=benefit == "glwb")
        if benefit == "gmab":
            yield GMAB(living, renewal_years=row.renewal if family.renews else None)
        elif benefit == "gmib":
            yield GMIB(row.annuity_rate, base=living)
        elif benefit == "gmwb":
            yield CappedGMWB(row.withdrawal_rate, row.balance, base=living, deferral=row.deferral)
        elif benefit == "glwb":
            yield GLWB(row.withdrawal_rate, base=living, deferral=row.deferral)


def family_of(book: Book, living_benefit: str) -> Family:
    """The least that serves all these rows."""
    features = book.death_benefit.any(), (book.base == "ratchet").any(), book.renewal.any()
    return Family._make([living_benefit, *map(bool, features), book.gan_valdez_rules])


def rows_of(book: Book, annuity_rates: np.ndarray) -> Row:
    lives, ratchets = book.living_benefit != "", book.base == "ratchet"
    on_balance = book.gan_valdez_rules & (book.living_benefit == "gmwb")
    own = Row._fields & book.columns.keys()
    return Row(
        **{name: book.columns[name] for name in own}
        | {
            "death_base": np.where(on_balance, book.balance, book.guarantee) * book.death_benefit,
            "living_base": book.guarantee * lives,
            "roll_up": book.roll_up * (book.base == "roll-up"),
            "death_ratchets": ratchets & book.death_benefit,
            "living_ratchets": ratchets & lives,
            "renewal": np.where(book.renewal > 0, book.renewal, NEVER),
            "annuity_rate": annuity_rates,
        }
    )


def plain_base(kind: str, current: Any, roll_up: Any) -> BenefitBase:
    if kind == "roll-up":
        return RollUp(roll_up, annual=True, current=current)
    return Ratchet(current=current) if kind == "ratchet" else Premium(current=current)
