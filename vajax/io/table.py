"""The one layer under every reader of tables: delimited text to checked columns of numbers."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from vajax.io.layout import Column, Heading, Layout, find_layout
from vajax.io.numbers import DECIMAL_MARKS, UNITS, in_decimals, parse, split_unit
from vajax.numerics.checks import InputError, require_choice


class Table(NamedTuple):
    """Columns of numbers in decimals, and the line of the file that each row came from."""

    columns: dict[Column, np.ndarray]
    lines: np.ndarray
    #: The columns whose unit nothing stated, which were taken as decimals.
    bare: frozenset[Column]

    def sorted_by(self, key: Column) -> "Table":
        """In increasing order of a column whose values must not repeat."""
        order = np.argsort(self.columns[key], kind="stable")
        keys, lines = self.columns[key][order], self.lines[order]
        if (repeats := np.flatnonzero(np.diff(keys) == 0)).size:
            i = repeats[0]
            raise InputError(
                f"lines {lines[i]} and {lines[i + 1]} both have {key.headings[0]} {keys[i]:g}. "
                "Keep one row for each."
            )
        columns = {column: values[order] for column, values in self.columns.items()}
        return Table(columns, lines, self.bare)


class _Cell(NamedTuple):
    place: str
    figure: str
    unit: str | None


def parse_table(
    text: str, columns: Sequence[Column], source: str, unit: str | None, decimal: str | None
) -> Table:
    """The wanted columns of a table. Other columns and the lines above the header are ignored.

    `unit` is that of the columns of rates, and `decimal` the decimal mark. Each is needed only
    where the text leaves it open. `source` names the text in warnings.
    """
    if unit is not None:
        require_choice("unit", unit, UNITS)
    if decimal not in (None, *DECIMAL_MARKS):
        raise InputError(f'decimal = {decimal!r} is not valid: give "." or ",".')
    layout = find_layout(text, columns, source)
    cells = {column: list(_cells(layout, heading)) for column, heading in layout.headings.items()}
    mark = decimal or _decimal_mark([c for each in cells.values() for c in each], layout.separator)
    units = {column: _unit(column, heading, unit) for column, heading in layout.headings.items()}
    return Table(
        {column: _numbers(cells[column], column, units[column], mark) for column in cells},
        np.array([row.line for row in layout.rows]),
        frozenset(c for c in cells if not units[c] and not any(cell.unit for cell in cells[c])),
    )


def _cells(layout: Layout, heading: Heading) -> Iterator[_Cell]:
    for line, cells in layout.rows:
        text = cells[heading.position]
        yield _Cell(f"line {line}, column {heading.text!r}: {text[:40]!r}", *split_unit(text))


def _decimal_mark(cells: list[_Cell], separator: str) -> str:
    """The mark that the figures themselves prove, as 0,5 does and 1,500 does not."""
    proofs: dict[str, _Cell] = {}
    doubtful = None
    for cell in cells:
        point, comma = (parse(cell.figure, mark) for mark in DECIMAL_MARKS)
        if (point is None) != (comma is None):
            proofs.setdefault("," if point is None else ".", cell)
        elif point != comma and (separator != "," or "," in cell.figure):
            doubtful = doubtful or cell
    if len(proofs) > 1:
        raise InputError(
            f"{proofs[','].place} has a decimal comma, but {proofs['.'].place} has a decimal "
            "point. Use one mark throughout."
        )
    if doubtful and not proofs:
        raise InputError(
            f"{doubtful.place} may hold a decimal mark or a thousands separator. "
            'Give decimal="." or decimal=",".'
        )
    return next(iter(proofs), ".")


def _unit(column: Column, heading: Heading, option: str | None) -> str | None:
    if not column.allowed.decimal:
        return None
    if option and heading.unit and option != heading.unit:
        raise InputError(
            f"column {heading.text!r} is in {heading.unit}, but unit = {option!r}. Drop the option."
        )
    return option or heading.unit


def _numbers(cells: list[_Cell], column: Column, unit: str | None, mark: str) -> np.ndarray:
    allowed, values = column.allowed, []
    signed = next((cell for cell in cells if cell.unit), None)
    for cell in cells:
        number = parse(cell.figure, mark)
        if number is None or (cell.unit and not allowed.decimal):
            fault = "is not a plain number" if cell.figure else "is empty"
            raise InputError(f"{cell.place} {fault}. Give {allowed.meaning}, or delete the row.")
        if signed and number and not (cell.unit or unit):
            raise InputError(
                f"{cell.place} has no unit, but {signed.place} has. Write them alike, or give "
                'unit="percent" or unit="decimal" for the bare figures.'
            )
        values.append(in_decimals(number, cell.unit or unit or "decimal"))
        if not allowed.contains(values[-1]):
            raise _out_of_range(cell, column, values[-1], stated=bool(cell.unit or unit))
    return np.array(values)


def _out_of_range(cell: _Cell, column: Column, value: float, stated: bool) -> InputError:
    allowed = column.allowed
    limits = f"above {allowed.lower:g}" if allowed.above_lower else f"at least {allowed.lower:g}"
    if allowed.upper < np.inf:
        limits += f" and at most {allowed.upper:g}"
    message = f"{cell.place} is not valid: give {allowed.meaning}, {limits}."
    fitting = [f'"{name}"' for name, power in UNITS.items() if allowed.contains(value * 10**power)]
    if allowed.decimal and fitting and not stated:
        message += f" If the column is not in decimals, give unit={' or '.join(fitting)}."
    return InputError(message)
