"""Delimited text as pages, one for each separator that it might have."""

import csv
import functools
from collections.abc import Iterator

from vajax.io.tables.cells import MOST_TITLE_LINES, Cells, Page, gather, require_shape
from vajax.numerics.errors import InputError

_SEPARATORS = (",", ";", "\t", "|", " ")
_LONGEST_LINE = 2**20


def text_pages(text: str) -> list[Page]:
    require_shape(text.count("\n"), 0, max(map(text.count, _SEPARATORS[:-1])))
    # Text copied from a web page has blanks that do not break.
    lines = text.replace("\xa0", " ").split("\n")
    if max(map(len, lines)) > _LONGEST_LINE:
        raise InputError("has a line of more than a million characters. Give a row on each line.")
    head = list(enumerate(lines[:MOST_TITLE_LINES], start=1))
    return [
        Page(
            {number: _split(line, separator) for number, line in head},
            functools.partial(_below, lines, separator),
            separator,
        )
        for separator in _SEPARATORS
    ]


def _split(line: str, separator: str) -> list[str]:
    try:
        cells = next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [cell.strip() for cell in cells]


def _below(lines: list[str], separator: str, header_line: int) -> Cells:
    return gather(_records(lines, separator, header_line))


def _records(lines: list[str], separator: str, header_line: int) -> Iterator[tuple[int, list[str]]]:
    body = (f"{line.strip(' ')}\n" for line in lines[header_line:])
    reader = csv.reader(body, delimiter=separator, skipinitialspace=True, strict=True)
    line = header_line + 1
    try:
        for cells in reader:
            yield line, cells
            line = header_line + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"line {line} cannot be split ({error}). Check its quotes.") from None
