"""Monthly paths as the hedger sees them, and those of its own model that it learns from."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from vajax.hedging.exposure import lifted
from vajax.hedging.restarts import from_rates, steps_from
from vajax.hedging.world import (
    Curves,
    Moment,
    World,
    as_world,
    duration,
    expected_variance,
    slow_factor,
    with_funds,
)
from vajax.kernels.compiling import jit
from vajax.kernels.tracing import replace
from vajax.models.market import Market
from vajax.models.simulation.market_step import driver_count
from vajax.models.simulation.paths import Paths
from vajax.numerics.noise import antithetic_noise

#: The term in years of the bond that sums up a curve.
_RATE_TERM = 10.0
# Training paths start scattered by these amounts, so that they cover other worlds too.
_ACCOUNT_SPREAD, _RATE_SPREAD, _VOLATILITY_SPREAD = 0.25, 0.015, 0.6
#: Slopes are taken in a volatility, so a variance restarts from no less than its square.
_LEAST_RESTART = 1e-3


class Outlook(NamedTuple):
    """A world, with the two numbers [months, paths] that sum up its market for the hedger."""

    world: World
    #: The move in the hedger's slowest factor that gives the world's ten-year rate.
    rate: Array
    #: The volatility of the months ahead. Unlike today's, it is smooth in a variance near zero.
    level: Array
    #: The slope of that in today's volatility.
    per_volatility: Array


class Shocks(NamedTuple):
    """Arrays [months − 1, paths]: moves of mean zero over each month, and slopes in its `level`."""

    rate: Array
    level: Array
    #: Of the deflated index's return, the next level, its shock, and the likelihood-ratio score.
    slopes: tuple[Array, Array, Array, Array]


class Sample(NamedTuple):
    outlook: Outlook
    shocks: Shocks
    #: What each path's first account is multiplied by.
    scatter: Array


@jit
def outlook_of(market: Market, world: World) -> Outlook:
    moments = world.moments
    times, maturities = moments.time[:, None], moments.time[:, None] + _RATE_TERM
    rest = [jnp.zeros(())] * len(slow_factor(market))
    usual = Curves.movable(market).bond(times, maturities, tuple(rest))
    bond = world.curves.bond(times, maturities, moments.factors)
    rate = jnp.log(usual / bond) / duration(market, jnp.asarray(_RATE_TERM))
    level = _level(market, moments.marked_volatility)[0]
    slope = _level(market, lifted(moments.marked_volatility))[1]
    return Outlook(world, rate + 0 * level, level, slope)


def _level(market: Market, volatility: Array) -> tuple[Array, Array]:
    def ahead(volatility: Array) -> Array:
        if market.equity.has_signed_volatility:
            return volatility
        variance = expected_variance(market.equity, volatility.ravel(), jnp.asarray(0.5))
        return jnp.sqrt(2 * variance + 1e-10).reshape(volatility.shape)

    return jax.jvp(ahead, (volatility,), (jnp.ones_like(volatility),))


def training(market: Market, months: int, count: int, fund_drivers: int, key: Array) -> Sample:
    """Risk-neutral paths in antithetic pairs, from scattered starts."""
    start_key, key = jax.random.split(key)
    return _simulated(market, months, fund_drivers, key, 0, *_scattered(market, count, start_key))


def branching(
    market: Market, outer: Outlook, month: int, path: int, count: int, key: Array
) -> Sample:
    """Paths that follow an `outer` one up to a month, and the hedger's model from there."""
    moments, ones = outer.world.moments, jnp.ones(count)
    past = jax.tree.map(lambda x: x if x.ndim == 1 else x[..., path, None], moments)
    past = past._replace(factors=_hedgers_factors(market, outer.world.curves, past))
    starts = past.marked_volatility[month] * ones, tuple(x[month] * ones for x in past.factors)
    drivers = 0 if past.fund_noise is None else past.fund_noise.shape[1]
    sample = _simulated(market, len(past.time) - 1, drivers, key, month, *starts, ones)
    world = _spliced(past, sample.outlook.world, jnp.asarray(month))
    return sample._replace(outlook=outlook_of(market, world))


