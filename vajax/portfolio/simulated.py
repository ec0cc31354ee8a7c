"""The first stage for a book: a market's scenarios, and their derivatives."""

import functools
import math
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vajax.contracts.annuities.many import Policies
from vajax.contracts.contract import Jumps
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
from vajax.portfolio.controls import hedges
from vajax.portfolio.folds import FOLDS, Folds
from vajax.portfolio.slabs import (
    MOST_BYTES_KEPT,
    Directions,
    Made,
    SharedFunds,
    Slab,
    arranged,
    batch_size,
    size_of,
    weighted,
)


class _AnyBook(eqx.Module):
    """All that a simulation asks of a book, so that books share the model's code."""

    fund_drivers: int = eqx.field(static=True)

    def jumps(self, paths: Paths) -> Jumps:
        return Jumps()


class Simulated:
    """The very scenarios that the engine gives any one monthly policy."""

    #: The scenarios in one independent draw.
    group_size = 2
    #: The market and the engine say what these scenarios are.
    digest = ""

    def __init__(
        self,
        policies: Policies,
        market: Market,
        engine: MonteCarlo,
        funds: tuple[SharedFunds, ...],
        greeks: bool,
        halves_steps: bool = False,
        ways: Market | None = None,
    ) -> None:
        """`ways` are stacked directions to differentiate in, in place of those of the `greeks`."""
        job, self.folds = planned(engine, policies, market)
        job = job._replace(contract=_AnyBook(policies.fund_drivers))  # type: ignore[arg-type]
        self._job, self._funds = halved(job) if halves_steps else job, funds
        self.count, self._prunes = self.folds.count, ways is None
        self._batch = batch_size(self.count)
        self._directions, self._simulated = None, 0
        if greeks:
            self._directions, self._simulated = _directions(market, 12 * policies.term + 1)
        elif moves := jax.tree.leaves(ways):
            self._simulated = len(moves[0])
            carry = np.zeros((12 * policies.term + 1, self._simulated))
            self._directions = Directions(ways, carry)  # type: ignore[arg-type]
        self.has_gamma = greeks and not market.equity.has("observe")

        self._numbers = range(math.ceil(self.count / (FOLDS * self._batch)))
        self._kept: dict[int, Slab] = {}
        room, controls, last_month = MOST_BYTES_KEPT, [], np.int32(policies.last_month)
        for number in self._numbers:
            made = None
            if room > 0:
                self._kept[number], made = self._slab(number)
                room -= size_of(self._kept[number])
            if engine.control_variates:
                made = made or self._simulate(number, 0)[0]
                controls.append(np.asarray(hedges(made.paths, market, last_month)))
        if controls:
            self.folds = self.folds.fitted(np.hstack(controls))

    def __iter__(self) -> Iterator[Slab]:
        for number in self._numbers:
            yield weighted(self._kept.get(number) or self._slab(number)[0], self.folds, number)

    def _simulate(self, number: int, direction: int) -> tuple[Made, Made | None]:
        blocks = FOLDS * self._batch // self._job.block_size
        moved = self._directions and jax.tree.map(lambda x: x[direction], self._directions.markets)
        numbers = number * blocks + np.arange(blocks, dtype=np.int32)
        return _simulate(self._job, numbers, self.has_gamma, moved)

    def _slab(self, number: int) -> tuple[Slab, Made]:
        """With no weights yet; and its scenarios side by side."""
        market, slopes = self._job.market, None

        def along(direction: int) -> Any:
            made, slope = self._simulate(number, direction)
            series, slopes = arranged(
                made, slope, market, self._funds, self._batch, np.int32(direction)
            )
            return slopes if direction else (made, series, slopes)

        made, series, first = along(0)
        if first is not None:
            stacked = functools.partial(_stacked, self._prunes)
            slopes = jax.tree.map(stacked, first, *in_order(along, range(1, self._simulated)))
        gamma = made.mirror and made.mirror.delta_weights / market.spot
        return Slab(market, series, self._directions, slopes, gamma, self._job.block_size), made


def planned(engine: MonteCarlo, policies: Policies, market: Market) -> tuple[SimulationJob, Folds]:
    job, (spans, *_), _ = engine.plan(policies, market)
    count = sum(span.size for span in spans) * job.block_size
    if engine.sobol:
        return job, Folds(count, spans[0].size * job.block_size, None)
    return job, Folds(count, batch_size(count), Simulated.group_size)


def _stacked(prunes: bool, *slopes: Array) -> Array | None:
    """If it `prunes`, None where nothing moves, since each series costs every policy time."""
    arrays = [np.asarray(x) for x in slopes]
    is_kept = not prunes or any(x.any() for x in arrays)
    return jnp.asarray(np.stack(arrays, axis=-2)) if is_kept else None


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
) -> tuple[Made, Made | None]:
    """These blocks, with their derivatives in any direction."""

    def block(number: Array) -> tuple[Made, Made | None]:
        def made(market: Market) -> Made:
            run = Run.of(job._replace(market=market), block_source(job, number))
            still = run._replace(job=job, simulation=frozen(run.simulation))
            mirror = MirrorPair.of(still) if mirrors else None
            paths, zeros = run.simulation.paths, jnp.zeros(job.block_size)
            paths = replace(paths, discount=paths.discount + zeros)
            return Made(paths, run.simulation.running_score, mirror)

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
