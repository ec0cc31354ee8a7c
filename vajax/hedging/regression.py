"""Revaluing any policy by differential regression on paths of the hedger's own model.

Working back from the term, each date's value is fitted to the next step's cash flow and the next
date's fit, and its slopes to their pathwise derivatives, in one solve (Huge and Savine, 2020).

A fit is a little off on average, and by another amount on each date, which a hedge would show as a
profit. So the hedged cash flows of further paths, from today's very state and left out of the fit,
set each date's level.
"""

import functools
import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vajax.contracts.annuities import events
from vajax.contracts.annuities.annuity import VariableAnnuity
from vajax.contracts.annuities.events import State
from vajax.hedging.ageing import age
from vajax.hedging.calendar import Calendar
from vajax.hedging.exposure import Exposure, exposure_of, lifted
from vajax.hedging.features import features, moved, rate_horizon
from vajax.hedging.restarts import from_rates, steps_from
from vajax.hedging.world import (
    Moment,
    World,
    as_world,
    duration,
    slow_factor,
    volatility_along,
)
from vajax.kernels.compiling import jit
from vajax.kernels.tracing import plus_slope, replace
from vajax.models.market import Market
from vajax.models.simulation.market_step import driver_count
from vajax.models.simulation.simulator import simulate
from vajax.numerics.arrays import refined
from vajax.numerics.elementary import TINY, floored
from vajax.numerics.noise import Noise, antithetic_noise, from_bits, mirror_of, pair_means

#: Paths come in this many groups, each from a volatility of its own.
GROUPS = 16
_LEVELLING_GROUPS = 12
# The paths start scattered by these amounts, so that even today's fit has slopes.
_ACCOUNT_SPREAD, _RATE_SPREAD, _VOLATILITY_SPREAD = 0.25, 0.01, 0.6
_SMOOTHING, _RIDGE = 0.02, 1e-9
#: Each path gives one slope, in this rotation: 0 for delta, 1 for rho and 2 for vega.
_TURNS = 0, 1, 0, 0, 2, 0
#: How much a relative error in each of those counts, beside one in the value.
_WEIGHTS = 0.45, 0.7, 0.25


class Fit(NamedTuple):
    """By date, for what falls due after it."""

    coefficients: Array
    #: What is added to every value, and the standard error of that beside today's.
    levels: Array
    errors: Array


@jit
def fit(
    policy: VariableAnnuity, market: Market, calendar: Calendar, stride: int, count: int, key: Array
) -> Fit:
    """On `count` paths."""
    path_key, branch_key = jax.random.split(key)
    world, surprises, start = _training(policy, market, calendar, stride, count, path_key)
    states, flows = age(policy, calendar, world, start)

    shape = driver_count(market), stride
    directions = jnp.eye(3)[:, np.resize(_TURNS, count)]

    def some(tree: Any, paths: slice) -> Any:
        return jax.tree.map(lambda x: x[:, paths] if x.ndim > 1 and x.shape[1] > 1 else x, tree)

    def backward(later: Array, inputs: Any) -> tuple[Array, Array]:
        date, now, state = inputs
        gap = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, date, 2), calendar)
        moves = jnp.zeros((3, count)).at[2].set(now.volatility)

        here = features(policy, market, world, now, state)
        weights = jnp.where(here.size > TINY**0.5, 1 / floored(here.size, TINY), 0)
        order = state.account * state.in_force * weights
        noise = _spread_noise(jax.random.fold_in(branch_key, date), shape, order)
        ahead = later, here.value(later)
        values, slopes = weights * _labels(
            policy, market, gap, noise, now, state, *ahead, directions
        )
        scales = _scales(values, slopes, directions)

        def basis(moves: Array) -> Array:
            made = features(policy, market, world, *moved(policy, market, now, state, moves))
            return made.rows(weights)

        rows, slope_rows = jax.jvp(basis, (moves,), (directions * scales,))
        matrix = rows @ rows.T + slope_rows @ slope_rows.T + _SMOOTHING * here.roughness
        matrix += _RIDGE * count * jnp.eye(len(rows))
        coefficients = jnp.linalg.solve(matrix, rows @ values + slope_rows @ (slopes * scales))
        return coefficients, coefficients

    fitted = jax.tree.map(lambda x: x[:-1], some((world.moments, states), slice(count)))
    first = jax.tree.map(lambda x: x[0], fitted)
    like = jax.eval_shape(lambda: features(policy, market, world, *first))
    dates, nothing = jnp.arange(len(calendar.times) - 1), jnp.zeros(len(like.roughness))
    coefficients = lax.scan(backward, nothing, (dates, *fitted), reverse=True)[1]
    unlevelled = Fit(jnp.pad(coefficients, ((0, 1), (0, 0))), *[0 * calendar.times] * 2)
    rest = some((world.moments, states, flows, surprises), slice(count, None))
    return _levelled(policy, market, unlevelled, World(rest[0], world.curves), *rest[1:])


