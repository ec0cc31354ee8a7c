"""Simulating a market: one scan that steps volatility, rates and the index together."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from vajax.models.correlation import Loadings, loadings
from vajax.models.equity import EquityStep
from vajax.models.market import Market
from vajax.numerics.elementary import TINY, floored, root
from vajax.numerics.noise import Noise
from vajax.numerics.tracing import plus_slope, replace


class Paths(eqx.Module):
    """Scenarios at dates `times`, in years from today. Arrays are [dates, paths].

    `index[0]` is today's fixing, a constant. A move in spot shows from the next date on, so a
    payoff written on `index / index[0]` has the delta of an account that is already invested.
    """

    times: Array
    index: Array
    #: The deflator exp(−∫r dt). It has one column when rates are deterministic.
    discount: Array
    #: The equity model's state (Heston's variance, say).
    volatility_state: Any = ()
    #: The rate model's factors.
    rate_factors: tuple[Array, ...] = ()
    #: The running sum of the volatility's surprises, a martingale.
    surprises: Array | None = None

    def at(self, dates: Any) -> "Paths":
        """The same scenarios at some of the dates, given as positions or a slice."""
        return jax.tree.map(lambda values: values[dates], self)

    def scaled(self, factor: Array) -> "Paths":
        """The scenarios with the index multiplied by `factor` after today."""
        later = (jnp.arange(len(self.times)) > 0)[:, None]
        return replace(self, index=jnp.where(later, self.index * factor, self.index))


class Simulation(NamedTuple):
    """Scenarios, with what an engine needs to differentiate them soundly."""

    paths: Paths
    #: Zero in value. Times a payoff, it gives the part of the derivative that the path misses.
    score: Array | None
    #: The size and the draw of the first step's noise that moves the index and nothing else.
    first_size: Array
    first_normal: Array
    index_score: Array

    def with_index_held(self) -> "Simulation":
        """The same scenarios, with every derivative of the index moved into the score."""
        paths = replace(self.paths, index=lax.stop_gradient(self.paths.index))
        score = self.index_score if self.score is None else self.score + self.index_score
        return self._replace(paths=paths, score=score)


class _State(NamedTuple):
    log_martingale: Array
    volatility: Any
    factors: list[Array]
    rate_integral: Array
    surprises: Array
    score: Array
    #: Like `score`, for holding the index at every step fixed.
    index_score: Array


def driver_count(market: Market) -> int:
    """How many independent draws a step takes."""
    return 1 + market.equity.drivers + 2 * _factor_count(market)


def simulate(market: Market, times: Array, noise: list[Noise], stride: int = 1) -> Simulation:
    """Scenarios at every `stride`-th of `times`, which start at 0 and may repeat."""
    dt = jnp.diff(times)
    mixing = _loadings(market)
    zeros = jnp.zeros(noise[0].normal.shape[1:], times.dtype)
    start = _State(
        log_martingale=zeros,
        volatility=jax.tree.map(lambda value: value + zeros, market.equity.initial_state()),
        factors=[zeros] * _factor_count(market),
        rate_integral=zeros,
        surprises=zeros,
        score=zeros,
        index_score=zeros,
    )
    convexity = jnp.zeros_like(times) if market.rates is None else market.rates.variance(times) / 2
    forward = market.forward(times).at[0].set(market.fixing)
    log_centre = jnp.log(forward) + convexity
    inputs = (
        dt,
        market.equity.step_constants(times[:-1], dt),
        None if market.rates is None else market.rates.step_constants(dt),
        noise,
        jnp.diff(log_centre),
    )

    @partial(jax.checkpoint, prevent_cse=False)
    def step(state: _State, step_inputs: Any) -> tuple[_State, None]:
        return _step(market, mixing, state, step_inputs)[0], None

    def advance(state: _State, several: Any) -> tuple[_State, _State]:
        after = (step(state, several) if stride == 1 else lax.scan(step, state, several))[0]
        return after, after

    grouped = jax.tree.map(lambda x: x.reshape(-1, stride, *x.shape[1:]), inputs)
    end, later = lax.scan(advance, start, inputs if stride == 1 else grouped)
    history = jax.tree.map(lambda first, rest: jnp.vstack([first, rest]), start, later)
    _, first, first_size = _step(market, mixing, start, jax.tree.map(lambda x: x[0], inputs))

    times = times[::stride]
    discount = market.curve.discount(times)[:, None]
    log_growth = history.log_martingale
    if market.rates is not None:
        rate_growth = history.rate_integral + convexity[::stride, None]
        discount, log_growth = discount * jnp.exp(-rate_growth), log_growth + rate_growth
    paths = Paths(
        times=times,
        index=forward[::stride, None] * jnp.exp(log_growth),
        discount=discount,
        volatility_state=history.volatility,
        rate_factors=tuple(history.factors),
        surprises=None if first.surprise is None else history.surprises,
    )
    score = None if first.score is None else end.score
    return Simulation(
        paths, score, first_size, noise[0].normal[0].astype(times.dtype), end.index_score
    )


def _factor_count(market: Market) -> int:
    return 0 if market.rates is None else market.rates.factor_count


def _loadings(market: Market) -> Loadings | None:
    if market.rates is None:
        return None
    rho, coupling = market.equity.vol_correlation(), market.coupling()
    zeros = jnp.zeros(_factor_count(market))
    equity_rate, vol_rate = (zeros, zeros) if coupling is None else coupling[1:]
    return loadings(market.rates, 0.0 if rho is None else rho, equity_rate, vol_rate)


def _step(
    market: Market, mixing: Loadings | None, state: _State, inputs: Any
) -> tuple[_State, EquityStep, Array]:
    """The next state, the equity model's step, and the size of the index's own noise."""
    dt, equity_constants, rate_constants, noise, log_centre_step = inputs
    drivers = 1 + market.equity.drivers
    equity = market.equity.step(state.volatility, equity_constants, noise[1:drivers])
    normals = [draw.normal.astype(dt.dtype) for draw in noise]
    own_variance, shock = equity.variance, 0.0
    factors, rate_integral = state.factors, state.rate_integral

    if market.rates is not None and mixing is not None:
        own, bridges = normals[drivers::2], normals[drivers + 1 :: 2]
        brownian = [_combine(row, own) for row in mixing.rates_on_own]
        if market.correlation is not None:
            if equity.driver is not None:
                on_vol = mixing.rates_on_vol
                brownian = [step + on_vol[i] * equity.driver for i, step in enumerate(brownian)]
            exposure = _rate_exposure(equity, dt, jnp.sum(mixing.equity_on_rates**2))
            shock = exposure * _combine(mixing.equity_on_rates, own)
            own_variance = own_variance - exposure**2 * jnp.sum(mixing.equity_on_rates**2)
        factors, integral = market.rates.step(factors, rate_constants, brownian, bridges)
        rate_integral = rate_integral + integral

    own_size = root(own_variance)
    log_return = equity.drift - equity.variance / 2 + shock + own_size * normals[0]
    log_move = log_return + rate_integral - state.rate_integral + log_centre_step
    index_score = plus_slope(state.index_score, normals[0] / own_size, log_move)
    after = _State(
        log_martingale=state.log_martingale + log_return,
        volatility=equity.state,
        factors=factors,
        rate_integral=rate_integral,
        surprises=state.surprises + (0 if equity.surprise is None else equity.surprise),
        score=state.score + (0 if equity.score is None else equity.score),
        index_score=plus_slope(index_score, -1 / own_size, own_size),
    )
    return after, equity, own_size


def _combine(weights: Array, normals: list[Array]) -> Any:
    return sum(weights[i] * normal for i, normal in enumerate(normals))


def _rate_exposure(equity: EquityStep, dt: Array, share: Array) -> Array:
    """∫ volatility dt / √dt, cut back where it would take more variance than the step has."""
    if equity.volatility is None:
        return root(equity.variance)
    exposure = equity.volatility * root(dt)
    needed = exposure**2 * share
    room = jnp.where(needed > equity.variance, equity.variance / floored(needed, TINY**0.5), 1)
    return exposure * root(room)
