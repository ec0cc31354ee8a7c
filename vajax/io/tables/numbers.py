"""Numbers and tenors as people and spreadsheets write them, a column at a time."""

import contextlib
import re
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from vajax.io.tables import arrow

#: The power of ten that turns a figure in each unit into a decimal.
UNITS = {"decimal": 0, "percent": -2, "per-mille": -3, "basis-points": -4}
DECIMAL_MARKS = (".", ",")

_SIGNS = {"%": "percent", "‰": "per-mille", "bps?": "basis-points"}
#: Each period's spellings, and its length in years as a fraction.
_PERIODS = {
    "d|days?": (1, 365),
    "w|wks?|weeks?": (7, 365),
    "m|mos?|mths?|months?": (1, 12),
    "y|yrs?|years?": (1, 1),
}
TENOR = rf"[ -]?({'|'.join(_PERIODS)})"


class Numerals(NamedTuple):
    """Cells without their signs, and what each sign said."""

    texts: arrow.Strings
    #: The power of ten that a sign such as % states; 0 where there is none.
    powers: np.ndarray
    #: The numerator and denominator that turn each tenor into years.
    years: np.ndarray | None = None


def split(cells: arrow.Strings, kind: str) -> Numerals:
    powers = np.zeros(len(cells), int)
    if _plain(cells) is not None:
        return Numerals(cells, powers)
    if not arrow.all(arrow.string_is_ascii(cells)).as_py():
        cells = arrow.replace_substring(arrow.utf8_normalize(cells, "NFKC"), "−", "-")
    # Spreadsheets put an apostrophe before a figure to keep it as text.
    cells = arrow.utf8_ltrim(cells, "'")
    if kind == "age":
        return Numerals(arrow.replace_substring_regex(cells, r"(\d) ?\+$", r"\1"), powers)
    if kind == "tenor":
        years = np.ones((2, len(cells)))
        for spelling, fraction in _PERIODS.items():
            years[:, arrow.matching(cells, rf"\d[ -]?({spelling})$")] = np.array(fraction)[:, None]
        return Numerals(
            arrow.replace_substring_regex(cells, rf"(?i)(\d){TENOR}$", r"\1"), powers, years
        )
    if arrow.matching(cells, ending := rf" *({'|'.join(_SIGNS)})$").any():
        for sign, unit in _SIGNS.items():
            powers[arrow.matching(cells, f"{sign}$")] = UNITS[unit]
        cells = arrow.replace_substring_regex(cells, f"(?i){ending}", "")
    return Numerals(cells, powers)


def is_number(texts: arrow.Strings, mark: str) -> np.ndarray:
    """Which figures are numbers when `mark` is the decimal mark."""
    gaps, point = (re.escape(gap) for gap in _gaps(mark)), re.escape(mark)
    grouped = "|".join(rf"[1-9]\d{{0,2}}({gap}\d{{3}})+({point}\d*)?" for gap in gaps)
    plain = rf"(\d+{point}?\d*|{point}\d+)(e[+-]?\d{{1,3}})?"
    return arrow.matching(texts, rf"^[+-]?({plain}|{grouped})$")


def parse(texts: arrow.Strings, mark: str, powers: np.ndarray) -> np.ndarray:
    """The figures times ten to these powers, or NaN.

    They are scaled before rounding, so that 2.68% and 0.0268 are the same float.
    """
    if mark == "." and not powers.any() and (values := _plain(texts)) is not None:
        return values
    values, valid = np.full(len(texts), np.nan), is_number(texts, mark)
    texts, powers = texts.filter(valid), powers[valid]
    for gap in _gaps(mark):
        texts = arrow.replace_substring(texts, gap, "")
    texts = arrow.utf8_ltrim(arrow.replace_substring(texts, mark, "."), "+")
    if powers.any() and arrow.matching(texts, "e").any():
        pairs = zip(texts.to_pylist(), powers.tolist(), strict=True)
        texts = arrow.strings([str(Decimal(text).scaleb(power)) for text, power in pairs])
    elif powers.any():
        texts = arrow.binary_join_element_wise(texts, arrow.array(powers).cast("string"), "e")
    values[valid] = np.array(texts.cast("float64"))
    return values


def _gaps(mark: str) -> str:
    return ("," if mark == "." else ".") + " '’"


def _plain(texts: arrow.Strings) -> np.ndarray | None:
    """The numbers, if every cell is one as a program would write it."""
    with contextlib.suppress(arrow.ArrowInvalid):
        # Failing is slow, so a few cells are tried first.
        texts[:50].cast("float64")
        values = np.array(texts.cast("float64"))
        return values if np.isfinite(values).all() else None
    return None
