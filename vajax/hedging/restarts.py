"""Steps of the hedger's model from any volatility and rates."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vajax.hedging.world import Curves, volatility_along
from vajax.kernels.tracing import replace
from vajax.models.market import Market
from vajax.models.simulation.market_step import Variant
from vajax.models.simulation.paths import Paths
from vajax.models.simulation.simulator import State, simulation_at, walk
from vajax.numerics.arrays import refined
from vajax.numerics.noise import Noise


class Step(NamedTuple):
    """Arrays [2, paths], before and after. Levels start from 1, and rate factors from 0."""

    index: Array  # type: ignore[assignment]
    discount: Array
    factors: tuple[Array, ...]
    volatility: Array
    #: Of the whole step, as in `Simulation`.
    score: Array
    surprises: Array
    rate_shocks: tuple[Array, ...]


def steps_from(
    market: Market, times: Array, noise: list[Noise], volatility: Array
) -> tuple[Step, Step]:
    """From each path's `volatility` between two `times`, and the slopes in that volatility."""
    steps = refined(times, stride := len(noise[0].normal))

    def step(volatility: Array, noise: Any) -> Step:
        own = replace(market, equity=market.equity.with_volatility(volatility))
        states = walk(own, steps, noise, stride, Variant(), State.today(own, 1), False)[1]
        made = simulation_at(own, times, states, Variant(), False)
        paths, score = made.paths, jnp.zeros(1) if made.score is None else made.score
        index, discount = (x / x[0] for x in (paths.index, paths.discount))
        surprises = 0 * index if paths.surprises is None else paths.surprises
        rest = volatility_along(own, paths), score, surprises, paths.rate_shocks
        return jax.tree.map(lambda x: x[..., 0], Step(index, discount, paths.rate_factors, *rest))

    def with_slopes(volatility: Array, noise: Any) -> Any:
        own = jax.tree.map(lambda x: x[:, None], noise)
        return jax.jvp(lambda x: step(x, own), (volatility,), (jnp.ones_like(volatility),))

    ends, slopes = jax.vmap(with_slopes, (0, 1), -1)(volatility, noise)
    # The root of a variance that has stuck at zero has no slope.
    return ends, slopes._replace(volatility=jnp.where(ends.volatility == 0, 0, slopes.volatility))


def from_rates(
    market: Market, times: Array, index: Array, discount: Array, factors: Any, starts: Any
) -> Paths:
    """Paths whose rate factors were drawn from zero, had they had these `starts`."""
    left, rates = times - times[0], Curves.movable(market).market.rates
    accrued, decay = jax.jvp(rates.durations, (left,), (jnp.ones_like(left),))  # type: ignore[union-attr]
    growth = jnp.exp(accrued @ jnp.stack(starts))
    factors = (x + decay[:, i, None] * starts[i] for i, x in enumerate(factors or (0.0,)))
    return Paths(times, index * growth, discount / growth, (), tuple(factors))
