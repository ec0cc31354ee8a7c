"""A table of results, which prints well and converts to a DataFrame."""

from collections.abc import Iterator, Mapping
from html import escape
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_MOST_SHOWN = 30


class Table(eqx.Module):
    """Named columns of figures, and `rows` that name the rows if they are not periods.

    `table["name"]` is a column, and `table["row", "name"]` one figure.
    `pandas.DataFrame(dict(table), index=table.rows)` converts it.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    columns: Array
    rows: tuple[str, ...] | None = eqx.field(static=True, default=None)

    @classmethod
    def of(cls, columns: Mapping[str, Any], rows: Any = None) -> "Table":
        is_traced = any(isinstance(x, jax.core.Tracer) for x in columns.values())
        arrays: Any = jnp if is_traced else np
        stacked = arrays.stack(arrays.broadcast_arrays(*columns.values()))
        # `jnp.asarray` would compile a little for each new shape.
        return cls(tuple(columns), jax.device_put(stacked), rows and tuple(rows))

    def keys(self) -> tuple[str, ...]:
        return self.names

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __getitem__(self, key: str | tuple[str, str]) -> Array:
        if isinstance(key, tuple):
            return self[key[1]][_position("row", key[0], self.rows or ())]
        return self.columns[_position("column", key, self.names)]

    def cells(self) -> list[list[str]]:
        """The table as text, a list a row, with the names first."""
        columns = [
            [name, *_formatted(column, brief=self.rows is not None)]
            for name, column in zip(self.names, np.asarray(self.columns), strict=True)
        ]
        labels = [] if self.rows is None else [["", *self.rows]]
        return [list(row) for row in zip(*labels, *columns, strict=True)]

    def __str__(self) -> str:
        return text_table(self.cells())

    def __repr__(self) -> str:
        return super().__repr__() if isinstance(self.columns, jax.core.Tracer) else str(self)

    def _repr_html_(self) -> str:
        names, *rows = self.cells()
        return html_table(names, abridged(rows))


def abridged(rows: list[list[str]]) -> list[list[str]]:
    """The rows, or if there are many, the first and last few."""
    if len(rows) <= _MOST_SHOWN:
        return rows
    return [*rows[:10], ["…"] * len(rows[0]), *rows[-5:]]


def text_table(cells: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)).rstrip() for row in cells)


def html_table(names: Any, rows: Any) -> str:
    """A table whose cells are text, whatever they hold."""

    def line(tag: str, cells: Any) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(str(x))}</{tag}>" for x in cells) + "</tr>"

    return "\n".join(["<table>", line("th", names), *(line("td", row) for row in rows), "</table>"])


def _position(kind: str, name: str, names: tuple[str, ...]) -> int:
    if name not in names:
        raise KeyError(f"{name!r} is not a {kind}: choose from {', '.join(names)}.")
    return names.index(name)


def _formatted(column: np.ndarray, brief: bool) -> list[str]:
    largest = abs(column).max()
    places = 4 if largest < 10 else 2 if largest < 1000 or not brief else 0
    return [f"{x:z,.{places}f}" for x in column]
