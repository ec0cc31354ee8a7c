"""Rho by bucket: the forward rates between one rate instrument's end and the next one's."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from vajax.hedging.world import Curves, slow_factor
from vajax.models.market import Market
from vajax.numerics.elementary import decay_integral


class Buckets(NamedTuple):
    """Each takes its part of a move in the hedger's slowest factor, so their rhos add up to its."""

    #: In years from today. The last bucket has no end.
    starts: Array
    reversion: Array

    @classmethod
    def of(cls, market: Market, ends: Any) -> "Buckets":
        speeds = Curves.movable(market).market.rates.factors().reversion  # type: ignore[union-attr]
        return cls(jnp.append(0.0, jnp.asarray(ends)[:-1]), speeds @ slow_factor(market))

    def durations(self, time: Array, maturity: Array) -> Array:
        """Minus the slopes [buckets, ...] of the log price at `time` of a bond."""
        left = jnp.maximum(maturity - time, 0)
        starts = self.starts.reshape(-1, *[1] * left.ndim) - time
        edges = jnp.concatenate([jnp.clip(starts, 0, left), left[None]])
        return jnp.diff(decay_integral(self.reversion, edges), axis=0)


class Bumped(eqx.Module):
    """Bond prices whose last rate factors are moves of the `buckets`."""

    curves: Any
    buckets: Buckets

    @property
    def dividend_yield(self) -> Array:
        return self.curves.dividend_yield

    def bond(self, time: Array, maturity: Array, factors: tuple[Array, ...]) -> Array:
        count = len(self.buckets.starts)
        pairs = zip(self.buckets.durations(time, maturity), factors[-count:], strict=True)
        # The moves are zero, and are there for their derivatives.
        return self.curves.bond(time, maturity, factors[:-count]) * (
            1 - sum(x * y for x, y in pairs)
        )
