"""The first stage for a book: monthly scenarios that all rows share, and their derivatives.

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

from vajax.contracts.annuities.many import Policies, with_own_noise
from vajax.contracts.contract import Jumps
from vajax.contracts.funds.allocation import Allocation
from vajax.engines.block_runs import Run, SimulationJob, block_source
from vajax.engines.gamma import MirrorPair
from vajax.engines.monte_carlo import MonteCarlo
from vajax.engines.step_bias import halved
from vajax.kernels.compiling import jit
from vajax.kernels.subclasses import overrides
from vajax.kernels.threads import in_order
from vajax.kernels.tracing import frozen, replace
from vajax.models.market import Market
from vajax.models.simulation.paths import Paths
from vajax.numerics.elementary import single
from vajax.numerics.types import PyTree
from vajax.portfolio.controls import hedges
from vajax.portfolio.folds import FOLDS, Folds

_LARGEST_BATCH = 64
#: Gamma follows the mirror image of one scenario in this many.
_MIRRORED = 4
_MOST_BYTES_KEPT = 1e9
#: Funds whose levels all policies can share, and whether they reinvest dividends.
SharedFunds = tuple[Allocation, bool]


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
    market: Market
    series: Series
    #: 1 for a scenario, and 0 for padding and for mirror images [batches, scenarios].
    live: Array
    #: The weights [batches, scenarios, folds] that sum a figure into folds, plain and controlled.
    plain: Array
    controlled: Array
    directions: Directions | None = None
    #: In the first directions, which are simulated.
    slopes: Series | None = None
    #: The weights that sum deltas into gamma.
    gamma: Array | None = None
    #: The engine's own, within which likelihood ratios take their baseline.
    block_size: int = 2


class _Made(NamedTuple):
    """A slab's scenarios side by side, with the members of an antithetic pair as neighbours."""

    paths: Paths
    score: Array | None
    mirror: MirrorPair | None


class _AnyBook(eqx.Module):
    """All that a simulation asks of a book, so that books share the model's code."""

    fund_drivers: int = eqx.field(static=True)

    def jumps(self, paths: Paths) -> Jumps:
        return Jumps()


class Simulated:
    """The very scenarios that the engine gives any one monthly policy."""

    #: The scenarios in one independent draw.
    group_size = 2

    def __init__(
        self,
        policies: Policies,
        market: Market,
        engine: MonteCarlo,
        funds: tuple[SharedFunds, ...],
        greeks: bool,
        halves_steps: bool = False,
    ) -> None:
        job, (spans, *_), _ = engine.plan(policies, market)
        job = job._replace(contract=_AnyBook(policies.fund_drivers))  # type: ignore[arg-type]
        self._job, self._funds = halved(job) if halves_steps else job, funds
        self.count = sum(span.size for span in spans) * job.block_size
        self._batch = batch_size(self.count)
        self._directions, self._simulated = None, 0
        if greeks:
            self._directions, self._simulated = _directions(market, 12 * policies.term + 1)
        self.has_gamma = greeks and not market.equity.has("observe")

        self._kept: dict[int, Slab] = {}
        room, controls = _MOST_BYTES_KEPT, []
        for number in range(len(self)):
            if room > 0 or engine.control_variates:
                slab, paths = self._slab(number, whole=room > 0)
                if engine.control_variates:
                    controls.append(
                        np.asarray(hedges(paths, market, np.int32(policies.last_month)))
                    )
                room -= sum(x.nbytes for x in jax.tree.leaves(slab) if eqx.is_array(x))
                self._kept |= {} if slab is None else {number: slab}
        run = spans[0].size * job.block_size if engine.sobol else self._batch
        self.folds = Folds.of(self.count, run, np.hstack(controls) if controls else None)
        self.is_plain = not engine.sobol and self.folds.weights is None

    def __len__(self) -> int:
        return math.ceil(self.count / (FOLDS * self._batch))

    def __getitem__(self, number: int) -> Slab:
        slab = self._kept.get(number) or self._slab(range(len(self))[number])[0]
        return weighted(slab, self.folds, number)

    def _slab(self, number: int, whole: bool = True) -> tuple[Any, Paths]:
        """With no weights yet; and its paths side by side."""
        blocks = FOLDS * self._batch // self._job.block_size
        given = self._job, number * blocks + np.arange(blocks, dtype=np.int32), self.has_gamma

        def along(direction: Market | None) -> tuple[_Made, Series, Series | None]:
            made, slope = _simulate(*given, direction)
            return made, *arranged(made, slope, self._job.market, self._funds, self._batch)

        moves: Any = self._directions and self._directions.markets
        moves = [jax.tree.map(lambda x, i=i: x[i], moves) for i in range(self._simulated)] or [None]
        if not whole:
            return None, _simulate(*given, moves[0])[0].paths
        made, series, first = along(moves[0])
        slopes = None
        if first is not None:
            slopes = jax.tree.map(_stacked, first, *in_order(lambda x: along(x)[2], moves[1:]))
        gamma = made.mirror and made.mirror.delta_weights / self._job.market.spot
        rest = self._directions, slopes, gamma, self._job.block_size
        return Slab(self._job.market, series, None, None, None, *rest), made.paths  # type: ignore[arg-type]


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


