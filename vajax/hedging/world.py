"""The paths that a hedge is tried on, and what can be seen from each of their dates."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vajax.contracts.contract import Jumps
from vajax.engines.block_runs import with_others
from vajax.kernels.compiling import jit
from vajax.kernels.tracing import replace
from vajax.models.curves.curve import YieldCurve
from vajax.models.equity.base import Equity
from vajax.models.market import Market
from vajax.models.rates.gaussian import HullWhite
from vajax.models.simulation.market_step import driver_count
from vajax.models.simulation.paths import Paths
from vajax.models.simulation.premia import RiskPremia, simulate_world
from vajax.numerics.arrays import refined
from vajax.numerics.noise import antithetic_noise

_BEYOND_TERM = np.array([0.5, 1, 2, 3, 5, 7, 10, 13, 16, 20, 25, 30, 40, 60, 111])


class Curves(eqx.Module):
    """A market's bond prices, on a clock that reads `origin` on the market's own date.

    If the curve `rolls`, its forwards come to pass. If not, it keeps its shape from date to date.
    """

    market: Market
    rolls: bool = eqx.field(static=True, default=True)
    origin: Any = 0.0

    @classmethod
    def movable(cls, market: Market, rolls: bool = True) -> "Curves":
        """With one factor at least, which shifts a curve that has no model in parallel."""
        still = HullWhite(jnp.zeros(()), jnp.zeros(()))
        return cls(market if market.rates is not None else replace(market, rates=still), rolls)

    @property
    def dividend_yield(self) -> Array:
        return self.market.dividend_yield

    def bond(self, time: Array, maturity: Array, factors: tuple[Array, ...]) -> Array:
        start = time - self.origin if self.rolls else jnp.zeros_like(time)
        return self.market.bond(start, start + (maturity - time), factors)

    def snapshot(self, time: Array, factors: tuple[Array, ...], term: Array) -> YieldCurve:
        """The curve at `time`, with close nodes up to `term` years later."""
        term = jnp.clip(term, 0.01, 148)
        nodes = jnp.append(term * jnp.arange(1, 41) / 40, term + _BEYOND_TERM * (150 - term) / 112)
        return YieldCurve(nodes, -jnp.log(self.bond(time, time + nodes, factors)) / nodes)


def slow_factor(market: Market) -> Array:
    """1 for the rate factor that reverts most slowly, which is the one that is hedged."""
    reversion = Curves.movable(market).market.rates.factors().reversion  # type: ignore[union-attr]
    return (jnp.arange(len(reversion)) == jnp.argmin(reversion)).astype(float)


def duration(market: Market, left: Array) -> Array:
    """Minus the derivative of a log bond price in that factor."""
    return left if market.rates is None else market.rates.durations(left) @ slow_factor(market)


class Moment(NamedTuple):
    """One date on all paths, or all dates along a leading axis."""

    time: Array
    index: Array  # type: ignore[assignment]
    #: The value today of 1 in the cash account on the date.
    discount: Array
    factors: tuple[Array, ...]
    #: The index's instantaneous volatility, and the one that the hedger marks with.
    volatility: Array
    marked_volatility: Array
    #: Which of the hedger's fitted equity models applies.
    fit: Array
    #: For a book, as in `Paths`.
    others: Any = None
    fund_noise: Any = None

    @property
    def levels(self) -> Array:
        """Of every index, [..., indices, paths]."""
        main = self.index[..., None, :]
        return main if self.others is None else jnp.concatenate([main, self.others], axis=-2)


class World(eqx.Module):
    """Market paths. `curves.market` prices the options that are traded on them."""

    moments: Moment
    curves: Curves

    @property
    def paths(self) -> Paths:
        moments = self.moments
        rest = {"others": moments.others, "fund_noise": moments.fund_noise}
        return Paths(moments.time, moments.index, moments.discount, (), moments.factors, **rest)

    def bonds(self, now: Moment, maturities: Array) -> Array:
        """Prices [maturities, paths] on one date. What is already due is worth 1."""
        return self.curves.bond(now.time, jnp.maximum(maturities, now.time)[:, None], now.factors)


def as_world(paths: Paths, market: Market, volatility: Array, marked: Array) -> World:
    factors = paths.rate_factors or (jnp.zeros_like(paths.index),)
    discount = jnp.broadcast_to(paths.discount, paths.index.shape)
    fit = jnp.zeros(len(paths.times), int)
    rest = volatility, marked, fit, paths.others, paths.fund_noise
    return World(Moment(paths.times, paths.index, discount, factors, *rest), Curves.movable(market))


def marked_by(hedger: Market, volatility: Array) -> Array:
    """A hedger whose volatility is random marks it to the world's."""
    if hedger.equity.vol_correlation() is None:
        return jnp.full_like(volatility, hedger.equity.volatility((), jnp.zeros(())))
    return volatility if hedger.equity.has_signed_volatility else jnp.abs(volatility)


def with_funds(paths: Paths, market: Market, drivers: int, key: Array) -> Paths:
    """With the market's further indices, and so many funds' tracking errors."""
    (dates, count), (index_key, fund_key) = paths.index.shape, jax.random.split(key)
    if market.indices is not None:
        spots = market.indices.spots[:, None]
        normals = list(jax.random.normal(index_key, (len(spots), dates - 1, count)))
        paths = with_others(market, paths, normals, spots + jnp.zeros(count), True, Jumps())[0]
    noise = jax.random.normal(fund_key, (dates, drivers, count), jnp.float32)
    return replace(paths, fund_noise=noise if drivers else None)


def volatility_along(market: Market, paths: Paths) -> Array:
    volatility = market.equity.volatility(paths.volatility_state, paths.times[:, None])
    return jnp.broadcast_to(volatility, paths.index.shape)


@jit
def simulated_world(
    market: Market,
    hedger: Market,
    premia: RiskPremia | None,
    times: Array,
    stride: int,
    count: int,
    key: Array,
    fund_drivers: int = 0,
) -> World:
    """Independent paths."""
    steps = refined(times, stride)
    pairs = antithetic_noise(key, len(steps) - 1, driver_count(market), 2 * count)
    paths = simulate_world(
        market, steps, jax.tree.map(lambda x: x[:, :count], pairs), stride, premia
    )
    paths = with_funds(paths, market, fund_drivers, jax.random.fold_in(key, 1))
    volatility = volatility_along(market, paths)
    return as_world(paths, market, volatility, marked_by(hedger, volatility))


def expected_variance(equity: Equity, volatility: Array, years: Array) -> Array:
    """E[∫ variance dt] over the next `years`, from each volatility [paths]."""

    def one(volatility: Array) -> Array:
        model = equity.with_volatility(volatility)
        return model.expected_variance(model.initial_state(), jnp.zeros(()), years)

    return jax.vmap(one)(volatility)
