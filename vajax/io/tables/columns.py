"""The columns that a reader wants, and finding them in a header."""

import functools
import re
import unicodedata
from collections.abc import Mapping
from typing import Literal, NamedTuple

import numpy as np

from vajax.numerics.errors import InputError
from vajax.numerics.ranges import Range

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
    allowed: Range = Range(-np.finfo(float).max, np.inf, "a number")
    required: bool = True
    #: A tenor is years, or 6M and the like. An age may be an open group, as 110+ is.
    kind: Literal["number", "tenor", "age", "date", "text"] = "number"
    #: Whether a cell may be empty or marked as missing, giving NaN, NaT or "".
    missing: bool = False
    #: Where a heading repeats, names of the cell that starts its group, in the header or above.
    group: tuple[str, ...] = ()


class Heading(NamedTuple):
    """Where a column is, what the file calls it, and the unit that the name states."""

    position: int
    text: str
    unit: str | None


class Header(NamedTuple):
    """A row that may be the header, its neighbours, and the user's names for columns."""

    cells: list[str]
    above: list[str]
    below: list[str]
    renamed: Mapping[str, str]

    def matches(self, column: Column) -> list[Heading]:
        if (own := self.renamed.get(column.headings[0])) is not None:
            hits = [Heading(i, own, stated_unit(own)) for i in self._named(own)]
        else:
            known = _spellings(column)
            hits = [
                Heading(i, cell, known[squeezed(cell)])
                for i, cell in enumerate(self.cells)
                if squeezed(cell) in known and cell not in self.renamed.values()
            ]
        return self._in_group(hits, column.group) if column.group else hits

    def find(self, column: Column) -> Heading | None:
        hits = self.matches(column)
        if len(hits) > 1:
            names = " and ".join(f"{hit.text!r} (column {hit.position + 1})" for hit in hits)
            raise InputError(
                f"{names} name the same thing. Rename all but one, or choose with "
                f"columns={{{column.headings[0]!r}: {hits[0].text!r}}}."
            )
        return hits[0] if hits else None

    def _named(self, name: str) -> list[int]:
        exact = [i for i, cell in enumerate(self.cells) if cell == name]
        return exact or [i for i, c in enumerate(self.cells) if c and squeezed(c) == squeezed(name)]

    def _in_group(self, hits: list[Heading], group: tuple[str, ...]) -> list[Heading]:
        names = set(map(squeezed, group))
        for start, cell in enumerate(self.above):
            if squeezed(cell) in names:
                labels = [i for i, label in enumerate(self.above) if label]
                # Labels centred over their groups do not show where a group starts.
                if hits and hits[0].position < labels[0]:
                    return []
                end = next((i for i in labels if i > start), len(self.cells))
                return [hit for hit in hits if start <= hit.position < end]
        start = next((i for i, c in enumerate(self.cells) if squeezed(c) in names), len(self.cells))
        return [hit for hit in hits if hit.position > start][:1]


@functools.lru_cache(maxsize=4096)
def squeezed(name: str) -> str:
    """A name without its case, blanks and punctuation."""
    return re.sub(r"[^\w%‰]|_", "", unicodedata.normalize("NFKC", name).casefold())


def stated_unit(text: str) -> str | None:
    """The unit that a heading or title of no fixed form states."""
    found = re.search(r"(?<![\d ]) *(%|‰|\b(per ?(cent|mille|1[ ,.]?000)|pct|bps?)\b)", text, re.I)
    return _UNIT_WORDS[squeezed(found[1])] if found else None


@functools.lru_cache(maxsize=256)
def _spellings(column: Column) -> dict[str, str | None]:
    # Only known units may follow a name: "Expiry (days)" must not pass for years.
    units: dict[str, str | None] = {"": None}
    if column.allowed.decimal:
        units |= _UNIT_WORDS
    elif "years" in column.allowed.meaning:
        units |= dict.fromkeys(("y", "yrs", "years"))
    spellings = {
        squeezed(name) + link + word: unit
        for name in column.headings
        for word, unit in units.items()
        for link in (("", "in") if word else ("",))
    }
    if column.allowed.decimal:
        spellings |= {f"1000{squeezed(name)}": "per-mille" for name in column.headings}
    return spellings