@jit
def exposures(
    policy: VariableAnnuity, market: Market, fit: Fit, world: World, states: State
) -> Exposure:
    """Arrays [dates, paths] along any world."""

    def on_date(inputs: tuple[Moment, State, Fit]) -> Exposure:
        now, state, own = inputs

        def value(*moves: Array) -> Array:
            made = features(policy, market, world, *moved(policy, market, now, state, moves))
            return made.value(own.coefficients) + own.levels

        return exposure_of(value, now.marked_volatility)

    dates = len(world.moments.time)
    return lax.map(on_date, (world.moments, states, jax.tree.map(lambda x: x[:dates], fit)))


def _labels(
    policy: VariableAnnuity,
    market: Market,
    gap: Calendar,
    noise: list[Noise],
    now: Moment,
    state: State,
    later: Array,
    baseline: Array,
    directions: Array,
) -> Array:
    """The value of a step's cash flow and the `later` fit, and its slope along `directions`.

    Each is a mean over two opposite steps, in which noise of the first order cancels. `baseline`
    is any guess of the value that is made before the step.
    """
    now, state, baseline, moves = jax.tree.map(
        lambda x: jnp.tile(x, 2) if x.size > 1 else x, (now, state, baseline, directions)
    )
    ends, slopes = steps_from(market, gap.times, noise, now.volatility)

    def worth(moves: Array) -> Array:
        drawn = jax.tree.map(lambda x, dx: x + dx * moves[2], ends, slopes)
        index, discount, factors, volatility, score = drawn[:5]
        then, start = moved(policy, market, now, state, moves)
        paths = from_rates(market, gap.times, now.index * index, discount, factors, then.factors)
        world = as_world(paths, market, volatility, volatility)
        states, flows = age(policy, gap, world, start)
        end = jax.tree.map(lambda x: x[1], (world.moments, states))
        value = flows[1] + features(policy, market, world, *end).value(later)
        value *= paths.discount[1]
        # A path alone misses the changing chance that the variance sticks at zero.
        return plus_slope(value, value - baseline, score)

    return pair_means(jnp.stack(jax.jvp(worth, (0 * moves,), (moves,))))


def _spread_noise(key: Array, shape: tuple[int, int], order: Array) -> list[Noise]:
    """Draws by driver and step that are spread evenly over any paths which are close in `order`.

    They are a randomly shifted lattice, so each path's are sound (L'Ecuyer et al., 2008).
    """
    primes = (n for n in itertools.count(2) if all(n % k for k in range(2, n)))
    turns = np.sqrt(np.fromiter(primes, float, math.prod(shape))) % 1 * 2**32
    places = jnp.arange(len(order), dtype=jnp.uint32)
    lattice = turns.astype(np.uint32).reshape(*shape, 1) * places.at[jnp.argsort(order)].set(places)
    return [
        mirror_of(from_bits(x)) for x in lattice + jax.random.bits(key, (*shape, 1), jnp.uint32)
    ]


