"""The growth of a policy's account along paths, with any move since its `index_level`."""

import jax.numpy as jnp
from jax import Array

from vajax.checks.errors import InputError
from vajax.contracts.annuities.terms import Terms
from vajax.contracts.funds.investment import Returns
from vajax.contracts.period import Period
from vajax.kernels.tracing import replace
from vajax.models.market import Market
from vajax.models.simulation.paths import Paths
from vajax.numerics.types import PyTree


def fund_growth(policy: Terms, paths: Paths, market: Market, period: Period) -> Array:
    """The factor [periods, paths] by which the fund grows in each period from today."""
    return later_growth(
        policy, from_levels(policy.index_level, paths), market, period, fund_memory(policy)
    )[0]


def fund_memory(policy: Terms) -> PyTree:
    return None if policy.fund is None else policy.fund.start(policy.duration)


def later_growth(
    policy: Terms, paths: Paths, market: Market, period: Period, memory: PyTree
) -> tuple[Array, PyTree]:
    """`fund_growth` from any date, given the `fund_memory` then; and that at the end."""
    returns = Returns(paths, market, period, policy.reinvest_dividends)
    return (returns.main, None) if policy.fund is None else policy.fund.growth(returns, memory)


def from_levels(levels: Array | None, paths: Paths) -> Paths:
    """The first period's growth then includes the move from any `index_level` to today's."""
    if levels is None:
        return paths
    paths = replace(paths, index=jnp.asarray(paths.index).at[0].set(levels.ravel()[0]))
    if not levels.ndim:
        return paths
    count = 1 if paths.others is None else 1 + paths.others.shape[1]
    if len(levels) != count:
        raise InputError(
            f"index_level has {len(levels)} levels and there are {count} indices: give one number "
            "for the market's own index, or a level for each."
        )
    if paths.others is None:
        return paths
    return replace(paths, others=paths.others.at[0].set(levels[1:, None]))


def levels_of(market: Market) -> Array:
    """Today's level of each index."""
    return market.spot if market.indices is None else jnp.append(market.spot, market.indices.spots)


def standing_still(levels: Array) -> Paths:
    """One period of no length, on one path, with the indices at these levels."""
    levels = jnp.tile(levels.reshape(1, -1, 1), (2, 1, 1))
    others = levels[:, 1:] if levels.shape[1] > 1 else None
    return Paths(jnp.zeros(2), levels[:, 0], jnp.ones((2, 1)), others=others)


def move_to_spot(policy: Terms, market: Market) -> Array:
    """The factor by which the account has moved since the index was at `index_level`."""
    times = jnp.asarray(policy.dates[:2])
    instant = standing_still(levels_of(market))
    first = Period(policy.duration + times[1:], jnp.diff(times), jnp.zeros(1))
    return fund_growth(policy, instant, replace(market, rates=None), first).reshape(())
