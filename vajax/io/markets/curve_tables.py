"""What every layout of a curve has in common."""

import re
from typing import NamedTuple

import numpy as np

from vajax.io.tables.columns import Column
from vajax.io.tables.dates import as_day
from vajax.io.tables.layout import Layout
from vajax.numerics.errors import InputError
from vajax.numerics.ranges import RATE, YEARS, Range

TERM = Column(("term", "maturity", "expiry", "tenor", "time", "years", "t"), YEARS, kind="tenor")
DATE = Column(("date", "curve date", "valuation date", "observation date", "as of"), kind="date")
#: The column of each measure.
FIGURES = {
    "zero": Column(("rate", "zero rate", "zero", "zc rate", "spot rate", "spot", "yield"), RATE),
    "par": Column(("par yield", "par rate", "par", "swap rate", "par swap rate"), RATE),
    "discount": Column(
        ("discount factor", "discount factors", "df"),
        Range(0, 5, "a discount factor", above_lower=True, decimal=True),
    ),
}
_WORDS = {
    "zero": r"zero|spot|zc",
    "par": r"par|swaps?|cmt|constant maturity|to maturity",
    "discount": r"discount factors?|df",
    "forward": r"(?<!ultimate )(forwards?|fwds?)",
    "inflation": r"inflation",
}
ASK_MEASURE = 'Give measure="zero", "par" or "discount".'
# Bare figures above this are likelier to be a low curve in percent than a high one in decimals.
HIGHEST_LIKELY_RATE = 0.25


class Request(NamedTuple):
    """The options that pick a curve from a table and say what its figures are."""

    date: object
    country: str | None
    measure: str | None

    def refuse(self, *names: str) -> None:
        for name in names:
            if (value := getattr(self, name)) is not None:
                raise InputError(f"has no {name} to choose by, but {name} = {value!r}. Drop it.")


class CurvePoints(NamedTuple):
    """One curve's figures, at increasing terms."""

    terms: np.ndarray
    figures: np.ndarray
    measure: str
    #: The publisher's, if the layout shows whose it is.
    compounding: str | None = None


def measures_named(text: str) -> set[str]:
    """The kinds of figure that a title or label mentions."""
    words = re.sub(r"[\W_]+", " ", text)
    return {kind for kind, word in _WORDS.items() if re.search(rf"(?i)\b({word})\b", words)}


def caption(layout: Layout) -> str:
    return f"{layout.title} {layout.page.sheet or ''}".strip()


def with_unit(layout: Layout, unit: str | None) -> Layout:
    """The layout, with a unit for bare figures unless the user gave one."""
    return layout.with_options(unit=layout.options.unit or unit)


def require_clear_unit(rates: np.ndarray, place: str) -> None:
    if rates.max() > HIGHEST_LIKELY_RATE:
        raise InputError(
            f"{place}: a rate of {rates.max():g} may be in percent or a decimal. "
            'Give unit="percent" or unit="decimal".'
        )


def rows_of_day(days: np.ndarray, date: object, dayfirst: bool | None) -> np.ndarray:
    """Which rows are of the day asked for. The latest is never assumed."""
    held = np.unique(days)
    if date is None:
        if held.size > 1:
            raise InputError(
                f"has curves for {held.size} dates, from {held[0]} to {held[-1]}. "
                f'Choose one, as in date="{held[-1]}".'
            )
        return days == held[0]
    if (day := as_day("date", date, dayfirst)) not in held:
        nearest = held[max(int(np.searchsorted(held, day)) - 1, 0) :][: 1 + (day > held[0])]
        choices = " or ".join(f'date="{each}"' for each in nearest)
        raise InputError(f"has no rates for {day}. Give the nearest: {choices}.")
    return days == day