def _stacked(*slopes: Array) -> Array | None:
    """None where nothing moves, since each series that is kept costs every policy time."""
    arrays = [np.asarray(x) for x in slopes]
    return jnp.asarray(np.stack(arrays, axis=-2)) if any(x.any() for x in arrays) else None


def _directions(market: Market, months: int) -> tuple[Directions, int]:
    """And how many are simulated: the curve's nodes only if the model reads the index's level."""
    markets, carry = jax.device_get(_greek_directions(market, months))
    curve_acts = market.equity.has("observe") or overrides(type(market))
    simulated = carry.shape[1] - (0 if curve_acts else len(market.curve.rates))
    markets = jax.tree.map(lambda x: x if x.any() else None, markets)
    return Directions(markets, carry * (np.arange(carry.shape[1]) >= simulated)), simulated


@jit
def _greek_directions(market: Market, months: int) -> tuple[Market, Array]:
    def reported(gradient: Market) -> Array:
        others = jnp.zeros(0) if gradient.indices is None else gradient.indices.spots
        vega = market.equity.vega(gradient.equity)
        return jnp.hstack([gradient.spot, others, vega, gradient.curve.rates])

    def log_discounts(rates: Array) -> Array:
        times = jnp.arange(months) / 12
        return -times * replace(market.curve, rates=rates).zero_rate(times)

    # Each Greek is linear in the gradient, and so is the derivative in one direction.
    directions = jax.jacrev(reported)(eqx.filter(market, eqx.is_inexact_array))
    return directions, jax.jacfwd(log_discounts)(market.curve.rates) @ directions.curve.rates.T


@jit
def _simulate(
    job: SimulationJob, numbers: Any, mirrors: bool, direction: Market | None
) -> tuple[_Made, _Made | None]:
    """These blocks, with their derivatives in any direction."""

    def block(number: Array) -> tuple[_Made, _Made | None]:
        def made(market: Market) -> _Made:
            run = Run.of(job._replace(market=market), block_source(job, number))
            still = run._replace(job=job, simulation=frozen(run.simulation))
            mirror = MirrorPair.of(still) if mirrors else None
            paths, zeros = run.simulation.paths, jnp.zeros(job.block_size)
            paths = replace(paths, discount=paths.discount + zeros)
            return _Made(paths, run.simulation.running_score, mirror)

        if direction is None:
            return made(job.market), None
        zeros = jax.tree.map(jnp.zeros_like, direction)
        return jax.jvp(lambda x: made(eqx.apply_updates(job.market, x)), (zeros,), (direction,))

    def side_by_side(blocks: Array) -> Array:
        if blocks.ndim == 2:
            return blocks[0]
        # A block keeps a pair's members half a block apart.
        pairs = jnp.moveaxis(blocks.reshape(*blocks.shape[:-1], 2, -1), (0, -2), (-3, -1))
        return pairs.reshape(*blocks.shape[1:-1], -1)

    return jax.tree.map(side_by_side, jax.vmap(block)(numbers))


@jit
def arranged(
    made: Any, slope: Any, market: Market, funds: tuple[SharedFunds, ...], batch: int
) -> tuple[Series, Series | None]:
    """Scenarios and any slopes of them in batches, with any mirror images in further ones."""

    def series(paths: Paths, score: Array | None) -> Series:
        paths = dataclasses.replace(paths, surprises=None, rate_shocks=())
        if made.mirror is not None:
            places = np.arange(paths.index.shape[1])
            images = places[_has_image(batch)(places)]
            paths, score = _with_scenarios(
                lambda x: jnp.concatenate([x, x[..., images]], -1), (paths, score)
            )
            paths = paths.scaled(jnp.exp(jnp.hstack([0 * places, made.mirror.moves[1, images]])))
        levels = (
            x.levels(with_own_noise(x.drivers, paths), market, reinvest) for x, reinvest in funds
        )
        levels = (jnp.concatenate([jnp.ones_like(x[:1]), x]) for x in levels)
        return _with_scenarios(batched, Series(replace(paths, times=None), tuple(levels), score))

    def batched(values: Array) -> Array:
        return jnp.moveaxis(values.reshape(*values.shape[:-1], -1, batch), -2, 0)

    if slope is None:
        return series(*made[:2]), None
    values, slopes = jax.jvp(series, tuple(made[:2]), tuple(slope[:2]))
    return values, jax.tree.map(single, slopes)


def _with_scenarios(change: Any, tree: PyTree) -> Any:
    """The dates have no axis of scenarios."""
    return jax.tree.map(lambda x: x if x.ndim == 1 else change(x), tree)
