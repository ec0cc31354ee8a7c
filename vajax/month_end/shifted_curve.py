"""A curve plus a shift by term, which leaves the curve's own nodes and extrapolation alone."""

import numpy as np
from jax import Array

from vajax.kernels.tracing import replace
from vajax.models.curves.curve import YieldCurve
from vajax.models.market import Market
from vajax.numerics.types import Numbers

#: A shift has this many nodes whatever its terms, so that a new one compiles nothing.
NODES = np.append(np.arange(1, 12) / 12, np.arange(1.0, 151))


class ShiftedCurve(YieldCurve):
    """`rates` at `times` are added to the zero rates of `base`."""

    base: YieldCurve = None  # type: ignore[assignment]

    def zero_rate(self, time: Numbers) -> Array:
        return self.base.zero_rate(time) + super().zero_rate(time)


def nodes_through(terms: np.ndarray) -> np.ndarray:
    """The terms, and the first of the `NODES` to make up their number."""
    spare = np.setdiff1d(NODES, terms)
    return np.union1d(terms, spare[: max(len(NODES) - len(terms), 0)])


def on_curve(market: Market, curve: YieldCurve) -> Market:
    """`Market.with_curve`, with all else left as the very same arrays."""
    if market.indices is not None:
        spots = market.indices.spots_after(market.curve, curve)
        market = replace(market, indices=replace(market.indices, spots=spots))
    return replace(market, curve=curve)
