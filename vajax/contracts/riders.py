"""Riders: the guarantees attached to an account. The two plainest are here too."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
from jax import Array

from vajax.contracts.bases import BenefitBase, Premium, scaled
from vajax.contracts.period import Period
from vajax.models.market import Market
from vajax.models.paths import Paths
from vajax.mortality.life import Life
from vajax.numerics.checks import Checked, require_type


class Holder(NamedTuple):
    """What a rider may know of its policy."""

    premium: Array
    duration: float
    life: Life | None


class Maturity(NamedTuple):
    """The world at the term, which is the last date of `paths`."""

    market: Market
    paths: Paths
    life: Life | None


class Rider(Checked):
    """The base class of riders. By default a rider's state is that of its benefit base."""

    base: eqx.AbstractVar[BenefitBase]
    #: The rider's key in `parts`.
    name: ClassVar[str]
    #: At maturity the holder takes the best benefit. Each is charged what it adds to those of
    #: lower rank. None pays nothing then.
    rank: ClassVar[int | None] = None

    def check_structure(self) -> None:
        require_type(f"{type(self).__name__}.base", self.base, BenefitBase, "RollUp(0.02)")

    def check_holder(self, holder: Holder) -> None:
        """Raise `InputError` if the policy lacks something that the rider needs."""

    @property
    def dates_per_year(self) -> tuple[int, ...]:
        """How many times a year each kind of the rider's events falls."""
        return self.base.step_ups_per_year

    def start(self, holder: Holder) -> Any:
        return self.base.start(holder.premium, holder.duration)

    def value(self, state: Any) -> Array:
        """The benefit base."""
        return self.base.value(state)

    def roll(self, state: Any, period: Period) -> Any:
        return self.base.roll(state, period)

    def step_up(self, state: Any, account: Array, period: Period) -> Any:
        return self.base.step_up(state, account, period)

    def credit(self, state: Any, premium: Array) -> Any:
        return self.base.credit(state, premium)

    def after_withdrawal(self, state: Any, amount: Array, share_left: Array) -> Any:
        """The state after `amount` is withdrawn, leaving `share_left` of the account."""
        return scaled(state, share_left)

    def on_death(self, state: Any) -> Array | None:
        """The least that a death pays, or None."""
        return None

    def at_maturity(self, state: Any, account: Array, world: Maturity) -> Array:
        """The least that maturity pays. Only a rider with a `rank` is asked."""
        return self.value(state)

    def chance_in_effect(self, world: Maturity) -> Any:
        """The probability, given the scenario's dates, that the maturity benefit applies."""
        return 1.0


class GMAB(Rider):
    """Guaranteed minimum accumulation (or maturity) benefit: tops the account up at the term."""

    base: BenefitBase = eqx.field(default_factory=Premium)

    name: ClassVar[str] = "gmab"
    rank: ClassVar[int] = 1


class GMDB(Rider):
    """Guaranteed minimum death benefit: tops the account up at the end of the period of death."""

    base: BenefitBase = eqx.field(default_factory=Premium)

    name: ClassVar[str] = "gmdb"

    def on_death(self, state: Any) -> Array:
        return self.value(state)
