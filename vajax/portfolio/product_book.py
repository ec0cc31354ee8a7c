"""A book whose rows are policies of the user's own products."""

import collections
import dataclasses
import itertools
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.core import Tracer

from vajax.checks.errors import InputError
from vajax.contracts.annuities.annuity import VariableAnnuity
from vajax.contracts.annuities.many import Group, Policies, alone
from vajax.kernels.tracing import replace
from vajax.portfolio.book import BadRow, SourceCells, column_of


@dataclasses.dataclass(frozen=True, eq=False)
class Labels:
    """What names each row, as in `Book`."""

    id: np.ndarray
    row: np.ndarray
    product: np.ndarray
    count: np.ndarray
    skipped: tuple[BadRow, ...] = ()
    #: Each row's key in a book's `groups`; and by key their dates, which `jax.grad` must not see.
    group: Any = None
    dates: Any = None
    source: SourceCells | None = None

    def __len__(self) -> int:
        return len(self.id)

    def take(self, rows: Any) -> "Labels":
        chosen = np.atleast_1d(np.arange(len(self))[rows])
        columns = self.id, self.row, self.product, self.count
        return Labels(*(x[chosen] for x in columns), self.skipped, source=self.source)  # type: ignore[call-arg, misc]


class Gathering:
    """Policies as they are read, sorted by shape and kept as plain numbers."""

    def __init__(self) -> None:
        self._members: dict[Any, dict[int, list[Any]]] = collections.defaultdict(dict)

    def add(self, row: int, product: str, member: VariableAnnuity) -> None:
        leaves, layout = jax.tree.flatten(member)
        leaves = [x if isinstance(x, Tracer) else np.asarray(x) for x in leaves]
        members = self._members[product, layout, tuple(x.shape for x in leaves)]
        # Rows share most of their numbers, which may be whole tables.
        first = next(iter(members.values()), leaves)
        members[row] = [y if _is_same(x, y) else x for x, y in zip(leaves, first, strict=True)]

    def book(self, labels: Labels) -> "ProductBook":
        """Of the rows that the labels have."""
        places, groups = {row: i for i, row in enumerate(labels.row.tolist())}, dict[str, Group]()
        group = np.empty(len(labels), object)
        for (product, layout, _), members in self._members.items():
            if rows := sorted(places[row] for row in members if row in places):
                names = (f"{product} ({n})" for n in itertools.count(2))
                name = next(x for x in itertools.chain([product], names) if x not in groups)
                leaves = list(zip(*(members[row] for row in labels.row[rows]), strict=True))
                groups[name], group[rows] = Group.of(layout, leaves, labels.count[rows]), name
        return ProductBook.of(groups, dataclasses.replace(labels, group=group))


def _is_same(one: Any, other: Any) -> bool:
    is_known = isinstance(one, np.ndarray) and isinstance(other, np.ndarray)
    return is_known and one.dtype == other.dtype and one.tobytes() == other.tobytes()


class ProductBook(eqx.Module):
    """Policies of your own products, one to a row. It has a `Book`'s labels, and is a contract.

    `groups` holds each product's policies, with "income (2)" for a second shape of "income", and
    `group` has each row's key in it.
    """

    groups: dict[str, Group]
    labels: Labels = eqx.field(static=True)

    id = property(lambda self: self.labels.id)
    row = property(lambda self: self.labels.row)
    product = property(lambda self: self.labels.product)
    count = property(lambda self: self.labels.count)
    group = property(lambda self: self.labels.group)
    skipped = property(lambda self: self.labels.skipped)

    @classmethod
    def of(cls, groups: dict[str, Group], labels: Labels) -> "ProductBook":
        """From groups that hold their own dates. Each has its rows in the labels' order."""
        dates = {name: own.dates for name, own in groups.items()}
        groups = {name: replace(own, dates=None) for name, own in groups.items()}
        return cls(groups, dataclasses.replace(labels, dates=dates))

    def __len__(self) -> int:
        return len(self.labels)

    def __repr__(self) -> str:
        skipped = f", {len({bad.row for bad in self.skipped}):,} skipped" if self.skipped else ""
        products = f"{(count := len(set(self.product)))} product{'s' * (count > 1)}"
        return f"Book({len(self):,} model points of {products}{skipped})"

    def column(self, name: str) -> np.ndarray:
        """Each row's label, or its text in any other column of the extract."""
        own = {x: getattr(self, x) for x in ("id", "product", "count", "group")}
        return column_of(self.labels, name, own)

    def as_contract(self, market: Any = None) -> Policies:
        dates = self.labels.dates
        return Policies(
            {name: replace(own, dates=dates[name]) for name, own in self.groups.items()}
        )

    def policy(self, position: int) -> VariableAnnuity:
        """One policy of a row, as `price`, `greeks` and `ledger` take it."""
        return alone(self._member(position))

    def take(self, rows: Any) -> "ProductBook":
        """The model points at these positions, or where a mask is true."""
        chosen, labels = np.atleast_1d(np.arange(len(self))[rows]), self.labels.take(rows)
        if not len(labels) or len(set(labels.row)) < len(labels):
            raise InputError("Book.take was given no rows, or one twice: give each once.")
        groups, keys = {}, self.group[chosen]
        for name, group in self.as_contract().groups.items():
            if len(own := chosen[keys == name]):
                groups[name] = group.take(np.searchsorted(np.flatnonzero(self.group == name), own))
        return self.of(groups, dataclasses.replace(labels, group=keys))

    def _member(self, position: int) -> VariableAnnuity:
        name = self.group[position]
        return replace(self.groups[name], dates=self.labels.dates[name]).at(
            int((self.group[:position] == name).sum())
        )
