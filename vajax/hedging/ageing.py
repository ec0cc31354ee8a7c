"""A policy as it ages along the world's paths."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from vajax.contracts.annuities import events, projection
from vajax.contracts.annuities.annuity import VariableAnnuity
from vajax.contracts.annuities.events import State
from vajax.contracts.annuities.growth import fund_growth
from vajax.contracts.annuities.projection import Course, by_date
from vajax.contracts.riders.income import GMIB, AnnuityOption, Shortfall
from vajax.contracts.riders.rider import Maturity
from vajax.hedging.calendar import Calendar
from vajax.hedging.world import World
from vajax.kernels.compiling import jit
from vajax.kernels.subclasses import own_rules


class Aged(NamedTuple):
    """By date, the state after its events, and the insurer's claims less income on it."""

    states: State
    flows: Array


def converts(policy: VariableAnnuity) -> Any:
    """The rider that turns money into an annuity at the term, or None."""
    return next((r for r in policy.riders if isinstance(r, GMIB | AnnuityOption | Shortfall)), None)


@jit
def age(
    policy: VariableAnnuity, calendar: Calendar, world: World, start: State | None = None
) -> Aged:
    """Lives and lapses are expected numbers. Between the policy's dates only the account moves."""
    course = Course(events.start(policy) if start is None else start, calendar.periods(policy))
    curves: Any = world.curves
    growth, pending = fund_growth(policy, world.paths, curves, course.periods), None
    if own_rules(policy) is not None:
        # A user's rules skip later gaps of no length, so their growth waits for the next period.
        total = jnp.cumprod(jnp.pad(growth, ((1, 0), (0, 0)), constant_values=1), axis=0)
        is_run = jnp.append(True, (course.periods.length > 0).at[0].set(True))
        latest = total[lax.cummax(jnp.arange(len(total)) * is_run)]
        growth, pending = total[1:] / latest[:-1], total / latest
    result = projection.project(policy, world.paths, curves, growth, course)
    history = jax.tree.map(by_date, result.flows)
    during = sum(history.parts.values())
    if history.opening is not None:
        discount = world.paths.discount
        during += sum(history.opening.parts.values()) * discount[:-1] / discount[1:]
    over, zeros = calendar.is_over(policy.dates)[1:, None], jnp.zeros_like(world.moments.index[0])

    def matured() -> Array:
        end = events.mature(policy, result.end, Maturity(curves, world.paths, policy.life))
        return sum(end.parts.values(), zeros)

    # An annuity is dear to price, and the regression asks for one step at a time.
    at_term = lax.cond(over.any(), matured, lambda: zeros)
    flows = during + jnp.where(over, at_term, 0) + jnp.zeros_like(world.moments.index[1:])
    states = jax.tree.map(by_date, result.from_start)
    if pending is not None:
        states = states._replace(account=states.account * pending)
    return Aged(states, jnp.pad(flows, ((1, 0), (0, 0))))
