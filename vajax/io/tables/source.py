"""Opening whatever a reader is given, by what it holds and not by its name."""

import dataclasses
import functools
import os
import sys
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

from vajax.io.tables.cells import LARGEST_TABLE, Page
from vajax.io.tables.delimited import text_pages
from vajax.io.tables.frames import frame_page, parquet_page
from vajax.io.tables.numbers import DECIMAL_MARKS, UNITS
from vajax.io.tables.text import as_text, read_bytes
from vajax.io.tables.workbook import workbook_pages
from vajax.numerics.arguments import require_choice, require_choice_if_given, require_type
from vajax.numerics.errors import InputError


class DataFrame(Protocol):
    """A pandas DataFrame or Series, named without importing pandas."""

    def to_numpy(self) -> Any: ...


Source = str | os.PathLike[str] | DataFrame


@dataclasses.dataclass(frozen=True)
class Options:
    """What the user says where a table leaves it open."""

    sheet: str | None = None
    #: From a column's usual name to its heading in this table.
    columns: Mapping[str, str] | None = None
    unit: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None

    def __post_init__(self) -> None:
        require_type("sheet", self.sheet, str | None, '"Sheet1"')
        require_type("dayfirst", self.dayfirst, bool | None, "True")
        require_type("columns", self.columns, Mapping | None, '{"age": "Alter"}')
        for name, heading in (self.columns or {}).items():
            require_type("a key of columns", name, str, '"age"')
            require_type(f"columns[{name!r}]", heading, str, '"Alter"')
        require_choice_if_given("unit", self.unit, UNITS)
        if self.decimal not in (None, *DECIMAL_MARKS):
            raise InputError(f'decimal = {self.decimal!r} is not valid: give "." or ",".')

    def allow_columns(self, names: Sequence[str]) -> None:
        for name in self.columns or {}:
            require_choice("a key of columns", name, names)


def name_of(source: object) -> str:
    """What messages call a source."""
    if isinstance(source, str | os.PathLike):
        return str(source)
    return f"SOA table {source}" if type(source) is int else type(source).__name__


class Document:
    """A source, opened: its `pages`, and its `text` if it is a text file."""

    def __init__(self, source: Source, options: Options) -> None:
        self.name, self.options, self.text = name_of(source), options, ""
        self._pages: list[Page] = []
        pandas = sys.modules.get("pandas")
        if pandas and isinstance(source, pandas.DataFrame | pandas.Series):
            self._pages = [frame_page(source)]
        else:
            require_type("source", source, str | os.PathLike, '"table.csv" or a DataFrame')
            self._open(read_bytes(source, LARGEST_TABLE))  # type: ignore[arg-type]
        if options.sheet is not None and not (self._pages and self._pages[0].sheet):
            raise InputError(f"sheet = {options.sheet!r} is for workbooks only. Drop the option.")

    def _open(self, data: bytes) -> None:
        if data.startswith(b"\xd0\xcf\x11\xe0"):
            raise InputError(
                "is an old .xls workbook, or has a password. Save it as .xlsx or CSV, with none."
            )
        if data.startswith(b"PK\x03\x04"):
            self._pages = workbook_pages(data, self.options.sheet)
        elif data.startswith(b"PAR1") and b"\0" in data:
            self._pages = [parquet_page(data)]
        else:
            self.text = as_text(data)

    @functools.cached_property
    def pages(self) -> list[Page]:
        return self._pages or text_pages(self.text)
