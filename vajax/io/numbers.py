"""Numbers as people and spreadsheets write them."""

import re
import unicodedata
from decimal import Decimal

#: The power of ten that turns a figure in each unit into a decimal.
UNITS = {"decimal": 0, "percent": -2, "per-mille": -3, "basis-points": -4}
DECIMAL_MARKS = (".", ",")

_SIGNS = {"%": "percent", "‰": "per-mille"}
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d{1,3})?", re.ASCII | re.IGNORECASE)
_GROUPED = r"[+-]?[1-9]\d{0,2}(?P<gap>[%s '’])\d{3}((?P=gap)\d{3})*(?=[%s]|$)"


def split_unit(cell: str) -> tuple[str, str | None]:
    """The figure in a cell, and the unit that a sign after it states."""
    cell = unicodedata.normalize("NFKC", cell).replace("−", "-").strip()
    if cell[-1:] in _SIGNS:
        return cell[:-1].strip(), _SIGNS[cell[-1]]
    return cell, None


def parse(figure: str, mark: str) -> Decimal | None:
    """The number that `figure` is when `mark` is the decimal mark, or None if it is not one."""
    other = "," if mark == "." else "."
    if grouped := re.match(_GROUPED % (other, mark), figure):
        figure = grouped[0].replace(grouped["gap"], "") + figure[grouped.end() :]
    if other in figure:
        return None
    figure = figure.replace(mark, ".")
    return Decimal(figure) if _PLAIN.fullmatch(figure) else None


def in_decimals(number: Decimal, unit: str) -> float:
    """Scaled before rounding, so that 2.68% and 0.0268 are the same float."""
    return float(number.scaleb(UNITS[unit]))
