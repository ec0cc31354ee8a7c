"""The compiled unit of a book's work: a chunk of one product's rows on one slab of scenarios."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from vajax.kernels.compiling import tuned
from vajax.numerics.arrays import at, put
from vajax.portfolio.folds import FOLDS
from vajax.portfolio.slabs import Slab
from vajax.portfolio.sweep import (
    Cells,
    Member,
    Product,
    Sums,
    history_for,
    no_moves,
    sweep,
)


class Folded(NamedTuple):
    """For one policy of each row, sums [rows, ..., folds]; None where there are no Greeks."""

    parts: Any
    #: In each direction of the market, and in each assumption.
    greeks: Any
    gamma: Any
    assumptions: Any
    #: The value [rows, scenarios].
    values: Any
    #: By count: the claims, the income and the net present value [months, kinds, folds].
    flows: Any


@tuned
def task(product: Product, slab: Slab, cells: Cells, counts: Array, used: Any) -> Folded:
    """The rows' `cells` and `counts` are [blocks, policies]. Only the first blocks are `used`."""
    months, scenarios = slab.series.paths.index.shape[1:]
    members = jax.vmap(jax.vmap(functools.partial(Member.of, product, months - 1)))(cells)
    batches = slab.series, slab.slopes, slab.live, slab.controlled

    def opened(own: Any) -> Slab:
        return slab._replace(series=own[0], slopes=own[1], live=own[2], controlled=own[3])

    def one_batch(so_far: tuple[Any, Array], own: Any) -> tuple[Any, Sums]:
        batch = opened(own)

        def one_block(number: Array, loop: tuple) -> tuple:
            *room, sums = sweep(product, batch, *at((members, counts), number), *loop[:2])
            return *room, put(loop[2], sums, number)

        # Two more years than the months, so that any period's months can be cut out at once.
        flows = jnp.zeros((months + 24, 3, scenarios))
        rows = jnp.zeros((*counts.shape, len(product.group.policy.part_names), scenarios))
        moves = jax.tree.map(lambda x: jnp.zeros(counts.shape + x.shape), no_moves(product, batch))
        loop = so_far[0], flows, Sums(rows, moves)
        history, flows, sums = lax.fori_loop(0, used, one_block, loop)
        return (history, so_far[1] + flows[:months] @ batch.controlled), sums

    room = history_for(product, opened(at(batches, 0)), at(members, 0))
    (_, flows), sums = lax.scan(one_batch, (room, jnp.zeros((months, 3, FOLDS))), batches)
    # From here on, arrays are [batches, rows, ...].
    sums = jax.tree.map(lambda x: x.reshape(len(x), counts.size, *x.shape[3:]), sums)
    values = jnp.moveaxis(sums.values.sum(axis=2)[:FOLDS], 0, 1).reshape(counts.size, -1)
    parts = _folded(sums.values, slab.controlled)
    if sums.by_move is None:
        return Folded(parts, None, None, None, values, flows)

    by_path, market, assumptions = sums.by_move
    gamma = None if slab.gamma is None else _folded(by_path[:, :, :1], slab.gamma)
    if slab.slopes is not None and slab.slopes.score is not None:
        scores = slab.slopes.score[:FOLDS, members.calendar.months[..., -1].ravel()]
        by_path = by_path.at[:FOLDS].add(_surprises(values, slab)[:, :, None] * scores)
    in_fold = slab.plain.max(axis=1)
    market, assumptions = (jnp.einsum("brk,bf->rkf", x, in_fold) for x in (market, assumptions))
    greeks = market.at[:, : by_path.shape[2]].add(_folded(by_path, slab.controlled))
    return Folded(parts, greeks, gamma, assumptions, values, flows)


def _folded(by_path: Array, weights: Array) -> Array:
    return jnp.einsum("brks,bsf->rkf", by_path, weights)


def _surprises(values: Array, slab: Slab) -> Array:
    """Each value [batches, rows, scenarios] less the engine's baseline: the block's other pairs."""
    pairs = values.reshape(len(values), -1, slab.block_size // 2, 2)
    others = pairs.sum(axis=(2, 3), keepdims=True) - pairs.sum(axis=3, keepdims=True)
    surprises = pairs - others / (slab.block_size - 2)
    return jnp.moveaxis(surprises.reshape(len(values), FOLDS, -1), 1, 0)
