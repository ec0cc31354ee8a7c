"""A value's gradient, integrated along a straight line, in each batch of paths."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vajax.contracts.annuities.many import Policies
from vajax.contracts.contract import Contract
from vajax.engines.block_runs import SimulationJob
from vajax.engines.estimators import price_block
from vajax.engines.monte_carlo import MonteCarlo
from vajax.kernels.blocks.summing import sum_blocks
from vajax.kernels.blocks.work import Work
from vajax.models.market import Market
from vajax.month_end.paired import Batches
from vajax.numerics.moments import Moments
from vajax.portfolio.totals import total_by_fold

Inputs = Callable[[Any], tuple[Contract, Market]]
#: Gauss's rule on three points is exact for a value of degree six along the line.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)
#: A gap of so many standard errors is no accident of sampling.
_ERRORS = 4


def attributed(
    change: np.ndarray, effects: np.ndarray, batches: Batches
) -> tuple[np.ndarray, np.ndarray]:
    """The effects, and what they leave of the change.

    A gradient can be far noisier than a difference of values, as in Heston's parameters. A gap that
    is only such noise goes back to its causes, and what is left then has a mean of zero.
    """
    gap = change - effects.sum(axis=0)
    mean, error = batches.estimate(gap)
    if abs(mean) >= _ERRORS * error:
        return effects, gap
    return _with_control(effects, gap), gap - mean


def integrals(start: Batches, end: Batches, inputs: Inputs, count: int) -> np.ndarray:
    """[numbers, batches], as the `count` numbers that set the `inputs` go together from 0 to 1."""
    engine, shares = start.engine, (1 + _NODES) / 2
    if not isinstance(engine, MonteCarlo):
        gradient = jax.grad(lambda x: engine.price(*inputs(x)).value)
        return (_WEIGHTS / 2 @ np.array([gradient(np.full(count, x)) for x in shares]))[:, None]
    if isinstance(inputs(np.zeros(count))[0], Policies):
        return _of_a_book(engine, inputs, count)
    first, last = np.asarray(start.weights), np.asarray(end.weights)
    weights = (np.stack([first + x * (last - first), last - first]) for x in shares)
    points = (np.full(count, x) for x in shares)
    slopes = [_slopes(engine, start, inputs, *own) for own in zip(points, weights, strict=True)]
    # The controls' weights change along the line, which adds a drift to the value.
    *effects, drift = np.tensordot(_WEIGHTS / 2, slopes, 1)
    return _with_control(np.array(effects), drift)


def _of_a_book(engine: MonteCarlo, inputs: Any, count: int) -> np.ndarray:
    """The inputs are linear in the numbers, so a way is a difference of them."""
    start, *ends = (jax.tree.leaves(inputs(x)) for x in np.eye(count + 1, count, -1))
    ways = (np.array([x[i] for x in ends], float) - np.asarray(own) for i, own in enumerate(start))
    moves = {i: x for i, x in enumerate(ways) if x.any()}
    points = (inputs(np.full(count, (1 + x) / 2)) for x in _NODES)
    slopes = [total_by_fold(book, market, engine, moves)[1:] for book, market in points]
    return np.tensordot(_WEIGHTS / 2, slopes, 1)


def _with_control(effects: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """With all of a figure whose expectation is zero, shared out so that it cancels most error."""
    covariances = np.cov(effects, noise)
    variances = covariances.diagonal()
    if not variances[-1] or not variances[:-1].any():
        return effects
    shares = -covariances[-1, :-1] / variances[-1]
    shares += (1 - shares.sum()) * variances[:-1] / variances[:-1].sum()
    return effects + shares[:, None] * noise


def _slopes(
    engine: MonteCarlo, batches: Batches, inputs: Inputs, point: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """[numbers and drift, batches], from one backward pass."""
    job, (_, *block), _ = engine.plan(*inputs(point))
    places = [i for i, x in enumerate(jax.tree.leaves(job)) if eqx.is_inexact_array(x)]

    def numbers(point: Array) -> list[Array]:
        leaves = jax.tree.leaves(engine.plan(*inputs(point))[0])
        return [leaves[i] for i in places]

    along = jax.linearize(numbers, point)[1]
    stacks = map(np.stack, zip(*map(along, np.eye(len(point))), strict=True))
    moves = {i: x for i, x in zip(places, stacks, strict=True) if x.any()}
    (sample,) = sum_blocks(Work(_slopes_block, batches.spans, *block), (job, weights, moves))
    return np.asarray(sample.mean).T


def _slopes_block(given: tuple[SimulationJob, Array, dict], number: Array) -> tuple[Moments]:
    job, weights, moves = given
    leaves, layout = jax.tree.flatten(job)

    def value(moved: dict[int, Array]) -> tuple[Array, Array]:
        own = jax.tree.unflatten(layout, [moved.get(i, x) for i, x in enumerate(leaves)])
        means = price_block(own, number)[0].mean
        return weights[0] @ means, weights[1] @ means

    gradient, drift = jax.grad(value, has_aux=True)({i: leaves[i] for i in moves})
    effects = [jnp.tensordot(moves[i], x, x.ndim) for i, x in gradient.items()]
    return (Moments.of_one(jnp.append(jnp.stack(effects).sum(axis=0), drift)),)
