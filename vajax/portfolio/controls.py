"""Control variates that serve every row of a book: the gains from hedging a ladder of puts.

A guarantee is much like a mix of puts. Each gain is a sum of holdings times the moves of a
martingale, so its mean is exactly zero whatever the model, and however rough the holdings.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vajax.engines.controls import deviations
from vajax.kernels.compiling import jit
from vajax.models.market import Market
from vajax.models.simulation.paths import Paths
from vajax.numerics.elementary import TINY, floored
from vajax.numerics.loops import running

#: As shares of the book's longest term.
_EXPIRIES = 0.66 ** np.arange(7)
_MOST_TRADES = 96
#: In standard deviations of the log index.
_BETWEEN_STRIKES = 0.8


@jit
def hedges(paths: Paths, market: Market, last_month: np.int32) -> Array:
    """Gains [controls, pairs] on monthly paths, in which a pair's members are neighbours."""
    main = paths.index.at[0].set(market.spot) * paths.discount / market.spot
    assets = [(main * jnp.exp(market.dividend_yield * paths.times)[:, None], jnp.ones(()))]
    if paths.others is not None and (indices := market.indices) is not None:
        levels = jnp.concatenate([assets[0][0][:, None], paths.others * paths.discount[:, None]], 1)
        growth = (levels[1:] / floored(levels[:-1], TINY**2)).mean(axis=1)
        mix = jnp.vstack([jnp.ones_like(main[0]), running(jnp.multiply, growth)])
        variance = (indices.correlation * jnp.outer(indices.vols, indices.vols)).mean()
        assets.append((mix, variance / indices.vols[0] ** 2))

    def to_expiry(months: Array) -> Array:
        dates = jnp.arange(_MOST_TRADES + 1) * months // _MOST_TRADES
        own = paths.at(dates)
        bond = own.discount * market.bond(own.times[:, None], own.times[-1], own.rate_factors)
        gains = [] if market.rates is None else [bond[-1] - bond[0]]
        for number, (asset, share) in enumerate(assets):
            surprises = own.surprises if number == len(assets) - 1 else None
            gains += _puts(asset[dates], bond, deviations(own, market, share), surprises)
        return jnp.stack(gains)

    gains = lax.map(to_expiry, jnp.ceil(last_month * _EXPIRIES).astype(int))
    return gains.reshape(-1, gains.shape[-1] // 2, 2).mean(axis=-1)


def _puts(asset: Array, bond: Array, deviation: Array, surprises: Array | None) -> list[Array]:
    """The deflated asset's gain, and those from hedging a put near today's level and one above."""
    first, gains = deviation[0].mean(), [asset[-1] - asset[0]]
    lowest = jnp.clip(jnp.log(bond[0].mean()) / first, -1, 0)
    moneyness = jnp.log(floored(asset[:-1], TINY) / bond[:-1] * bond[0]) / deviation
    for place in (lowest, lowest + _BETWEEN_STRIKES):
        strike = jnp.exp(place * first) * bond / bond[0]
        distance = moneyness - place * first / deviation
        # The logistic curve is near enough to the normal distribution.
        sold, bought = (jax.nn.sigmoid(-1.7 * (distance + x * deviation)) for x in (0.5, -0.5))
        gains.append((bought * _moves(strike) - sold * _moves(asset)).sum(axis=0))
        if surprises is not None:
            vega = strike[:-1] * bought * (1 - bought) / deviation
            gains.append((vega * _moves(surprises)).sum(axis=0))
    return gains


def _moves(martingale: Array) -> Array:
    return jnp.diff(martingale, axis=0)
