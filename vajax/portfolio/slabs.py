"""The monthly scenarios that all rows of a book share, as its loop reads them.

They come in slabs of up to 1,024, so their number is not limited by memory. A slab is cut into
batches that fit in the processor's cache.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vajax.contracts.annuities.growth import from_levels
from vajax.contracts.annuities.many import with_own_noise
from vajax.contracts.funds.allocation import Allocation
from vajax.engines.gamma import MirrorPair
from vajax.kernels.compiling import jit
from vajax.kernels.tracing import replace
from vajax.models.market import Market
from vajax.models.simulation.paths import Paths
from vajax.numerics.elementary import single
from vajax.numerics.types import PyTree
from vajax.portfolio.folds import FOLDS, Folds

_LARGEST_BATCH = 64
#: Gamma follows the mirror image of one scenario in this many.
_MIRRORED = 4
MOST_BYTES_KEPT = 1e9


class SharedFunds(NamedTuple):
    """Funds whose levels all the policies of a group share."""

    funds: Allocation
    reinvest_dividends: bool
    index_level: Array | None
    #: Of that, in each simulated direction, if it moves.
    level_moves: Any

    def levels(self, paths: Paths, market: Any, move: Array, direction: Any) -> Array:
        """From 1 today. A `move` in the `direction` is zero, and is there for its derivative."""
        start = self.index_level
        if self.level_moves is not None:
            start = start + move * self.level_moves[direction]
        paths = from_levels(start, with_own_noise(self.funds.drivers, paths))
        levels = self.funds.levels(paths, market, self.reinvest_dividends)
        return jnp.concatenate([jnp.ones_like(levels[:1]), levels])


class Series(NamedTuple):
    """Each is [batches, months, ..., scenarios]. Slopes have [..., directions, scenarios]."""

    paths: Paths
    #: Each fund's level before its fees, for every `SharedFunds`.
    funds: Any
    score: Array | None


class Directions(NamedTuple):
    """The moves of the market that make the Greeks: each spot, the volatility, and each node."""

    #: Stacked, with None for each number that none of them moves.
    markets: Market
    #: The log discount factor's slopes [months, directions]. A direction that only carries the
    #: indices and the deflator along with today's curve has these, and is not simulated.
    carry: Array


class Slab(NamedTuple):
    market: Any
    series: Series
    directions: Directions | None = None
    #: In the first directions, which are simulated.
    slopes: Series | None = None
    #: The weights that sum deltas into gamma.
    gamma: Any = None
    #: The engine's own, within which likelihood ratios take their baseline.
    block_size: int = 2
    #: 1 for a scenario, and 0 for padding and for mirror images [batches, scenarios].
    live: Any = None
    #: The weights [batches, scenarios, folds] that sum a figure into folds, plain and controlled.
    plain: Any = None
    controlled: Any = None


class Made(NamedTuple):
    """A slab's scenarios side by side, with the members of an antithetic pair as neighbours."""

    paths: Paths
    score: Array | None
    mirror: MirrorPair | None


def batch_size(count: int) -> int:
    return min(_LARGEST_BATCH, 2 ** math.ceil(math.log2(max(count / FOLDS, _MIRRORED))))


def weighted(slab: Slab, folds: Folds, number: int) -> Slab:
    """A slab whose `gamma` holds its pairs' weights, with all that sums it into folds."""
    batches, *_, size = slab.series.paths.index.shape
    places = FOLDS * size * number + np.arange(FOLDS * size)

    def by_batch(weights: np.ndarray) -> np.ndarray:
        padded = np.pad(weights, ((0, batches * size - len(weights)), (0, 0)))
        return padded.reshape(batches, size, FOLDS)

    plain, gamma = folds.plain(places), None
    if slab.gamma is not None:
        own, image = np.asarray(slab.gamma)[..., None] * folds.plain(places, _has_image(size))
        gamma = by_batch(np.vstack([own, image[_has_image(size)(places)]]))
    return slab._replace(
        live=by_batch(plain).sum(axis=-1),
        plain=by_batch(plain),
        controlled=by_batch(folds.controlled(places)),
        gamma=gamma,
    )


def _has_image(batch: int) -> Any:
    return lambda places: places % batch < batch // _MIRRORED


def size_of(slab: Slab) -> int:
    """In bytes."""
    return sum(x.nbytes for x in jax.tree.leaves(slab) if eqx.is_array(x))


@jit
def arranged(
    made: Any,
    slope: Any,
    market: Any,
    funds: tuple[SharedFunds, ...],
    batch: int,
    direction: Any = None,
) -> tuple[Series, Series | None]:
    """Scenarios and any slopes of them in batches, with any mirror images in further ones."""

    def series(paths: Paths, score: Array | None, move: Array) -> Series:
        paths = dataclasses.replace(paths, surprises=None, rate_shocks=())
        if made.mirror is not None:
            places = np.arange(paths.index.shape[1])
            images = places[_has_image(batch)(places)]
            paths, score = with_scenarios(
                lambda x: jnp.concatenate([x, x[..., images]], -1), (paths, score)
            )
            paths = paths.scaled(jnp.exp(jnp.hstack([0 * places, made.mirror.moves[1, images]])))
        levels = (x.levels(paths, market, move, direction) for x in funds)
        return with_scenarios(batched, Series(replace(paths, times=None), tuple(levels), score))

    def batched(values: Array) -> Array:
        return jnp.moveaxis(values.reshape(*values.shape[:-1], -1, batch), -2, 0)

    if slope is None:
        return series(made.paths, made.score, jnp.zeros(())), None
    values, slopes = jax.jvp(series, (*made[:2], jnp.zeros(())), (*slope[:2], jnp.ones(())))
    return values, jax.tree.map(single, slopes)


def with_scenarios(change: Any, tree: PyTree) -> Any:
    """The dates have no axis of scenarios."""
    return jax.tree.map(lambda x: x if x.ndim == 1 else change(x), tree)
