"""Opening whatever a reader is given, by what it holds and not by its name."""

import functools
import os
import sys
from typing import Any, Protocol

from vajax.checks.arguments import require_type
from vajax.checks.errors import InputError, brief
from vajax.io.tables.cells import LARGEST_TABLE, MOST_TITLE_LINES, Page, Sheet, sheet_page
from vajax.io.tables.delimited import text_pages
from vajax.io.tables.frames import frame_sheet, parquet_sheet
from vajax.io.tables.options import Options
from vajax.io.tables.packed import ZIP, unpacked
from vajax.io.tables.reading import current
from vajax.io.tables.text import as_text, is_unicode, read_bytes
from vajax.io.tables.workbooks.book import OLD_EXCEL, Workbook


class DataFrame(Protocol):
    """A pandas DataFrame or Series, named without importing pandas."""

    def to_numpy(self) -> Any: ...


Source = str | os.PathLike[str] | DataFrame


class Document:
    """A source, opened: its `pages`, and its `text` if it is a text file."""

    def __init__(self, source: Source, options: Options) -> None:
        self.source, self.options = source, options
        self._data, self._content, self._sheet = _opened(source, options.sheet)
        self.text = self._content if isinstance(self._content, str) else ""
        self.sheets = self._content.names if isinstance(self._content, Workbook) else []
        if self._sheet is not None and not self.sheets:
            raise InputError(
                f"sheet = {brief(options.sheet)} is for workbooks only. Drop the option."
            )

    def has_guessed_letters(self) -> bool:
        return bool(self.text) and not is_unicode(self._data)

    @functools.cached_property
    def pages(self) -> list[Page]:
        content, (top, last, left, right) = self._content, self.options.region
        first = top
        if lines := self.options.header_lines:
            first = min(max(top, lines[0] - MOST_TITLE_LINES // 2), lines[0])
        if isinstance(content, str):
            opened = current().opened
            if (content, first, last) not in opened:
                opened[content, first, last] = text_pages(content, first, last)
            pages = opened[content, first, last]
        elif isinstance(content, Sheet):
            pages = [sheet_page(None, content, first, last)]
        else:
            names = content.chosen(self._sheet)
            pages = [sheet_page(name, content.sheet(name), first, last) for name in names]
        return [page.cropped(top, left, right) for page in pages]


def _opened(source: Source, sheet: str | None) -> tuple[bytes, str | Sheet | Workbook, str | None]:
    """The bytes, their content, and any sheet still to be chosen. A reader's tries share them."""
    pandas, opened = sys.modules.get("pandas"), current().opened
    if pandas and isinstance(source, pandas.DataFrame | pandas.Series):
        if id(source) not in opened:
            opened[id(source)] = frame_sheet(source)
        return b"", opened[id(source)], sheet
    require_type("source", source, str | os.PathLike, '"table.csv" or a DataFrame')
    if (path := os.fspath(source)) not in opened:  # type: ignore[arg-type]
        opened[path] = read_bytes(path, LARGEST_TABLE)
    data, sheet = unpacked(opened[path], sheet)
    if data not in opened:
        opened[data] = _content(data)
    return data, opened[data], sheet


def _content(data: bytes) -> str | Sheet | Workbook:
    if data.startswith((OLD_EXCEL, ZIP)):
        return Workbook(data)
    return parquet_sheet(data) if data.startswith(b"PAR1") and b"\0" in data else as_text(data)
