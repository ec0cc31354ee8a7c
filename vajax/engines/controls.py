"""Control variates: the gains of simple hedges, whose means are exactly zero in the simulation.

They use no pricing formula, so they serve path-dependent contracts as well as European ones and
leave Monte Carlo an independent check on the other engines. Because they soak up most of a
payoff's noise, they are also what makes the likelihood-ratio part of a gradient quiet.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from vajax.contracts.contract import HEDGE_DATES, Outcome
from vajax.models.market import Market
from vajax.models.paths import Paths
from vajax.numerics.elementary import TINY, floored, quick_log
from vajax.numerics.moments import Moments


def hedge_gains(outcome: Outcome, paths: Paths, market: Market) -> Array:
    """Gains [controls, paths] of holdings shaped like an option's delta, gamma and rho."""
    live = jnp.maximum(1, jnp.sum(paths.times < lax.stop_gradient(outcome.term) - 1e-9))
    dates = jnp.minimum(jnp.arange(HEDGE_DATES + 1) * -(-live // HEDGE_DATES), live)
    asset, guarantee = (
        jnp.broadcast_to(amounts, (len(paths.times), paths.index.shape[1]))[dates[:-1]]
        for amounts in (outcome.asset, outcome.guarantee)
    )
    paths = paths.at(dates)
    times, term = paths.times[:, None], paths.times[-1]
    bonds = paths.discount * market.bond(times, term, paths.rate_factors)

    years_left = term - times[:-1]
    state = jax.tree.map(lambda history: history[:-1], paths.volatility_state)
    variance = market.equity.expected_variance(state, times[:-1], term)
    if market.rates is not None:
        variance = variance + market.rates.variance(years_left)
    per_deviation = lax.rsqrt(floored(variance, 0) + 1e-3 * years_left + 1e-8)
    asset, guarantee = asset * paths.discount[:-1], guarantee * bonds[:-1]
    least = 1e-9 * (asset + guarantee) + TINY**0.5
    log_ratio = quick_log((asset + least) / (guarantee + least))
    distance = (log_ratio - market.dividend_yield * years_left) * per_deviation

    # Algebraic stand-ins for the normal distribution and density are all a regression needs.
    taper = lax.rsqrt(2 + distance**2)
    in_the_money = 0.5 - 0.5 * distance * taper
    holdings = [
        asset,
        jnp.minimum(asset, guarantee) * in_the_money,
        guarantee * in_the_money,
        guarantee * taper**3 * per_deviation,
    ]
    # Returns start from spot, not from the fixing, or their mean would move with spot.
    index = jnp.where((dates == 0)[:, None], market.spot, paths.index)
    returns = [_returns(index * paths.discount * jnp.exp(market.dividend_yield * times))]
    if paths.foreign is not None:
        returns = [_returns(paths.foreign[0]), jnp.diff(paths.foreign[1], axis=0)]
    if paths.surprises is not None:
        returns.append(jnp.diff(paths.surprises, axis=0))
    if market.rates is not None:
        returns.append(_returns(bonds))
    timing = jnp.hstack([jnp.ones_like(years_left), years_left / floored(term, 1e-9)]).T
    return jnp.vstack([timing @ (holding * gain) for holding in holdings for gain in returns])


def _returns(martingale: Array) -> Array:
    return martingale[1:] / floored(martingale[:-1], TINY**2) - 1


def regression_weights(pilot: Moments, parts: int) -> Array:
    """Weights [..., parts, variables] that take from each part its best fit by the controls.

    The pilot is independent of the main sample, so the estimate has no bias.
    """
    scatter = lax.stop_gradient(pilot.scatter)
    controls, cross = scatter[..., parts:, parts:], scatter[..., parts:, :parts]
    squares = jnp.diagonal(controls, axis1=-2, axis2=-1)[..., None]
    payoff = jnp.trace(scatter[..., :parts, :parts], axis1=-2, axis2=-1)[..., None, None]
    # A control that is only rounding noise has no zero mean to rely on.
    usable = squares > jnp.finfo(scatter.dtype).eps * payoff + TINY
    scale = jnp.where(usable, lax.rsqrt(floored(squares, TINY)), 0)
    ridge = max(1e-6, 100 * float(jnp.finfo(scatter.dtype).eps)) * jnp.eye(controls.shape[-1])
    standardised = controls * scale * jnp.swapaxes(scale, -1, -2) + ridge
    slopes = jnp.swapaxes(scale * jnp.linalg.solve(standardised, scale * cross), -1, -2)
    own = jnp.broadcast_to(jnp.eye(parts), (*slopes.shape[:-1], parts))
    return jnp.concatenate([own, -slopes], axis=-1)
