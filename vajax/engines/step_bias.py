"""What halving a simulation's steps does to a value, measured on paths that share their noise."""

import dataclasses
import math

import numpy as np
from jax import Array

from vajax.contracts.contract import Contract, Grid
from vajax.engines.block_runs import SimulationJob
from vajax.engines.controls import regression_weights
from vajax.engines.estimators import price_block
from vajax.engines.monte_carlo import MonteCarlo
from vajax.kernels.blocks.summing import sum_blocks
from vajax.kernels.blocks.work import Span, Work
from vajax.kernels.compiling import jit
from vajax.models.market import Market
from vajax.models.simulation.timeline import Timeline
from vajax.numerics.arrays import refined
from vajax.numerics.moments import Moments

_GROUPS = 32
#: Beyond the blocks of a price, so that a choice of steps does not depend on the price's own noise.
_FIRST_BLOCK = 2**29


def fall_on_halving(
    engine: MonteCarlo, contract: Contract, market: Market
) -> tuple[np.ndarray, np.ndarray]:
    """The value less that with each step cut in two, and the standard error of that difference."""
    plain = dataclasses.replace(engine, sobol=False, uncorrelated_control=False)
    job, ((blocks,), *shape), pilot = plain.plan(contract, market)
    each = math.ceil(blocks.size / _GROUPS)
    groups = tuple(Span(_FIRST_BLOCK + i * each, each) for i in range(_GROUPS))

    def by_group(job: SimulationJob) -> np.ndarray:
        (trial,) = sum_blocks(Work(price_block, *pilot), job)
        (sample,) = sum_blocks(Work(price_block, groups, *shape), job)
        return np.asarray(_values(sample, trial, len(contract.part_names)))

    falls = by_group(job) - by_group(halved(job))
    falls = falls.reshape(_GROUPS, *contract.shape)
    return falls.mean(axis=0), falls.std(axis=0, ddof=1) / math.sqrt(_GROUPS)


def halved(job: SimulationJob) -> SimulationJob:
    """With each step cut in two, on the same noise."""
    grid: Grid | Timeline = job.grid
    if isinstance(grid, Grid):
        grid = Grid(refined(grid.times, 2), 2 * grid.stride)
    else:
        grid = dataclasses.replace(grid, stride=2 * grid.stride)
    return job._replace(grid=grid, splits_noise=True)


@jit
def _values(sample: Moments, pilot: Moments, parts: int) -> Array:
    return (regression_weights(pilot.at(0), parts).sum(axis=-2) * sample.mean).sum(axis=-1)
