"""A book's total in each fold of its scenarios, and its derivatives in any inputs."""

from collections.abc import Mapping

import jax
import numpy as np

from vajax.contracts.annuities.many import Policies
from vajax.engines.monte_carlo import MonteCarlo
from vajax.kernels.threads import in_order
from vajax.models.market import Market
from vajax.portfolio.inputs import engine_for_books
from vajax.portfolio.product_book import Labels, ProductBook
from vajax.portfolio.valuer import Valuer, Ways


def total_by_fold(
    policies: Policies, market: Market, engine: MonteCarlo, moves: Mapping[int, np.ndarray]
) -> np.ndarray:
    """[the value and then each way, folds that have scenarios], on `value_portfolio`'s own noise.

    `moves` are [ways, ...], by position among the leaves of the policies and then the market.
    """
    leaves, layout = jax.tree.flatten((policies, market))
    places, of_market = jax.tree.unflatten(layout, range(len(leaves)))
    ways = None
    if moves:
        by_group = {
            name: [moves.get(i) for i in jax.tree.leaves(group.policy)]
            for name, group in places.groups.items()
        }
        ways = Ways(len(next(iter(moves.values()))), jax.tree.map(moves.get, of_market), by_group)
    book, engine = _unlabelled(policies), engine_for_books(engine, market)
    valuer = Valuer(book, book, None, market, engine, greeks=False, ways=ways)
    sizes, count = valuer.scenarios.folds.sizes, 0 if ways is None else ways.size
    sums = np.zeros((1 + count, len(sizes)))
    done = in_order(valuer.run, range(len(valuer.chunks)))
    for chunk, figures in zip(valuer.chunks, done, strict=True):
        counts, values = book.count[chunk.rows], figures.parts.sum(axis=1)
        sums[0] += counts @ values
        if count:
            # Those through any move of the market, and those through the policy's.
            sums[1:] += np.tensordot(counts, figures.slopes, 1).reshape(-1, *sums[1:].shape).sum(0)
        if (more := moves.get(places.groups[chunk.group].count)) is not None:
            sums[1:] += more[:, chunk.places] @ values
    return sums[:, sizes > 0] / sizes[sizes > 0]


def _unlabelled(policies: Policies) -> ProductBook:
    groups = policies.groups
    keys = np.repeat(list(groups), [len(x) for x in groups.values()])
    rows, counts = np.arange(len(keys)), np.concatenate([x.count for x in groups.values()])
    return ProductBook.of(groups, Labels(rows.astype(str), rows, keys, counts, group=keys))