@jit
def _scattered(market: Market, count: int, key: Array) -> tuple[Array, tuple[Array, ...], Array]:
    account, rate = jax.random.normal(key, (2, count))
    equity, spread = market.equity, jnp.resize(jnp.linspace(-1, 1, count // 2), (count,))
    volatility = equity.volatility(equity.initial_state(), jnp.zeros(())) + 0 * spread
    if equity.vol_correlation() is not None:
        volatility = lifted(volatility) * (1 + _VOLATILITY_SPREAD * spread)
    factors = tuple(share * _RATE_SPREAD * rate for share in slow_factor(market))
    return volatility, factors, jnp.exp(_ACCOUNT_SPREAD * account)


def _simulated(
    market: Market, months: int, drivers: int, key: Array, month: int, *starts: Any
) -> Sample:
    world, shocks = _walked(market, months, drivers, key, jnp.asarray(month), *starts[:2])
    return Sample(outlook_of(market, world), shocks, starts[2])


@jit
def _walked(
    market: Market,
    months: int,
    drivers: int,
    key: Array,
    first: Array,
    volatility: Array,
    factors: tuple[Array, ...],
) -> tuple[World, Shocks]:
    """The volatility and the rate factors keep their starts until the `first` month."""
    times, curves = jnp.arange(months + 1) / 12, Curves.movable(market)
    noise_key, fund_key = jax.random.split(key)
    noise = antithetic_noise(noise_key, months, driver_count(market), len(volatility))

    def one_month(start: tuple[Array, Any], given: Any) -> tuple[Any, Any]:
        (volatility, factors), (month, draws) = start, given
        gap, draws = (month + jnp.arange(2)) / 12, jax.tree.map(lambda x: x[None], draws)
        if not market.equity.has_signed_volatility:
            volatility = jnp.maximum(volatility, _LEAST_RESTART)
        step, slopes = steps_from(market, gap, draws, volatility)
        moved = from_rates(market, gap, *step[:3], factors)
        later = step.volatility[1], tuple(x[1] for x in moved.rate_factors)
        bonds = curves.bond(gap[:, None], gap[1] + _RATE_TERM, moved.rate_factors)
        gain = moved.discount[1] * bonds[1] / bonds[0] - 1
        unit = _level(market, lifted(volatility))[1] * market.equity.vol_of_vol()
        unit, per_level = unit / lifted(volatility), 1 / _level(market, volatility)[1]
        by_volatility = (
            slopes.index[1] * step.discount[1] * jnp.exp(market.dividend_yield / 12),
            slopes.volatility[1] * _level(market, later[0])[1],
            slopes.surprises[1] * unit,
            slopes.score,
        )
        shocks = Shocks(
            -gain / duration(market, jnp.asarray(_RATE_TERM)),
            step.surprises[1] * unit,
            tuple(x * per_level for x in by_volatility),  # type: ignore[arg-type]
        )
        later = jax.tree.map(lambda old, new: jnp.where(month < first, old, new), start, later)
        sums = jnp.log(moved.index[1]), jnp.log(moved.discount[1]), [x[1] for x in step.rate_shocks]
        return later, (later, sums, shocks)

    start = volatility, factors
    states, sums, shocks = lax.scan(one_month, start, (jnp.arange(months), noise))[1]
    volatility, factors = jax.tree.map(lambda x, rest: jnp.vstack([x, rest]), start, states)
    index, discount, summed = jax.tree.map(lambda x: jnp.pad(x, ((1, 0), (0, 0))).cumsum(0), sums)
    levels = market.spot * jnp.exp(index), jnp.exp(discount)
    paths = Paths(times, *levels, (), factors, rate_shocks=tuple(summed))
    paths = with_funds(paths, market, drivers, fund_key)
    return as_world(paths, market, volatility, volatility), shocks


@jit
def _hedgers_factors(market: Market, curves: Any, past: Moment) -> tuple[Array, ...]:
    """Those that match a world's ten-year bond, and with two factors its one-year bond too."""
    own, count = Curves.movable(market), len(slow_factor(market))
    terms, times = jnp.array([_RATE_TERM, 1.0, 30.0][:count]), past.time[:, None]
    usual = own.bond(times, times + terms, (jnp.zeros(()),) * count)
    gaps = jnp.log(usual / curves.bond(times, times + terms, past.factors))
    loadings = own.market.rates.durations(terms)  # type: ignore[union-attr]
    return tuple((jnp.linalg.pinv(loadings, rtol=1e-6) @ gaps.T)[..., None])


@jit
def _spliced(past: Moment, world: World, month: Array) -> World:
    def joined(old: Array, new: Array) -> Array:
        is_past = (jnp.arange(len(old)) <= month).reshape(-1, *[1] * (old.ndim - 1))
        return jnp.where(is_past, old, new)

    def rebased(name: str) -> Any:
        old, new = getattr(past, name), getattr(world.moments, name)
        return None if old is None else new * (old[month] / new[month])

    future = world.moments._replace(**{x: rebased(x) for x in ("index", "discount", "others")})
    return replace(world, moments=jax.tree.map(joined, past, future))
