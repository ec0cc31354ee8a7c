"""Excel workbooks as pages, one for each sheet."""

import functools
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from decimal import Decimal
from typing import Any

from vajax.io.tables.cells import LARGEST_UNPACKED, MOST_TITLE_LINES, Cells, Page, gather
from vajax.io.tables.text import damage, require_size
from vajax.numerics.errors import InputError

#: Stands for a formula whose result the workbook does not hold.
UNCALCULATED = "#UNCALCULATED"
_KIND = "an .xlsx workbook"


def workbook_pages(data: bytes, sheet: str | None) -> list[Page]:
    """The named sheet, or else every sheet that is not hidden."""
    with damage(_KIND):
        _require_plain_archive(data)
        values = _open(data, data_only=True)
        formulas = functools.cache(lambda: _open(data, data_only=False))
        names = [each.title for each in values.worksheets]
        if sheet is None:
            chosen = [name for name in names if values[name].sheet_state == "visible"]
        else:
            chosen = [name for name in names if name.strip().lower() == sheet.strip().lower()]
        if not chosen:
            raise InputError(f"has no sheet {sheet!r}. Give sheet= one of {names}.")
        return [_page(values[name], formulas) for name in chosen]


def _require_plain_archive(data: bytes) -> None:
    # zipfile unpacks no more than the size that a member declares.
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        size = sum(member.file_size for member in archive.infolist())
        require_size(size, LARGEST_UNPACKED, "when unpacked is")
        for member in archive.infolist():
            with archive.open(member) as part:
                if b"<!ENTITY" in part.read(4096):
                    raise InputError("declares XML entities. Save it again from a spreadsheet.")


def _open(data: bytes, data_only: bool) -> Any:
    import openpyxl

    with warnings.catch_warnings():
        # They are about styles and extensions, which change no value.
        warnings.simplefilter("ignore")
        return openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=data_only)


def _page(sheet: Any, formulas: Callable[[], Any]) -> Page:
    def below(line: int) -> Cells:
        with damage(_KIND):
            rows = itertools.islice(_rows(sheet, formulas), line, None)
            return gather((number, cells[margin:]) for number, cells in rows)

    head = dict(itertools.islice(_rows(sheet, formulas), MOST_TITLE_LINES))
    # Empty columns are often left as a margin.
    margin = min((i for cells in head.values() for i, cell in enumerate(cells) if cell), default=0)
    return Page({line: cells[margin:] for line, cells in head.items()}, below, sheet=sheet.title)


def _every_row(sheet: Any) -> Iterator[Any]:
    # Some programs state a sheet's extent wrongly, and rows beyond it would be lost.
    sheet.reset_dimensions()
    return sheet.iter_rows()


def _rows(sheet: Any, formulas: Callable[[], Any]) -> Iterator[tuple[int, list[str]]]:
    written = None
    for line, row in enumerate(_every_row(sheet), start=1):
        texts = [_text(cell) for cell in row]
        # A formula never calculated looks like a blank cell, until the sheet is read again.
        blanks = [
            i
            for i, cell in enumerate(row)
            if not texts[i] and cell.data_type == "n" and hasattr(cell, "row")
        ]
        if blanks:
            written = written or enumerate(_every_row(formulas()[sheet.title]), start=1)
            twin = next(cells for number, cells in written if number == line)
            for i in blanks:
                texts[i] = UNCALCULATED if twin[i].data_type == "f" else ""
        yield line, texts


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if type(value) in (int, float) and "%" in (style := cell.number_format):
        # A quoted or escaped sign is only shown; a bare one also multiplies by 100.
        scaled = "%" in re.sub(r'"[^"]*"|[\\_*].', "", style)
        if scaled or "%" in re.sub(r"[_*].", "", style):
            return f"{Decimal(repr(value)).scaleb(2 * scaled):f}%"
    return str(value).strip()
