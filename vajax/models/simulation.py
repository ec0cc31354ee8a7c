"""Simulating a market: one scan that steps volatility, rates and the index together."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from vajax.models.correlation import Loadings, loadings
from vajax.models.equity import EquityStep
from vajax.models.market import Market
from vajax.models.paths import Paths
from vajax.numerics.elementary import TINY, floored, root
from vajax.numerics.noise import Noise
from vajax.numerics.tracing import plus_slope


class Simulation(NamedTuple):
    """Scenarios, with what an engine needs to differentiate them soundly."""

    paths: Paths
    #: Zero in value. Times a payoff, it gives the part of the derivative that the path misses.
    score: Array | None
    #: The size and the draw of the first step's noise that moves the index and nothing else.
    first_size: Array
    first_normal: Array


class Variant(NamedTuple):
    """Ways to rerun the same noise."""

    #: Added to the log index during the first step.
    kick: Any = 0.0
    #: Moves every derivative of the index into the score, for payoffs that jump.
    hold_index: bool = False
    #: Keeps the index's own path, and drives rates by noise that is independent of it.
    uncorrelated: bool = False


class _State(NamedTuple):
    log_martingale: Array
    volatility: Any
    factors: list[Array]
    rate_integral: Array
    surprises: Array
    score: Array


class _Inputs(NamedTuple):
    """Each has a leading axis of steps."""

    dt: Array
    equity: Any
    rates: Any
    mixing: Loadings | None
    noise: list[Noise]
    #: The log index, before and after the step, where no shock has moved it.
    log_centre: tuple[Array, Array]


def driver_count(market: Market) -> int:
    """How many independent draws a step takes."""
    return 1 + market.equity.drivers + 2 * _factor_count(market)


def simulate(
    market: Market,
    times: Array,
    noise: list[Noise],
    stride: int = 1,
    variant: Variant = Variant(),  # noqa: B008
) -> Simulation:
    """Scenarios at every `stride`-th of `times`, which start at 0 and may repeat."""
    dt, equity = jnp.diff(times), market.equity
    convexity = jnp.zeros_like(times) if market.rates is None else market.rates.variance(times) / 2
    forward = market.forward(times).at[0].set(market.fixing)
    log_centre = jnp.log(forward) + convexity
    inputs = _Inputs(
        dt=dt,
        equity=equity.step_constants(times[:-1], dt),
        rates=None if market.rates is None else market.rates.step_constants(dt),
        mixing=_loadings(market, times),
        noise=noise,
        log_centre=(log_centre[:-1], log_centre[1:]),
    )
    zeros = jnp.zeros(noise[0].normal.shape[1:], times.dtype)
    volatility = equity.observe(equity.initial_state(), jnp.log(market.spot))
    volatility = jax.tree.map(lambda value: value + zeros, volatility)
    start = _State(zeros, volatility, [zeros] * _factor_count(market), zeros, zeros, zeros)

    @partial(jax.checkpoint, prevent_cse=False)
    def step(state: _State, step_inputs: _Inputs) -> tuple[_State, None]:
        return _step(market, variant, state, step_inputs)[0], None

    def advance(state: _State, several: _Inputs) -> tuple[_State, _State]:
        after = (step(state, several) if stride == 1 else lax.scan(step, state, several))[0]
        return after, after

    grouped = jax.tree.map(lambda x: x.reshape(-1, stride, *x.shape[1:]), inputs)
    kicked = start._replace(log_martingale=zeros + variant.kick)
    end, later = lax.scan(advance, kicked, inputs if stride == 1 else grouped)
    history = jax.tree.map(lambda first, rest: jnp.vstack([first, rest]), start, later)
    _, first, first_size = _step(market, variant, start, jax.tree.map(lambda x: x[0], inputs))

    discount, log_growth = market.curve.discount(times[::stride])[:, None], history.log_martingale
    if market.rates is not None:
        rate_growth = history.rate_integral + convexity[::stride, None]
        discount, log_growth = discount * jnp.exp(-rate_growth), log_growth + rate_growth
    index = forward[::stride, None] * jnp.exp(log_growth)
    paths = Paths(
        times=times[::stride],
        index=lax.stop_gradient(index) if variant.hold_index else index,
        discount=discount,
        volatility_state=history.volatility,
        rate_factors=tuple(history.factors),
        surprises=None if first.surprise is None else history.surprises,
    )
    score = end.score if first.score is not None or variant.hold_index else None
    return Simulation(paths, score, first_size, noise[0].normal[0].astype(times.dtype))


def _factor_count(market: Market) -> int:
    return 0 if market.rates is None else market.rates.factor_count


def _loadings(market: Market, times: Array) -> Loadings | None:
    if market.rates is None:
        return None
    rho, coupling = market.equity.vol_correlation_over(times[:-1], times[1:]), market.coupling()
    zeros = jnp.zeros(_factor_count(market))
    equity_rate, vol_rate = (zeros, zeros) if coupling is None else coupling[1:]
    return jax.vmap(partial(loadings, market.rates), (0, None, None))(rho, equity_rate, vol_rate)


def _step(
    market: Market, variant: Variant, state: _State, inputs: _Inputs
) -> tuple[_State, EquityStep, Array]:
    """The next state, the equity model's step, and the size of the index's own noise."""
    drivers = 1 + market.equity.drivers
    equity = market.equity.step(state.volatility, inputs.equity, inputs.noise[1:drivers])
    normals = [draw.normal.astype(inputs.dt.dtype) for draw in inputs.noise]
    own, bridges = normals[drivers::2], normals[drivers + 1 :: 2]
    own_size, shock = root(equity.variance), 0.0
    factors, rate_integral, mixing = state.factors, state.rate_integral, inputs.mixing

    if market.rates is not None and mixing is not None:
        brownian = [_combine(row, own) for row in mixing.rates_on_own]
        if market.correlation is not None:
            share = jnp.sum(mixing.equity_on_rates**2)
            exposure = _rate_exposure(equity, inputs.dt, share)
            shock = exposure * _combine(mixing.equity_on_rates, own)
            whole_size, own_size = own_size, root(equity.variance - exposure**2 * share)
            if variant.uncorrelated:
                # Rotate the rates' normals until they are at right angles to the index's.
                turn = exposure / whole_size * (shock / (whole_size + own_size) + normals[0])
                own = [z - mixing.equity_on_rates[i] * turn for i, z in enumerate(own)]
                brownian = [_combine(row, own) for row in mixing.rates_alone]
            elif equity.driver is not None:
                on_vol = mixing.rates_on_vol
                brownian = [step + on_vol[i] * equity.driver for i, step in enumerate(brownian)]
        factors, integral = market.rates.step(factors, inputs.rates, brownian, bridges)
        rate_integral = rate_integral + integral

    log_return = equity.drift - equity.variance / 2 + shock + own_size * normals[0]
    log_martingale = state.log_martingale + log_return
    log_index = inputs.log_centre[1] + log_martingale + rate_integral
    score = state.score + (0 if equity.score is None else equity.score)
    if variant.hold_index:
        move = log_index - (inputs.log_centre[0] + state.log_martingale + state.rate_integral)
        score = plus_slope(plus_slope(score, normals[0] / own_size, move), -1 / own_size, own_size)
        log_index = lax.stop_gradient(log_index)
    after = _State(
        log_martingale=log_martingale,
        volatility=market.equity.observe(equity.state, log_index),
        factors=factors,
        rate_integral=rate_integral,
        surprises=state.surprises + (0 if equity.surprise is None else equity.surprise),
        score=score,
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
