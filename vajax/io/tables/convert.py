"""Cells of text to checked values, with the cause of every one that is bad."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from vajax.io.tables import arrow, numbers
from vajax.io.tables.columns import Column
from vajax.io.tables.dates import parse_dates
from vajax.io.tables.source import Options
from vajax.io.tables.workbook import UNCALCULATED
from vajax.numerics.errors import InputError
from vajax.numerics.ranges import Range

MISSING = r"^(|\.{1,3}|-{1,2}|–|—|n/?a|n\.a\.|#n/a|nan|nat|null|nd)$"
_ERROR = rf"^(#(value!|ref!|div/0!|name\?|num!|null!|n/a|spill!|calc!)|{UNCALCULATED})$"


class Strip(NamedTuple):
    """The cells of one column, the unit that its heading states, and where each cell is."""

    column: Column
    cells: arrow.Strings
    unit: str | None
    place: Callable[[int], str]

    def quote(self, i: int) -> str:
        return f"{self.place(i)}: {self.cells[int(i)].as_py()[:40]!r}"


class Values(NamedTuple):
    """A strip's values. Those that are `bad` or missing are NaN, NaT or ""."""

    values: np.ndarray
    bad: np.ndarray
    cause: Callable[[int], str]
    #: Whether nothing stated a unit, so that the figures were taken as decimals.
    bare: bool = False


def convert(strips: Sequence[Strip], options: Options, separator: str | None) -> list[Values]:
    """The strips of one table, which share a decimal mark and an order of day and month."""
    figures = {
        i: numbers.split(strip.cells, strip.column.kind)
        for i, strip in enumerate(strips)
        if strip.column.kind not in ("date", "text")
    }
    marked = [(strips[i], each.texts) for i, each in figures.items()]
    mark = _decimal_mark(marked, separator, options.decimal)
    days = iter(parse_dates([s.cells for s in strips if s.column.kind == "date"], options.dayfirst))
    return [
        _numbers(strip, figures[i], mark, options.unit)
        if i in figures
        else (_dates(strip, next(days)) if strip.column.kind == "date" else _texts(strip))
        for i, strip in enumerate(strips)
    ]


def convert_whole(strips: Sequence[Strip], options: Options, separator: str | None) -> list[Values]:
    """As `convert`, but the first bad cell is refused."""
    results = convert(strips, options, separator)
    for strip, result in zip(strips, results, strict=True):
        if result.bad.any():
            raise InputError(f"{strip.quote(i := int(result.bad.argmax()))} {result.cause(i)}")
    return results


def _decimal_mark(
    strips: list[tuple[Strip, arrow.Strings]], separator: str | None, option: str | None
) -> str:
    """The mark that the figures themselves prove, as 0,5 does and 1,500 does not."""
    if option == "." or (option and separator):
        return option
    commas = [np.array(arrow.match_substring(texts, ",")) for _, texts in strips]
    point_is_usual = separator in (",", None)
    if point_is_usual and not option and not any(each.any() for each in commas):
        return "."
    proofs: dict[str, str] = {}
    doubts: dict[str, str] = {}
    for (strip, texts), has_comma in zip(strips, commas, strict=True):
        point, comma = (numbers.is_number(texts, mark) for mark in numbers.DECIMAL_MARKS)
        has_point = np.array(arrow.match_substring(texts, "."))
        for found, mark, cells in (
            (proofs, ".", point & ~comma),
            (proofs, ",", comma & ~point),
            (doubts, ",", point & comma & has_comma),
            (doubts, ".", point & comma & has_point),
        ):
            if cells.any():
                found.setdefault(mark, strip.quote(cells.argmax()))
    # A number that a workbook or frame stores has no thousands separator.
    if separator is None and "." in doubts:
        proofs.setdefault(".", doubts["."])
    if option:
        proofs.setdefault(option, f"decimal = {option!r}")
    if len(proofs) > 1:
        raise InputError(
            f"{proofs[',']} has a decimal comma, but {proofs['.']} has a decimal point. "
            "Use one mark throughout."
        )
    if doubts and not proofs:
        raise InputError(
            f"{next(iter(doubts.values()))} may hold a decimal mark or a thousands separator. "
            'Give decimal="." or decimal=",".'
        )
    return next(iter(proofs), ".")


def _unread(strip: Strip, failed: np.ndarray) -> np.ndarray:
    """The cells that failed, except the missing ones where those are allowed."""
    if strip.column.missing and failed.any():
        return failed & ~arrow.matching(strip.cells, MISSING)
    return failed


def _why_unread(strip: Strip, i: int, kind: str, wanted: str) -> str:
    text = strip.cells[i].as_py()
    if text == UNCALCULATED:
        return "is a formula with no saved result. Open the workbook in a spreadsheet and save it."
    fault = "is a spreadsheet error" if text.startswith("#") else f"is not {kind}"
    return f"{fault if text else 'is empty'}. Give {wanted}, or delete the row."


def _texts(strip: Strip) -> Values:
    # "NA" and "-" may be codes, so only an empty cell is missing.
    coded = strip.cells.dictionary_encode()
    values = np.array(coded.dictionary.to_pylist(), object)[np.array(coded.indices)]
    failed = arrow.matching(strip.cells, f"^$|{_ERROR}")
    values[failed] = ""
    return Values(values, _unread(strip, failed), lambda i: _why_unread(strip, i, "text", "text"))


def _dates(strip: Strip, days: np.ndarray) -> Values:
    wanted = "a date with a year of four digits, such as 2020-01-31"
    bad = _unread(strip, np.isnat(days))
    return Values(days, bad, lambda i: _why_unread(strip, i, "a date", wanted))


def _numbers(strip: Strip, figures: numbers.Numerals, mark: str, option: str | None) -> Values:
    allowed, signed = strip.column.allowed, figures.powers != 0
    unit = (option or strip.unit) if allowed.decimal else None
    if unit and strip.unit and unit != strip.unit:
        raise InputError(f"{strip.place(0)} is in {strip.unit}, but unit = {unit!r}. Drop it.")
    powers = np.where(signed, figures.powers, numbers.UNITS[unit or "decimal"])
    read = numbers.parse(figures.texts, mark, powers)
    if figures.years is not None:
        read = read * figures.years[0] / figures.years[1]
    if not allowed.decimal:
        read[signed] = np.nan
    failed = np.isnan(read)
    signs = np.flatnonzero(signed & ~failed)
    unsigned = ~failed & ~signed & (read != 0) & bool(signs.size and not unit)
    outside = ~failed & ~allowed.contains(read)

    def cause(i: int) -> str:
        if failed[i]:
            return _why_unread(strip, i, "a plain number", allowed.meaning)
        if unsigned[i]:
            return (
                f"has no unit, but {strip.quote(signs[0])} has. Write them alike, or give "
                'unit="percent" or unit="decimal" for the bare figures.'
            )
        return _out_of_range(allowed, float(read[i]), stated=bool(signed[i] or unit))

    bad = _unread(strip, failed) | unsigned | outside
    return Values(np.where(bad, np.nan, read), bad, cause, not unit and not signs.size)


def _out_of_range(allowed: Range, value: float, stated: bool) -> str:
    message = f"is not valid: give {allowed.limits}."
    units = numbers.UNITS.items()
    fitting = [f'"{name}"' for name, power in units if allowed.contains(value * 10**power)]
    if allowed.decimal and fitting and not stated:
        message += f" If the column is not in decimals, give unit={' or '.join(fitting)}."
    return message
