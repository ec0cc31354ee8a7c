"""A policy or a book as rows of numbers, which can be matched, mixed and made a contract again.

Every array has a leading axis: of rows, or of length 1 for a number that all rows share.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from vajax.checks.errors import InputError
from vajax.checks.fields import recheck
from vajax.checks.refusals import require_known
from vajax.contracts.annuities.annuity import AnyTermAnnuity, Policy
from vajax.contracts.annuities.many import Group, alone
from vajax.contracts.indexed.account import CreditedAccount
from vajax.contracts.indexed.annuity import IndexedAnnuity
from vajax.kernels.compiling import jit
from vajax.kernels.subclasses import changed_rules
from vajax.kernels.tracing import replace
from vajax.models.market import Market, require_market
from vajax.month_end.paired import as_held
from vajax.numerics.types import PyTree
from vajax.portfolio.assumptions import Assumptions
from vajax.portfolio.book import Book
from vajax.portfolio.product_book import ProductBook

Subject = Policy | Book | ProductBook


class Rows(NamedTuple):
    """Policies of one shape, and their positions in the book."""

    policy: Any
    count: np.ndarray  # type: ignore[assignment]
    places: np.ndarray

    def take(self, rows: np.ndarray) -> "Rows":
        return Rows(take(self.policy, rows), self.count[rows], self.places[rows])


def checked_subject(
    verb: str, contract: Subject, market: Market, assumptions: Assumptions | None = None
) -> Policy | ProductBook:
    require_market(market)
    if not isinstance(contract, Subject):
        raise InputError(
            f"{verb} was given a {type(contract).__name__}: give a policy, such as a "
            "VariableAnnuity, or a book from `read_policies`."
        )
    require_known(verb, contract, market, assumptions)
    recheck(market, assumptions)
    held: Any = as_held(contract, market, assumptions)
    if not isinstance(held, Policy):
        return held
    recheck(contract)
    if changed := changed_rules(type(contract)):
        raise InputError(
            f"{verb} would ignore {type(contract).__name__}.{min(changed)}: write a rider instead."
        )
    return held


def rows_of(subject: Policy | ProductBook) -> dict[str, Rows]:
    """By the name of each group."""
    if isinstance(subject, Policy):
        policy: Any = AnyTermAnnuity.of(subject.annuity)
        if policy.fund is not None and policy.fund.jump_dates:
            policy = replace(policy, fund=policy.fund.with_jump_dates(None))
        return {"": Rows(shared(policy), np.ones(1), np.zeros(1, int))}
    rows = {}
    for name, group in subject.as_contract().groups.items():
        leaves, layout = jax.tree.flatten(group.policy)
        pairs = zip(leaves, group.by_row, strict=True)
        policy = jax.tree.unflatten(
            layout, [np.asarray(x) if own else shared(x) for x, own in pairs]
        )
        policy = replace(policy, term=group.dates[:, 0], duration=group.dates[:, 1])
        rows[name] = Rows(policy, np.asarray(group.count), np.flatnonzero(subject.group == name))
    return rows


def as_policy(policy: Any) -> Policy:
    """One row, as every engine takes it."""
    own = alone(single(policy))
    if not isinstance(own.fund, CreditedAccount):
        return own
    terms: Any = {x.name: getattr(own, x.name, None) for x in dataclasses.fields(IndexedAnnuity)}
    credit: dict[str, Any] = {"crediting": own.fund.crediting, "interim": own.fund.interim}
    return IndexedAnnuity(**terms | credit)


def as_group(policy: Any, count: np.ndarray, years: int) -> Group:
    dates = np.stack(np.broadcast_arrays(policy.term, policy.duration, count)[:2], axis=1)
    leaves, layout = jax.tree.flatten(replace(policy, term=None, duration=None))
    by_row = tuple(map(_is_by_row, leaves))
    leaves = [x if own else single(x) for x, own in zip(leaves, by_row, strict=True)]
    return Group(jax.tree.unflatten(layout, leaves), count, dates, by_row, years)  # type: ignore[arg-type]


def shared(tree: PyTree) -> PyTree:
    return _on_arrays(lambda x: np.asarray(x)[None], tree)


def single(tree: PyTree) -> PyTree:
    return _on_arrays(lambda x: jax.device_put(x[0]), tree)


def take(tree: PyTree, rows: np.ndarray) -> PyTree:
    return _on_arrays(lambda x: x[rows] if len(x) > 1 else x, tree)


def for_each(function: Callable[..., PyTree], rows: PyTree, *common: Any) -> PyTree:
    """`function` of each row, and of the `common` arguments."""
    leaves = jax.tree.leaves(rows)

    def restored(x: Any) -> Any:
        if isinstance(x, int):
            return leaves[x]
        x = np.asarray(x)
        return x[:1] if (x == x[:1]).all() else x

    return jax.tree.map(restored, _mapped(function, rows, common))


@jit
def _mapped(function: Callable[..., PyTree], rows: PyTree, common: Sequence[Any]) -> PyTree:
    """With its position in place of a leaf that is unchanged, so that no table is copied by row."""
    leaves, layout = jax.tree.flatten(rows)
    size = max(len(x) for x in leaves if eqx.is_array(x))

    def one(row: Any) -> PyTree:
        own = [x[row if len(x) > 1 else 0] if eqx.is_array(x) else x for x in leaves]
        positions = {id(x): i for i, x in enumerate(own)}
        result = function(jax.tree.unflatten(layout, own), *common)
        return jax.tree.map(lambda x: positions.get(id(x), x), result)

    return eqx.filter_vmap(one)(jnp.arange(size))


def _is_by_row(leaf: Any) -> bool:
    return eqx.is_array(leaf) and len(leaf) > 1


def _on_arrays(function: Callable[[Any], Any], tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: function(x) if eqx.is_array(x) else x, tree)
