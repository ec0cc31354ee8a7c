"""What a policy's own rules make of a surrender today."""

import jax
import jax.numpy as jnp
from jax import Array

from vajax.contracts.annuities import events, projection
from vajax.contracts.annuities.behaviour import Lapses
from vajax.contracts.annuities.flows import Flows
from vajax.contracts.annuities.growth import fund_growth
from vajax.contracts.annuities.terms import Terms
from vajax.contracts.period import date_tolerance
from vajax.kernels.tracing import replace
from vajax.models.market import Market
from vajax.models.simulation.paths import Paths


def surrender_now(policy: Terms, today: Paths, market: Market) -> tuple[Array, Flows]:
    """The share who leave, and the flows, in a period of a few minutes in which all lapse who can.

    `today` is one path of two dates, on both of which the market is as it is now.
    """
    policy = replace(policy, behaviour=Lapses(1.0))
    times = jnp.arange(2) * jnp.minimum(3 * date_tolerance(), policy.term - policy.duration)
    periods = projection.periods(policy, times, alive=jnp.ones(2))
    growth = fund_growth(policy, replace(today, times=times), market, periods)
    period = jax.tree.map(lambda x: x[0], periods)
    state, flows = events.advance(policy, events.start(policy), period, growth.reshape(()))
    return 1 - state.in_force, flows
