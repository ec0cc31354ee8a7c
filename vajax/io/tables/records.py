"""The rows under a header, as checked columns."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from vajax.io.tables.columns import Column, Heading, squeezed
from vajax.io.tables.convert import Strip, convert
from vajax.io.tables.layout import Layout
from vajax.numerics.errors import InputError


class Fault(NamedTuple):
    """A bad cell, or a bad row if `column` is empty."""

    line: int
    column: str
    cause: str


class Records(NamedTuple):
    """Columns of decimals, years, days (datetime64) or text, and the line of each row."""

    columns: dict[Column, np.ndarray]
    lines: np.ndarray
    #: The columns whose unit nothing stated, which were taken as decimals.
    bare: frozenset[Column]
    layout: Layout
    #: Every fault, in order of line, if they were collected.
    faults: tuple[Fault, ...] = ()

    def place(self, i: int | np.integer) -> str:
        return self.layout.page.place(self.lines[i])

    def keep(self, rows: np.ndarray) -> "Records":
        columns = {column: values[rows] for column, values in self.columns.items()}
        return self._replace(columns=columns, lines=self.lines[rows], layout=self.layout.keep(rows))

    def sorted_by(self, key: Column) -> "Records":
        """In increasing order of a column whose values must not repeat."""
        table = self.keep(np.argsort(self.columns[key], kind="stable"))
        keys = table.columns[key]
        if (repeats := np.flatnonzero(keys[1:] == keys[:-1])).size:
            i = repeats[0]
            shown = f"{keys[i]:g}" if keys.dtype.kind == "f" else keys[i]
            raise InputError(
                f"{table.place(i).replace(' ', 's ')} and {table.lines[i + 1]} both have "
                f"{key.headings[0]} {shown}. Keep one row for each."
            )
        return table


def read_columns(layout: Layout, columns: Sequence[Column], *, collect: bool = False) -> Records:
    """The wanted columns of a table. Others are ignored.

    With `collect`, bad cells are listed in `faults` and left as NaN, NaT or "". What is wrong with
    the table as a whole raises `InputError` either way.
    """
    headings = {}
    for column in columns:
        name = layout.header.renamed.get(column.headings[0])
        if heading := layout.header.find(column):
            headings[column] = heading
        elif column.required or name:
            name = name or column.headings[0]
            raise InputError(f"has no column {name!r}. Add it, or name it with columns=.")
    lines = layout.rows.lines
    if not collect:
        require_even_rows(layout)
    strips = [strip_of(layout, column, heading) for column, heading in headings.items()]
    results = convert(strips, layout.options, layout.page.separator)
    faults = [Fault(line, "", cause) for line, cause in layout.ragged.items()]
    ragged = np.isin(lines, list(layout.ragged))
    for strip, result, heading in zip(strips, results, headings.values(), strict=True):
        result.values[ragged] = "" if strip.column.kind == "text" else None
        for i in np.flatnonzero(result.bad & ~ragged).tolist():
            if not collect:
                raise InputError(f"{strip.quote(i)} {result.cause(i)}")
            cause = f"{strip.cells[i].as_py()[:40]!r} {result.cause(i)}"
            faults.append(Fault(int(lines[i]), heading.text, cause))
    return Records(
        {column: result.values for column, result in zip(headings, results, strict=True)},
        lines,
        frozenset(column for column, result in zip(headings, results, strict=True) if result.bare),
        layout,
        tuple(sorted(faults, key=lambda fault: fault.line)),
    )


def require_even_rows(layout: Layout) -> None:
    for line, cause in layout.ragged.items():
        raise InputError(f"{layout.page.place(line)}: {cause}")


def strip_of(layout: Layout, column: Column, heading: Heading) -> Strip:
    def place(i: int) -> str:
        return f"{layout.page.place(layout.rows.lines[i])}, column {heading.text!r}"

    return Strip(column, layout.rows.column(heading.position), heading.unit, place)


def warn_of_near_misses(layout: Layout, columns: Sequence[Column]) -> None:
    """An optional column under an unknown name would otherwise be left out unnoticed."""
    found = {column: layout.header.matches(column) for column in columns}
    used = {heading.text for hits in found.values() for heading in hits}
    for column in (column for column in columns if not found[column]):
        names = [squeezed(name) for name in column.headings if re.search(r"\w{3}", name)]
        for cell in layout.header.cells:
            if cell not in used and any(name in squeezed(cell) for name in names):
                layout.warn(
                    f"column {cell!r} is not used. To use it, name it {column.headings[0]!r}."
                )
