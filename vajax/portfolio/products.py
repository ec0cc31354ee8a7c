"""Model points as policies: one at a time, or many of mixed kinds in one shape."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from vajax.contracts.annuity import VariableAnnuity
from vajax.contracts.bases import BenefitBase, Premium, Ratchet, RollUp
from vajax.contracts.behaviour import Behaviour
from vajax.contracts.capped_withdrawals import CappedGMWB
from vajax.contracts.income import GMIB
from vajax.contracts.period import Period
from vajax.contracts.riders import GMAB, GMDB, Rider
from vajax.contracts.withdrawals import GLWB
from vajax.mortality.life import Life
from vajax.numerics.checks import quantity
from vajax.numerics.ranges import AMOUNT, Range

#: Stands for no renewal: no policy lasts so long.
NEVER = 1000.0


class Row(NamedTuple):
    """What the projection needs of a model point, or of many along leading axes."""

    count: Any
    months: Any
    duration: Any
    account: Any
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
    #: The chance of dying in each month, and of each yearly payment of an annuity at the term.
    deaths: Any
    payments: Any


class Family(NamedTuple):
    """What policies must have in common to share compiled code."""

    living_benefit: str
    death_benefit: bool
    ratchets: bool
    renews: bool


class _AnyBase(BenefitBase):
    """`Premium`, `RollUp(annual=True)` or `Ratchet`, chosen by numbers and not by class."""

    current: Array = quantity(AMOUNT)
    rate: Array = quantity(Range(-1, 1, "a yearly rate"))
    ratchets: Array | None

    def roll(self, state: Array, period: Period) -> Array:
        return state * jnp.where(period.falls_on(1), 1 + self.rate, 1)

    def step_up(self, state: Array, account: Array, period: Period) -> Array:
        if self.ratchets is None:
            return state
        return jnp.where((period.falls_on(1) & self.ratchets) & (account > state), account, state)


def riders(living: str, row: Any, death_base: Any, living_base: Any, renews: bool) -> list[Rider]:
    """A death benefit if it has a base, then any living benefit."""
    chosen: list[Rider] = []
    if death_base is not None:
        chosen.append(GMDB(death_base, cut_by_withdrawals=living == "glwb"))
    if living == "gmab":
        chosen.append(GMAB(living_base, renewal_years=row.renewal if renews else None))
    elif living == "gmib":
        chosen.append(GMIB(row.annuity_rate, living_base))
    elif living == "gmwb":
        chosen.append(
            CappedGMWB(row.withdrawal_rate, row.balance, living_base, deferral=row.deferral)
        )
    elif living == "glwb":
        chosen.append(GLWB(row.withdrawal_rate, base=living_base, deferral=row.deferral))
    return chosen


def template(family: Family, behaviour: Behaviour | None, row: Row) -> VariableAnnuity:
    """The row's rules. Its calendar, life and fund are supplied apart, so these are stand-ins."""
    bases = (
        _AnyBase(current, row.roll_up, ratchets if family.ratchets else None)
        for current, ratchets in (
            (row.death_base, row.death_ratchets),
            (row.living_base, row.living_ratchets),
        )
    )
    death_base, living_base = bases
    chosen = riders(
        family.living_benefit,
        row,
        death_base if family.death_benefit else None,
        living_base,
        family.renews,
    )
    return VariableAnnuity(
        premium=row.account,
        term=1.0,
        fee=row.fee,
        riders=tuple(chosen),
        life=Life(jnp.zeros(())),
        behaviour=behaviour,
        charges=row.charges,
    )


def plain_base(kind: str, current: Any, roll_up: Any) -> BenefitBase:
    if kind == "roll-up":
        return RollUp(roll_up, annual=True, current=current)
    return Ratchet(current=current) if kind == "ratchet" else Premium(current=current)
