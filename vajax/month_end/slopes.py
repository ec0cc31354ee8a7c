"""A value's derivatives in a few directions, from one backward pass through each batch."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vajax.contracts.contract import Contract
from vajax.engines.block_runs import SimulationJob
from vajax.engines.estimators import price_block
from vajax.engines.monte_carlo import MonteCarlo
from vajax.kernels.blocks.summing import sum_blocks
from vajax.kernels.blocks.work import Work
from vajax.models.market import Market
from vajax.month_end.paired import Batches
from vajax.numerics.moments import Moments


def slopes(
    batches: Batches, inputs: Callable[[Any], tuple[Contract, Market]], point: np.ndarray
) -> np.ndarray:
    """[numbers, batches], in the numbers that the `inputs` are a function of."""
    engine = batches.engine
    if not isinstance(engine, MonteCarlo):
        return np.asarray(jax.grad(lambda x: engine.price(*inputs(x)).value)(point))[:, None]
    job, (_, *block), _ = engine.plan(*inputs(point))
    places = [i for i, x in enumerate(jax.tree.leaves(job)) if eqx.is_inexact_array(x)]

    def numbers(point: Array) -> list[Array]:
        leaves = jax.tree.leaves(engine.plan(*inputs(point))[0])
        return [leaves[i] for i in places]

    along = jax.linearize(numbers, point)[1]
    stacks = map(np.stack, zip(*map(along, np.eye(len(point))), strict=True))
    moves = {i: x for i, x in zip(places, stacks, strict=True) if x.any()}
    given = job, batches.weights, moves
    return np.asarray(sum_blocks(Work(_slopes_block, batches.spans, *block), given)[0].mean).T


def _slopes_block(given: tuple[SimulationJob, Array, dict], number: Array) -> tuple[Moments]:
    job, weights, moves = given
    leaves, layout = jax.tree.flatten(job)

    def value(moved: dict[int, Array]) -> Array:
        own = layout.unflatten([moved.get(i, x) for i, x in enumerate(leaves)])
        return price_block(own, number)[0].mean @ weights

    gradient = jax.grad(value)({i: leaves[i] for i in moves})
    effects = [jnp.tensordot(moves[i], x, x.ndim) for i, x in gradient.items()]
    return (Moments.of_one(jnp.stack(effects).sum(axis=0)),)
