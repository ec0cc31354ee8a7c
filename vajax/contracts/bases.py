"""Benefit bases: the amounts that riders guarantee.

A base's state is a tree of amounts of money. Premiums add to each, and withdrawals scale each.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from vajax.contracts.period import Period, whole_years
from vajax.numerics.checks import Checked, Range, as_count, quantity, require_count

_LEVEL = Range(0, 10, "a multiple of the premium", decimal=True)
GROWTH = Range(-0.2, 0.5, "an annual effective rate", decimal=True)


class BenefitBase(Checked):
    """The base class of benefit bases."""

    def start(self, premium: Array, duration: Any) -> Any:
        """The state `duration` years after a single premium, if the account never set it."""
        return premium

    def value(self, state: Any) -> Array:
        """The guaranteed amount."""
        return state

    def roll(self, state: Any, period: Period) -> Any:
        """The state after a period's growth."""
        return state

    def step_up(self, state: Any, account: Array, period: Period) -> Any:
        """The state after it has been compared with the account."""
        return state

    def credit(self, state: Any, premium: Array) -> Any:
        """The state after a further premium."""
        return jax.tree.map(jnp.add, state, self.start(premium, 0.0))

    @property
    def step_ups_per_year(self) -> tuple[int, ...]:
        """How often the account can set the base; empty if it cannot."""
        return ()


class Premium(BenefitBase):
    """The premiums paid, times `level` (0.9 guarantees 90% of them)."""

    level: Array = quantity(_LEVEL, default=1.0)

    def start(self, premium: Array, duration: Any) -> Array:
        return self.level * premium


class RollUp(BenefitBase):
    """`level` times the premiums, growing at the annual effective `rate`.

    Growth is smooth, or with `annual=True` credited on anniversaries. It stops `years` after issue.
    """

    rate: Array = quantity(GROWTH)
    level: Array = quantity(_LEVEL, default=1.0)
    years: Array = quantity(Range(0, 150, "a time in years"), default=150.0)
    annual: bool = eqx.field(static=True, default=False)

    def start(self, premium: Array, duration: Any) -> Array:
        return self.level * premium * (1 + self.rate) ** self._credited(duration)

    def roll(self, state: Array, period: Period) -> Array:
        years = self._credited(period.policy_time) - self._credited(period.policy_start)
        return state * (1 + self.rate) ** years

    def _credited(self, policy_time: Any) -> Array:
        return jnp.minimum(whole_years(policy_time) if self.annual else policy_time, self.years)


class Ratchet(BenefitBase):
    """The premiums, raised to the account whenever that is higher on `per_year` dates a year."""

    per_year: int = eqx.field(static=True, converter=as_count, default=1)

    def check_structure(self) -> None:
        require_count("Ratchet.per_year", self.per_year, 1, 365)

    def step_up(self, state: Array, account: Array, period: Period) -> Array:
        return jnp.where(period.falls_on(self.per_year) & (account > state), account, state)

    @property
    def step_ups_per_year(self) -> tuple[int, ...]:
        return (self.per_year,)
