"""Rules that wrap any benefit base: bonuses, index credits and dollar-for-dollar cuts."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from vajax.checks.arguments import as_count, require_count, require_type
from vajax.checks.errors import InputError
from vajax.checks.fields import OptionalQuantity, Quantity, quantity
from vajax.checks.ranges import AMOUNT, SHARE, YEARS, Range
from vajax.contracts.now import Holder, Now
from vajax.contracts.period import date_tolerance, whole_years
from vajax.contracts.riders.bases import (
    BenefitBase,
    Change,
    credited,
    minded_least,
)
from vajax.contracts.steps import minded_onset, minded_step
from vajax.kernels.subclasses import overrides
from vajax.kernels.tracing import plus_slope
from vajax.mortality.base import AGE
from vajax.numerics.elementary import TINY, floored
from vajax.numerics.types import PyTree, Real

_BONUS = Range(0, 0.5, "a yearly share of the bonus base", decimal=True)
_MULTIPLE = Range(0, 10, "a multiple of each credit", decimal=True)
#: As a share of the base: well within a year's move of the account, over which its density bends.
_STEP_UP_REACH = 0.08


class _Wrapper(BenefitBase):
    """Its state is a named tuple whose field `base` is that of the base within."""

    base: BenefitBase

    def check_structure(self) -> None:
        require_type(f"{type(self).__name__}.base", self.base, BenefitBase, "Ratchet()")

    @property
    def components(self) -> tuple[Any, ...]:
        return (self, *self.base.components)

    @property
    def step_ups_per_year(self) -> tuple[int, ...]:
        return self.base.step_ups_per_year

    def from_premium(self, holder: Holder, years: Real) -> PyTree:
        return self._around(self.base.from_premium(holder, years), holder)

    def start(self, holder: Holder) -> PyTree:
        return self._around(self.base.start(holder), holder)

    def value(self, state: PyTree) -> Array:
        return self.base.value(state.base)

    def roll(self, state: PyTree, now: Now) -> PyTree:
        return state._replace(base=self.base.roll(state.base, now))

    def credit(self, state: PyTree, premium: Array, now: Any = None) -> PyTree:
        return state._replace(base=credited(self.base, state.base, premium, now))

    def adjusted(self, state: PyTree, change: Change) -> PyTree:
        return state._replace(base=self.base.adjusted(state.base, change))

    def _around(self, base: PyTree, holder: Holder) -> PyTree:
        raise NotImplementedError


class _Earned(NamedTuple):
    base: Any
    principal: Array
    #: For each coming anniversary, 1 if a restart covers it. Unlike an end date, these enter the
    #: value linearly, so the derivative of a restart is right.
    restarted: tuple[Array, ...]


class Bonus(_Wrapper):
    """Adds `rate` of a bonus base to `base` on each anniversary of a year with no withdrawal.

    The bonus base is the premiums. A step-up, which follows the bonus, raises it to the base, and a
    withdrawal that cuts the base in proportion lowers it to the base. Bonuses last `years` from
    issue, or from the last step-up at an age of at most `restart_until_age`. For a policy in force,
    `principal` is today's bonus base and `years_left` counts the anniversaries that still earn.
    """

    rate: Quantity = quantity(_BONUS)
    years: int = eqx.field(static=True, converter=as_count, default=10)
    restart_until_age: OptionalQuantity = quantity(AGE, default=None, kw_only=True)
    principal: OptionalQuantity = quantity(AMOUNT, default=None, kw_only=True)
    years_left: OptionalQuantity = quantity(YEARS, default=None, kw_only=True)

    def check_structure(self) -> None:
        super().check_structure()
        restarts = self.restart_until_age is not None
        require_count("Bonus.years", self.years, 1, 30 if restarts else 150)
        if restarts and not self._steps_up:
            raise InputError(
                "Bonus.restart_until_age has no step-up to restart from: put a Ratchet() in `base`."
            )

    def check_holder(self, holder: Holder) -> None:
        if self.restart_until_age is not None:
            holder.age_at(0.0)

    def unknown_past(self, is_eventful: bool) -> tuple[str, ...]:
        needed = {"principal": self._steps_up, "years_left": self.restart_until_age is not None}
        return tuple(name for name in needed if needed[name] and getattr(self, name) is None)

    @property
    def _steps_up(self) -> bool:
        kinds: Any = map(type, self.components)
        own = any("step_up" in overrides(kind) for kind in kinds)
        return own or bool(self.step_ups_per_year)

    def _around(self, base: PyTree, holder: Holder) -> _Earned:
        principal = holder.premium if self.principal is None else self.principal
        return _Earned(
            base, principal, (jnp.zeros(()),) * self.years * (self.restart_until_age is not None)
        )

    def credit(self, state: _Earned, premium: Array, now: Any = None) -> _Earned:
        return super().credit(state, premium, now)._replace(principal=state.principal + premium)

    def after_withdrawal(
        self, state: _Earned, amount: Array, share_left: Array, now: Now
    ) -> _Earned:
        state = state._replace(base=self.base.after_withdrawal(state.base, amount, share_left, now))
        is_cut: Any = amount > 0
        if now.excess is not None and now.unplanned is not None:
            is_excess = (now.unplanned > 0) * minded_step(now.excess, None, now.unplanned / 2)
            # Unless the rider cuts its base for allowed withdrawals too.
            is_cut = jnp.where(amount > floored(now.excess, 0), 1, is_excess)
        fall = floored(state.principal - self.value(state), 0)
        return state._replace(principal=state.principal - is_cut * fall)

    def step_up(self, state: _Earned, account: Array, now: Now) -> _Earned:
        state = self._with_bonus(state, now)
        earlier, before = state.base, self.value(state)
        state = state._replace(base=self.base.step_up(earlier, account, now))
        if not self._steps_up:
            return state
        # A jump needs room to rise, which the paths on both of its sides must know of.
        reach = _STEP_UP_REACH * before
        can_rise = self.base.value(self.base.step_up(earlier, before + reach, now)) > before
        has_risen = jnp.where(self.value(state) > before, 1.0, 0.0)
        jump = jnp.where(can_rise, minded_step(account - before, None, reach), 0)
        rises = plus_slope(has_risen, jnp.ones(()), jump)
        principal = state.principal + has_risen * floored(self.value(state) - state.principal, 0)
        principal = plus_slope(principal, floored(before - state.principal, 0), jump)
        restarts = rises * now.is_within(self.restart_until_age)
        return _Earned(
            state.base, principal, tuple(x + restarts * (1 - x) for x in state.restarted)
        )

    def _with_bonus(self, state: _Earned, now: Now) -> _Earned:
        is_due, last = now.falls_on(1), self.years
        if self.years_left is not None:
            last = whole_years(now.holder.duration) + self.years_left  # type: ignore[assignment]
        covered, *later = (*state.restarted, jnp.zeros(()))
        earns = jnp.where(now.policy_time < last + date_tolerance(), 1, covered)
        bonus = jnp.where(is_due & jnp.logical_not(now.is_withdrawal_year), self.rate, 0)
        state = self.adjusted(state, lambda own: own + earns * bonus * state.principal)
        moved = (jnp.where(is_due, *pair) for pair in zip(later, state.restarted, strict=True))
        return state._replace(restarted=tuple(moved))


def bonus_to_come(base: BenefitBase, state: PyTree, duration: Any, since: Any, until: Any) -> Any:
    """What any `Bonus` in a base adds between two policy times, with no step-up or withdrawal."""
    bonuses = [own for own in base.components if isinstance(own, Bonus)]
    nodes = jax.tree.leaves(state, is_leaf=lambda x: isinstance(x, _Earned))
    years, total = whole_years(since), jnp.zeros(())
    for bonus, own in zip(bonuses, (x for x in nodes if isinstance(x, _Earned)), strict=False):
        last = bonus.years if bonus.years_left is None else whole_years(duration) + bonus.years_left
        count = floored(jnp.minimum(last, whole_years(until)) - years, 0)
        for year, covered in enumerate(own.restarted, 1):
            count += covered * ((years + year > last) & (years + year <= whole_years(until)))
        total += bonus.rate * own.principal * count
    return total


class _Cuts(NamedTuple):
    base: Any
    #: What may still be taken dollar for dollar in this policy year.
    room: Array
    #: The cuts not yet made: an amount, and then the share that is left.
    dollars: Array
    share_left: Array


class DollarForDollar(_Wrapper):
    """Withdrawals cut `base` by their amount, and not in proportion to the account.

    With `up_to`, that holds for this share of the base at the start of each policy year, and the
    rest cuts in proportion. With `on_anniversary=True`, a year's cuts wait for its end and come
    before its roll-up. A policy in force starts with today's base cut, and its whole allowance.
    """

    up_to: OptionalQuantity = quantity(SHARE, default=None)
    on_anniversary: bool = eqx.field(static=True, default=False, kw_only=True)

    def check_structure(self) -> None:
        super().check_structure()
        require_type("DollarForDollar.on_anniversary", self.on_anniversary, bool, "True")

    def _around(self, base: PyTree, holder: Holder) -> _Cuts:
        return _Cuts(base, self._room(base), jnp.zeros(()), jnp.ones(()))

    def roll(self, state: _Cuts, now: Now) -> _Cuts:
        return super().roll(self._caught_up(state, now), now)

    def step_up(self, state: _Cuts, account: Array, now: Now) -> _Cuts:
        state = self._caught_up(state, now)
        base = self.base.step_up(state.base, account, now)
        return state._replace(
            base=base, room=jnp.where(now.falls_on(1), self._room(base), state.room)
        )

    def after_withdrawal(self, state: _Cuts, amount: Array, share_left: Array, now: Now) -> _Cuts:
        dollars, share = amount, jnp.ones(())
        if self.up_to is not None:
            dollars = minded_least(amount, state.room)
            rest = floored(now.account - dollars, TINY**0.5)
            # To empty an account that is above the room is to take all of the base.
            is_beyond = (amount if now.wanted is None else now.wanted) > state.room
            emptied = 1 - is_beyond * (1 - minded_onset(state.room - now.account, state.room / 3))
            share = jnp.where(now.account > amount, 1 - (amount - dollars) / rest, emptied)
            state = state._replace(room=state.room - dollars)
        if self.on_anniversary:
            return state._replace(
                dollars=state.dollars + dollars, share_left=state.share_left * share
            )
        return state._replace(base=self._cut(state.base, dollars, share, now))

    def _room(self, base: PyTree) -> Array:
        return jnp.zeros(()) if self.up_to is None else self.up_to * self.base.value(base)

    def _caught_up(self, state: _Cuts, now: Now) -> _Cuts:
        if not self.on_anniversary:
            return state
        is_due = now.falls_on(1)
        dollars, share = jnp.where(is_due, state.dollars, 0), jnp.where(is_due, state.share_left, 1)
        left = state.dollars - dollars, jnp.where(is_due, 1, state.share_left)
        return _Cuts(self._cut(state.base, dollars, share, now), state.room, *left)

    def _cut(self, base: PyTree, dollars: Array, share_left: Array, now: Now) -> PyTree:
        base = self.base.adjusted(base, lambda own: floored(own - dollars, 0))
        return self.base.after_withdrawal(base, (1 - share_left) * now.account, share_left, now)


class _Stacked(NamedTuple):
    base: Any


class PlusCredits(_Wrapper):
    """Adds `multiple` times each gain that an `IndexedAnnuity` credits to `base`: 1.5 is 150%.

    The gain is added after that date's roll-up, and a loss takes nothing away.
    """

    multiple: Quantity = quantity(_MULTIPLE, default=1.0)

    def _around(self, base: PyTree, holder: Holder) -> _Stacked:
        return _Stacked(base)

    def roll(self, state: _Stacked, now: Now) -> _Stacked:
        if now.credit is None:
            raise InputError(
                "PlusCredits needs an account that is credited: use it in an IndexedAnnuity, or "
                "give a Ratchet() instead."
            )
        gain = self.multiple * floored(now.credit, 0)
        return self.adjusted(super().roll(state, now), lambda own: own + gain)

    def step_up(self, state: _Stacked, account: Array, now: Now) -> _Stacked:
        return _Stacked(self.base.step_up(state.base, account, now))

    def after_withdrawal(
        self, state: _Stacked, amount: Array, share_left: Array, now: Now
    ) -> _Stacked:
        return _Stacked(self.base.after_withdrawal(state.base, amount, share_left, now))
