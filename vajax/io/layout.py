"""Finding the header and the rows of a table in delimited text."""

import csv
import itertools
import re
import unicodedata
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from vajax.numerics.checks import InputError, Range

_SEPARATORS = (",", ";", "\t", "|", " ")
_MOST_TITLE_LINES = 200
_UNIT_WORDS = {
    "decimal": "decimal",
    "%": "percent",
    "pct": "percent",
    "percent": "percent",
    "‰": "per-mille",
    "permille": "per-mille",
    "per1000": "per-mille",
    "bp": "basis-points",
    "bps": "basis-points",
}


class Column(NamedTuple):
    """A column that a reader wants. `headings` are the names that it may go by, the usual first."""

    headings: tuple[str, ...]
    allowed: Range
    required: bool = True


class Heading(NamedTuple):
    """Where a column is, what the file calls it, and the unit that the name states."""

    position: int
    text: str
    unit: str | None


class Row(NamedTuple):
    line: int
    cells: list[str]


class Layout(NamedTuple):
    headings: dict[Column, Heading]
    rows: list[Row]
    separator: str


def find_layout(text: str, columns: Sequence[Column], source: str) -> Layout:
    """The table under the first line that names every required column."""
    lines = text.split("\n")
    required = [column for column in columns if column.required]
    closest: tuple[int, list[Column]] = (0, required)
    for number, line in enumerate(lines[:_MOST_TITLE_LINES], start=1):
        for separator in _SEPARATORS:
            header = _split_line(line, separator)
            found = {column: _matches(column, header) for column in columns}
            missing = [column for column in required if not found[column]]
            if not missing:
                headings = {column: _only(hits, number) for column, hits in found.items() if hits}
                _warn_of_near_misses([c for c in columns if not found[c]], header, source)
                rows = _body(lines, number, separator, header, source)
                return Layout(headings, rows, separator)
            if len(missing) < len(closest[1]):
                closest = (number, missing)
    raise _no_header(lines, *closest)


def _split_line(line: str, separator: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []


def _squeezed(name: str) -> str:
    return re.sub(r"[^\w%‰]|_", "", unicodedata.normalize("NFKC", name).casefold())


def _matches(column: Column, header: list[str]) -> list[Heading]:
    # Only known units may follow a name: "Expiry (days)" must not pass for years.
    units: dict[str, str | None] = {"": None}
    if column.allowed.decimal:
        units |= _UNIT_WORDS
    elif "years" in column.allowed.meaning:
        units |= dict.fromkeys(("y", "yrs", "years"))
    spellings = {
        _squeezed(name) + link + word: unit
        for name in column.headings
        for word, unit in units.items()
        for link in (("", "in") if word else ("",))
    }
    return [
        Heading(position, cell.strip(), spellings[_squeezed(cell)])
        for position, cell in enumerate(header)
        if _squeezed(cell) in spellings
    ]


def _only(hits: list[Heading], line: int) -> Heading:
    if len(hits) > 1:
        names = " and ".join(f"{hit.text!r} (column {hit.position + 1})" for hit in hits)
        raise InputError(f"line {line}: {names} name the same thing. Rename all but one.")
    return hits[0]


def _warn_of_near_misses(absent: list[Column], header: list[str], source: str) -> None:
    """An optional column under an unknown name would otherwise be left out unnoticed."""
    for column, cell in itertools.product(absent, header):
        if any(_squeezed(name) in _squeezed(cell) for name in column.headings):
            warnings.warn(
                f"{source}: column {cell!r} is not used. To use it, name it "
                f"{column.headings[0]!r}.",
                stacklevel=5,
            )


def _no_header(lines: list[str], number: int, missing: list[Column]) -> InputError:
    number = number or next(i for i, line in enumerate(lines, start=1) if line.strip())
    wanted = " and ".join(
        f"{column.headings[0]!r} (or {', '.join(column.headings[1:])})" for column in missing
    )
    return InputError(
        f"no line names the columns needed. Line {number} reads {lines[number - 1][:80]!r}: "
        f"give it, or a header above it, the names {wanted}."
    )


def _records(lines: list[str], header_line: int, separator: str) -> Iterator[Row]:
    body = (f"{line.strip(' ')}\n" for line in lines[header_line:])
    reader = csv.reader(body, delimiter=separator, skipinitialspace=True, strict=True)
    line = header_line + 1
    try:
        for cells in reader:
            yield Row(line, [cell.strip() for cell in cells])
            line = header_line + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"line {line} cannot be split ({error}). Check its quotes.") from None


def _body(
    lines: list[str], header_line: int, separator: str, header: list[str], source: str
) -> list[Row]:
    rows = [row for row in _records(lines, header_line, separator) if any(row.cells)]
    while rows and _is_footnote(rows[-1]):
        line = rows.pop().line
        warnings.warn(
            f"{source}: line {line}, {lines[line - 1][:80]!r}, is taken as a footnote.",
            stacklevel=5,
        )
    if not rows:
        raise InputError(f"has no rows under the header on line {header_line}. Add the data.")
    width = max(position for position, cell in enumerate(header, start=1) if cell.strip())
    for line, cells in rows:
        # Blanks cannot mark an empty cell, so a short row would shift its columns.
        if any(cells[width:]) or (separator == " " and len(cells) < width):
            raise InputError(
                f"line {line}, {lines[line - 1][:80]!r}, has {len(cells)} cells and the header "
                f"{width}. Name every column, and quote numbers that hold a {separator!r}."
            )
        cells.extend([""] * (width - len(cells)))
    return rows


def _is_footnote(row: Row) -> bool:
    """Whether the row begins with a word and no cell of it begins with a figure."""
    worded = re.match(r"[#*(\s]*[^\W\d]{2}", row.cells[0])
    return bool(worded) and not any(re.match(r"[+-]?[.,]?\d", cell) for cell in row.cells)