def _levelled(
    policy: VariableAnnuity,
    market: Market,
    fit: Fit,
    world: World,
    states: State,
    flows: Array,
    surprises: Array,
) -> Fit:
    """With the mean by which each date's fit misses the hedged cash flows that follow it."""
    held, moments = exposures(policy, market, fit, world, states), world.moments
    now, hedge = jax.tree.map(lambda x: x[:-1], (moments, held))
    later = jax.tree.map(lambda x: x[1:], moments)
    gains = jax.vmap(functools.partial(_gains, policy, market, world))
    net = later.discount * flows[1:] - gains(now, later, jnp.diff(surprises, axis=0), hedge)
    misses = lax.cumsum(net, reverse=True) - now.discount * hedge.value
    misses = jnp.pad(pair_means(misses), ((0, 1), (0, 0)))
    levels = misses.mean(axis=1) / moments.discount.mean(axis=1)
    return Fit(fit.coefficients, levels, (misses - misses[0]).std(axis=1) / misses.shape[1] ** 0.5)


def _training(
    policy: VariableAnnuity, market: Market, calendar: Calendar, stride: int, count: int, key: Array
) -> tuple[World, Array, State]:
    """Risk-neutral paths, their volatility's surprises, and first states.

    `count` paths have scattered starts. The rest start from today's state.
    """
    noise_key, start_key, level_key = jax.random.split(key, 3)
    more = count // GROUPS * _LEVELLING_GROUPS
    steps, equity = refined(calendar.times, stride), market.equity
    both = (
        antithetic_noise(own, len(steps) - 1, driver_count(market), size)
        for own, size in ((noise_key, count), (level_key, more))
    )
    noise = jax.tree.map(lambda *x: jnp.hstack(x), *both)
    today = equity.volatility(equity.initial_state(), steps[0])

    def group(volatility: Array, noise: Any) -> Any:
        own = replace(market, equity=equity.with_volatility(volatility))
        paths = simulate(own, steps, noise, stride).paths
        surprises = 0 * paths.index if paths.surprises is None else paths.surprises
        discount = jnp.broadcast_to(paths.discount, paths.index.shape)
        return paths.index, discount, paths.rate_factors, volatility_along(own, paths), surprises

    starts = lifted(today) * (1 + _VOLATILITY_SPREAD * jnp.linspace(-1, 1, GROUPS))
    starts = jnp.append(starts, jnp.full(_LEVELLING_GROUPS, today))
    grouped = jax.tree.map(lambda x: x.reshape(len(x), len(starts), -1), noise)
    index, discount, factors, volatility, surprises = jax.tree.map(
        lambda x: x.reshape(len(x), -1), jax.vmap(group, (0, 1), 1)(starts, grouped)
    )
    account_draw, rate_draw = jnp.pad(jax.random.normal(start_key, (2, count)), ((0, 0), (0, more)))
    rates = [share * _RATE_SPREAD * rate_draw for share in slow_factor(market)]
    paths = from_rates(market, calendar.times, index, discount, factors, rates)
    start = events.start(policy)
    start = start._replace(account=start.account * jnp.exp(_ACCOUNT_SPREAD * account_draw))
    return as_world(paths, market, volatility, volatility), surprises, start


def _gains(
    policy: VariableAnnuity,
    market: Market,
    world: World,
    now: Moment,
    later: Moment,
    surprise: Array,
    hedge: Exposure,
) -> Array:
    """In today's money, from three martingales held in the amounts that `hedge` suggests."""
    growth, length = later.discount / now.discount, later.time - now.time
    index = growth * later.index / now.index * jnp.exp(market.dividend_yield * length) - 1
    horizon = length + rate_horizon(policy, now.time)
    maturity = (now.time + horizon)[None]
    bond = (growth * world.bonds(later, maturity) / world.bonds(now, maturity))[0] - 1
    volatility = market.equity.vol_of_vol() * surprise / lifted(now.volatility)
    gains = hedge.delta * index - hedge.rho * bond / duration(market, horizon)
    return now.discount * (gains + hedge.vega * volatility)


def _scales(values: Array, slopes: Array, directions: Array) -> Array:
    """What each path's slope is multiplied by, so that every kind counts as `_WEIGHTS` says."""
    size = jnp.sqrt(jnp.mean(values**2)) + 1e-6
    sizes = jnp.sqrt(directions @ slopes**2 / directions.sum(axis=1))
    return (jnp.array(_WEIGHTS) * size / floored(sizes, 0.05 * size)) @ directions
