"""Writing columns as CSV and Excel, with text kept as text."""

import itertools
import re
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

Columns = Mapping[str, np.ndarray]

EXCEL_ROWS = 1_048_576
# A spreadsheet runs a formula in a CSV file even in quotes. One that expects another separator
# loses track of the quotes, so a cell can also start within a text.
_FORMULA = re.compile(
    r"""
    (?<![^;|\t\r\n])                # Where a cell can start:
    (?=[\s"]*[-=+@－＝＋＠] | ')    # a formula, or the mark itself, which keeps it reversible.
    | ^(?=[\t\r])
    """,
    re.VERBOSE,
)
# What XML cannot hold or would alter, and text that Excel would take for its escape of those.
_ESCAPED = re.compile(r"[\x00-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")


def write_parquet(path: Path, columns: Columns, metadata: Mapping[bytes, str]) -> None:
    import pyarrow as pa
    from pyarrow import parquet

    arrays = {name: x.tolist() if _is_text(x) else x for name, x in columns.items()}
    with path.open("wb") as file:
        parquet.write_table(pa.table(arrays, metadata=metadata), file)


def as_csv_text(text: str) -> str:
    """With an apostrophe wherever a spreadsheet could find the start of a formula.

    To undo it, drop one apostrophe from the start, and from after each `;`, `|`, tab or line break.
    """
    return _FORMULA.sub("'", text)


def write_csv(path: Path, columns: Columns) -> None:
    """Text and headings are quoted, and marked by `as_csv_text`."""
    import pyarrow as pa
    from pyarrow import csv

    arrays = [[*map(as_csv_text, x.tolist())] if _is_text(x) else x for x in columns.values()]
    with path.open("wb") as file:
        csv.write_csv(pa.table(arrays, names=[*map(as_csv_text, columns)]), file)


def write_workbook(path: Path | BinaryIO, sheets: Mapping[str, Columns]) -> None:
    """A table too long for one sheet goes on in "NAME 2" and so on."""
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.utils import get_column_letter
    from openpyxl.writer.excel import ExcelWriter

    def cell(sheet: Any, value: Any) -> Any:
        if not isinstance(value, str):
            return value
        text = WriteOnlyCell(sheet, _ESCAPED.sub(lambda found: f"_x{ord(found[0]):04X}_", value))
        text.data_type, text.number_format = "s", "@"
        return text

    workbook = Workbook(write_only=True)
    for name, columns in sheets.items():
        count = len(next(iter(columns.values())))
        rows = zip(*columns.values(), strict=True)
        for page, _ in enumerate(range(0, count, EXCEL_ROWS - 1), 1):
            sheet = workbook.create_sheet(name if page == 1 else f"{name} {page}")
            sheet.freeze_panes = "A2"
            for place, (heading, values) in enumerate(columns.items(), 1):
                width = max(len(str(x)) for x in (heading, *values[:100]))
                sheet.column_dimensions[get_column_letter(place)].width = min(width, 100) + 2
            for row in itertools.chain([columns], itertools.islice(rows, EXCEL_ROWS - 1)):
                sheet.append([cell(sheet, value) for value in row])
    # `workbook.save` would leave the file open if it failed.
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        ExcelWriter(workbook, archive).save()


def _is_text(values: np.ndarray) -> bool:
    return values.dtype.kind in "OUT"
