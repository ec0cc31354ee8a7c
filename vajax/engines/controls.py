"""Control variates: the gains of simple hedges, whose means are exactly zero in the simulation.

They use no pricing formula, so they serve path-dependent contracts as well as European ones and
leave Monte Carlo an independent check on the other engines. Because they soak up most of a
payoff's noise, they are also what makes the likelihood-ratio part of a gradient quiet.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from vajax.contracts.contract import HEDGE_DATES, Outcome, hedge_dates
from vajax.kernels.tracing import frozen, plus_slope
from vajax.models.market import Market
from vajax.models.simulation.paths import Paths
from vajax.numerics.elementary import TINY, floored, single
from vajax.numerics.moments import Moments

#: Two timings of four holdings in four martingales, in two markets, and the second market's value.
MOST_CONTROLS = 2 * 4 * 4 * 2 + 1


def hedge_gains(outcome: Outcome, paths: Paths, market: Market) -> Array:
    """Gains [controls, paths] of holdings shaped like an option's delta, gamma and rho.

    Each gain has the derivative of their mean over the paths, which is all that is ever wanted.
    """
    live = jnp.maximum(1, jnp.sum(paths.times < lax.stop_gradient(outcome.term) - 1e-9))
    dates = hedge_dates(live)
    asset, guarantee = (
        amounts if len(amounts) == 1 else amounts[dates[:-1]]
        for amounts in map(jnp.atleast_2d, (outcome.asset, outcome.guarantee))
    )
    paths = paths.at(dates)
    times, term = paths.times[:, None], paths.times[-1]
    bonds = paths.discount * market.bond(times, term, paths.rate_factors)
    # Returns start from spot, not from the fixing, or their mean would move with spot.
    index = jnp.where((dates == 0)[:, None], market.spot, paths.index)
    prices, shocks = [index * paths.discount * jnp.exp(market.dividend_yield * times)], []
    if paths.foreign is not None:
        prices, shocks = [paths.foreign[0]], [paths.foreign[1]]
    shocks += [] if paths.surprises is None else [paths.surprises]
    returns = [
        *map(_returns, prices + [bonds] * (market.rates is not None)),
        *map(_changes, shocks),
    ]
    amounts = asset * paths.discount[:-1], guarantee * bonds[:-1]
    pieces = amounts, deviations(paths, market), returns
    lost = frozen(market.dividend_yield * (term - times[:-1]))
    timing = jnp.stack([jnp.ones(HEDGE_DATES), 1 - frozen(times[:-1, 0] / floored(term, 1e-9))])
    gains = jnp.vstack([timing @ product for product in _products(*frozen(pieces), lost)])
    rough = jax.tree.map(single, (*pieces, lost))
    means = jnp.stack([product.mean(axis=1) for product in _products(*rough)]) @ timing.T
    return plus_slope(gains, jnp.ones_like(gains), means.reshape(-1, 1))


def deviations(paths: Paths, market: Market, share: Array | float = 1.0) -> Array:
    """Roughly the standard deviation of the log index from each date but the last to the term.

    A fund has only a `share` of the index's own variance.
    """
    times, term = frozen((paths.times[:-1, None], paths.times[-1]))
    state = jax.tree.map(lambda x: x[:-1], paths.volatility_state)
    variance = share * floored(market.equity.expected_variance(state, times, term), 0)
    if market.rates is not None:
        variance = variance + frozen(market.rates).variance(term - times)
    return jnp.sqrt(variance + 1e-3 * (term - times) + 1e-8)


def _products(amounts: Any, deviation: Array, returns: list[Array], lost: Array) -> list[Array]:
    """Each holding, in today's money, times each return. `lost` is the dividends still to come."""
    asset, guarantee = amounts
    least = 1e-9 * (asset + guarantee) + TINY**0.5
    log_ratio = jnp.log((asset + least) / (guarantee + least))
    distance = (log_ratio - lost) / deviation
    # Algebraic stand-ins for the normal distribution and density are all a regression needs.
    taper = lax.rsqrt(2 + distance**2)
    in_the_money = 0.5 - 0.5 * distance * taper
    holdings = [
        asset,
        jnp.minimum(asset, guarantee) * in_the_money,
        guarantee * in_the_money,
        guarantee * taper**3 / deviation,
    ]
    return [holding * gain for holding in holdings for gain in returns]


def _changes(martingale: Array) -> Array:
    return martingale[1:] - martingale[:-1]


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
