"""The one form that every source takes: pages of rows of text."""

import itertools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from vajax.io.tables import arrow
from vajax.numerics.errors import InputError

LARGEST_TABLE = 512 * 2**20
LARGEST_UNPACKED = 1024 * 2**20
MOST_CELLS = 100_000_000
MOST_ROWS = 5_000_000
MOST_COLUMNS = 16_384
MOST_TITLE_LINES = 200


class Cells(NamedTuple):
    """Row i is `texts[starts[i]:][:counts[i]]`, and comes from line `lines[i]`."""

    texts: arrow.Strings
    starts: np.ndarray
    counts: np.ndarray
    lines: np.ndarray

    def row(self, i: int) -> list[str]:
        return self.texts.slice(self.starts[i], self.counts[i]).to_pylist()

    def column(self, position: int) -> arrow.Strings:
        places = arrow.array(self.starts + position, mask=self.counts <= position)
        return self.texts.take(places).fill_null("")

    def keep(self, rows: np.ndarray | slice) -> "Cells":
        return Cells(self.texts, self.starts[rows], self.counts[rows], self.lines[rows])

    def filled(self, first: int = 0) -> np.ndarray:
        """Which rows have any text from this position on."""
        before = np.zeros(len(self.texts) + 1, np.int32)
        np.cumsum(arrow.lengths(self.texts) > 0, out=before[1:])
        ends = self.starts + self.counts
        return before[ends] > before[np.minimum(self.starts + first, ends)]


class Page(NamedTuple):
    """A sheet, a data frame, or a text as one separator would split it."""

    #: The first rows, by line, among which the header is sought.
    head: dict[int, list[str]]
    #: The rows after a given line.
    below: Callable[[int], Cells]
    #: None where cells are stored apart, and numbers were written by a program.
    separator: str | None = None
    sheet: str | None = None

    def place(self, line: int) -> str:
        word = "line" if self.separator else "row"
        return f"{word} {line}" if line else "the header"


def require_shape(rows: int, columns: int, cells: int) -> None:
    for count, most, what in (
        (rows, MOST_ROWS, "rows"),
        (columns, MOST_COLUMNS, "columns"),
        (cells, MOST_CELLS, "cells"),
    ):
        if count > most:
            raise InputError(f"has more than {most:,} {what}. Split it, or keep those needed.")


def gather(rows: Iterable[tuple[int, list[str]]]) -> Cells:
    """Numbered rows, packed a batch at a time because Python's strings are ten times larger."""
    rows, batches, size = iter(rows), [arrow.strings([])], 0
    counts: list[int] = []
    lines: list[int] = []
    while batch := list(itertools.islice(rows, 500)):
        lines += [line for line, _ in batch]
        counts += [len(cells) for _, cells in batch]
        texts = arrow.strings(list(itertools.chain.from_iterable(cells for _, cells in batch)))
        batches.append(arrow.utf8_trim_whitespace(texts))
        size += len(texts)
        require_shape(len(lines), max(counts[-len(batch) :]), size)
        if len(batches) % 256 == 0 and sum(b.nbytes for b in batches) > LARGEST_UNPACKED:
            raise InputError("holds more than 1 GiB of text. Keep only the rows needed.")
    widths = np.array(counts, int)
    starts = np.cumsum(widths) - widths
    return Cells(arrow.concat_arrays(batches), starts, widths, np.array(lines, int))
