"""Finding the sheet, the header and the rows of a table."""

import dataclasses
import re
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from vajax.io.tables.cells import Cells, Page
from vajax.io.tables.columns import Column, Header
from vajax.io.tables.source import Document, Options
from vajax.numerics.errors import InputError


class Layout(NamedTuple):
    """A header and the rows under it, still as text. `title` is whatever stands above it."""

    #: What messages call the source.
    name: str
    options: Options
    page: Page
    line: int
    header: Header
    title: str
    rows: Cells
    #: By line, why a row's cells cannot be matched with the header's.
    ragged: dict[int, str]

    def keep(self, rows: np.ndarray) -> "Layout":
        return self._replace(rows=self.rows.keep(rows))

    def with_options(self, **changes: Any) -> "Layout":
        return self._replace(options=dataclasses.replace(self.options, **changes))

    def warn(self, message: str) -> None:
        warnings.warn(f"{self.name}: {message}", stacklevel=4)


def find_layout(document: Document, columns: Sequence[Column]) -> Layout:
    """The table under the first line that names every required column."""
    required = [column for column in columns if column.required]
    if found := search(document, lambda header: all(map(header.matches, required))):
        return found
    raise no_header(document, required)


def search(document: Document, accepts: Callable[[Header], object]) -> Layout | None:
    """The table under the first header that a reader accepts."""
    found = locate(document, accepts)
    return _layout(document, *found) if found else None


def locate(document: Document, accepts: Callable[[Header], object]) -> tuple[Page, int] | None:
    """The page and line of the first header that a reader accepts."""
    found = []
    for page in document.pages:
        lines = (n for n, cells in page.head.items() if any(cells))
        line = next((n for n in lines if accepts(_header(document, page, n))), None)
        if line is not None:
            found.append((page, line))
    if len(sheets := [page.sheet for page, _ in found if page.sheet]) > 1:
        raise InputError(
            f"has such a table on {len(sheets)} sheets ({', '.join(sheets)}). "
            f'Choose one, as in sheet="{sheets[0]}".'
        )
    return min(found, key=lambda each: each[1], default=None)


def no_header(document: Document, required: Sequence[Column]) -> InputError:
    """Names what the likeliest header lacks."""
    tries = [
        ([c for c in required if not _header(document, page, line).matches(c)], page, line)
        for page in document.pages
        for line, cells in page.head.items()
        if any(cells)
    ]
    if not tries:
        return InputError("is empty, or begins with too many empty rows. Check the path.")
    missing, page, line = min(tries, key=lambda each: len(each[0]))
    renamed, missing = document.options.columns or {}, missing or list(required)
    wanted = " and ".join(
        repr(renamed[usual])
        if usual in renamed
        else repr(usual) + (f" (or {', '.join(others[:6])})" if others else "")
        for usual, *others in (column.headings for column in missing)
    )
    sheet = f" of sheet {page.sheet!r}" if page.sheet else ""
    return InputError(
        f"no line names the columns needed. {page.place(line).capitalize()}{sheet} reads "
        f"{_shown(page, page.head[line])}: give it, or a header above it, the names {wanted}, or "
        f"say which is which, as in columns={{{missing[0].headings[0]!r}: 'its heading'}}."
    )


def _header(document: Document, page: Page, line: int) -> Header:
    above = next((row for n in (1, 2) if any(row := page.head.get(line - n, []))), [])
    below = next((row for n in (1, 2) if any(row := page.head.get(line + n, []))), [])
    return Header(page.head[line], above, below, document.options.columns or {})


def _shown(page: Page, cells: list[str]) -> str:
    return repr((page.separator or ",").join(cells)[:80])


def _layout(document: Document, page: Page, line: int) -> Layout:
    header, rows = _header(document, page, line), page.below(line)
    rows = rows.keep(rows.filled())
    title = " ".join(cell for n, cells in page.head.items() if n < line for cell in cells if cell)
    layout = Layout(document.name, document.options, page, line, header, title, rows, {})
    count = len(rows.lines)
    while count and _is_footnote(cells := rows.row(count - 1)):
        count -= 1
        place = page.place(rows.lines[count])
        layout.warn(f"{place}, {_shown(page, cells)}, is taken as a footnote.")
    if not count:
        raise InputError(f"has no rows under the header ({page.place(line)}). Add the data.")
    rows = rows.keep(slice(count))
    return layout._replace(rows=rows, ragged=_ragged(page, header, rows) if page.separator else {})


def _ragged(page: Page, header: Header, rows: Cells) -> dict[int, str]:
    width = max(position for position, cell in enumerate(header.cells, start=1) if cell)
    wrong = rows.filled(width)
    # Blanks cannot mark an empty cell, so a short row would shift its columns.
    if page.separator == " ":
        wrong |= rows.counts < width
    return {
        int(rows.lines[i]): f"{_shown(page, rows.row(i))} has {rows.counts[i]} cells and the "
        f"header {width}. Name every column, and quote numbers that hold a {page.separator!r}."
        for i in np.flatnonzero(wrong).tolist()
    }


def _is_footnote(cells: list[str]) -> bool:
    """Whether the row begins with a word or a code fence, and no cell of it with a figure."""
    worded = re.match(r"[#*(\s]*[^\W\d]{2}|```$", cells[0])
    return bool(worded) and not any(re.match(r"[+-]?[.,]?\d", cell) for cell in cells)
