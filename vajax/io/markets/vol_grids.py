"""Grids of implied volatilities, with strikes down and terms across or the reverse."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from vajax.io.markets.quote_tables import (
    ANY_TIME,
    EXPIRY,
    MOST_BARE_YEARS,
    STRIKE,
    TERM,
    VOL,
    Facts,
    ask,
)
from vajax.io.markets.quote_terms import in_years, is_bare
from vajax.io.tables import arrow
from vajax.io.tables.columns import Column, Header, stated_unit
from vajax.io.tables.dates import DATE_LIKE, as_day
from vajax.io.tables.grid import CrossTable, is_grid, read_grid
from vajax.io.tables.layout import Layout, no_header, search
from vajax.io.tables.source import Document
from vajax.models.quotes import VolQuotes
from vajax.numerics.arguments import as_floats, require_unused
from vajax.numerics.errors import InputError
from vajax.numerics.ranges import Range

MONEYNESS = Column(
    ("moneyness", "k/s"), Range(0, 1e6, "a strike over spot", above_lower=True, decimal=True)
)
_STRIKE_WORDS = r"strike|moneyness|\bk\b"
_TERM_WORDS = r"term|expir|maturit|tenor|time|year|month|day|\bt\b"
# Whole numbers beyond this are more often months or days than years.
_MOST_WHOLE_YEARS = 10


def find_quote_grid(document: Document, otherwise: Sequence[Column]) -> Layout:
    """The grid, without any column of remarks. `otherwise` is what a long table would have had."""
    if not document.options.columns and (layout := search(document, _is_quote_grid)):
        return layout._replace(header=_without_remarks(layout.header))
    raise InputError(
        f"{no_header(document, otherwise)} A grid needs only numbers or tenors after its first "
        "heading."
    )


def _without_remarks(header: Header) -> Header:
    cells = list(header.cells)
    while len(cells) > 1 and re.fullmatch(r"(remark|note|comment|source)s?|", cells[-1], re.I):
        cells.pop()
    return header._replace(cells=cells)


def _is_quote_grid(header: Header) -> bool:
    """A grid whose labels may be dates, and which is not a dated row of some other table."""
    cells = (unicodedata.normalize("NFKC", cell) for cell in _without_remarks(header).cells)
    return is_grid(
        header._replace(cells=["1" if re.match(DATE_LIKE, c, re.I) else c for c in cells])
    )


def axis_labels(layout: Layout) -> tuple[arrow.Strings, arrow.Strings]:
    """Down the side, and across the header."""
    return layout.rows.column(0), arrow.strings([cell for cell in layout.header.cells[1:] if cell])


def filled_cells(layout: Layout, grid: CrossTable) -> np.ndarray:
    """Which cells hold a quote, with a warning that counts the others."""
    filled = ~np.isnan(grid.values)
    if not filled.any():
        raise InputError("has a grid with no volatility in it. Add the data.")
    if not filled.all():
        layout.warn(f"{(~filled).sum():,} of {filled.size:,} cells are blank, and are left out.")
    return filled


def strikes_from(moneyness: np.ndarray, spot: float | None) -> np.ndarray:
    """Moneyness lies around 1, so the figures themselves show whether they are in percent."""
    middle = np.median(moneyness)
    # The last is for ratios that unit="percent", meant for the vols, has divided too.
    for scale in (1, 100, 0.01):
        if 0.3 < middle / scale < 3:
            return moneyness / scale * (spot or np.nan)
    raise InputError(f"has a moneyness of {middle:g}. Give strike over spot, as 0.9 or 90%.")


def read_vol_grid(layout: Layout, facts: Facts) -> VolQuotes:
    facts.allow("a grid", "date", "spot", "rows", "moneyness", "time_unit")
    corner, axes = layout.header.cells[0], axis_labels(layout)
    if re.search(r"delta|log|forward|fwd|k ?/ ?f", corner, re.I) or (
        re.search("delta", layout.title, re.I) and facts.moneyness is None
    ):
        raise InputError("is a grid by delta or forward. Give one by strike, or strike over spot.")
    terms_down = _terms_are_down(corner, axes, facts.rows)
    times, levels = axes if terms_down else axes[::-1]
    dated = bool(arrow.matching(times, DATE_LIKE).any())
    relative = _is_relative(layout, levels, facts.moneyness)
    if not relative:
        require_unused("a grid of strikes, without moneyness=True", spot=facts.spot)
    unused = {"time_unit": facts.time_unit} if dated else {"date": facts.date}
    require_unused("a grid of expiry dates" if dated else "a grid of terms", **unused)
    ask(
        ["date=, the day of the quotes"] * (dated and facts.date is None)
        + ["spot=, to turn moneyness into strikes"] * (relative and facts.spot is None)
    )
    time = EXPIRY if dated else TERM._replace(allowed=ANY_TIME)
    level = MONEYNESS if relative else STRIKE
    # The percent sign of "Moneyness (%)" says nothing of the volatilities.
    named = corner if re.search("vol", corner, re.I) or not stated_unit(corner) else ""
    header = layout.header._replace(cells=[named, *layout.header.cells[1:]])
    down, across = (time, level) if terms_down else (level, time)
    grid = read_grid(layout._replace(header=header), down, across, VOL._replace(missing=True))
    if not terms_down:
        grid = CrossTable(grid.across, grid.down, grid.values.T, grid.bare)
    terms = _from_dates(layout, grid.down, facts) if dated else _years(corner, grid, times, facts)
    strikes = strikes_from(grid.across, facts.spot) if relative else grid.across
    rows, columns = np.nonzero(filled_cells(layout, grid))
    return VolQuotes(*map(as_floats, (terms[rows], strikes[columns], grid.values[rows, columns])))


def _terms_are_down(corner: str, axes: tuple[arrow.Strings, ...], rows: str | None) -> bool:
    down, across = (
        bool((~is_bare(labels) | arrow.matching(labels, DATE_LIKE)).any()) for labels in axes
    )
    if down and across:
        raise InputError("has terms on both axes. For swaptions, use read_swaption_quotes.")
    if rows is not None:
        return rows == "terms"
    if down or across:
        return down
    # "Strike \ Term" names the rows first.
    first = re.search(f"({_STRIKE_WORDS})|{_TERM_WORDS}", corner, re.I)
    ask([] if first else ['rows="strikes" or "terms", for what runs down the first column'])
    return bool(first and not first[1])


def _is_relative(layout: Layout, levels: arrow.Strings, moneyness: bool | None) -> bool:
    corner = layout.header.cells[0]
    if moneyness is not None:
        return moneyness
    if arrow.matching(levels, "%").any() or re.search(
        r"moneyness|k ?/ ?s|strike\W*%", corner, re.I
    ):
        return True
    centred = arrow.matching(levels, r"^(1|100)([.,]0*)?$").any()
    doubtful = re.search("moneyness", layout.title, re.I) or (
        centred and not re.search(_STRIKE_WORDS, corner, re.I)
    )
    ask(["moneyness=False for strikes, or True and spot= for strikes over spot"] * bool(doubtful))
    return False


def _years(corner: str, grid: CrossTable, labels: arrow.Strings, facts: Facts) -> np.ndarray:
    stated = re.search("year|month|day", corner, re.I)
    unit = facts.time_unit or (f"{stated[0].lower()}s" if stated else None)
    bare = grid.down[is_bare(labels)]
    if unit is None and bare.max(initial=0) > (
        MOST_BARE_YEARS if (bare % 1).any() else _MOST_WHOLE_YEARS
    ):
        raise InputError(
            f'has terms up to {bare.max():g}, in no stated unit. Give time_unit="years", "months" '
            'or "days"; or if those are the strikes, rows="strikes" or "terms".'
        )
    return in_years(grid.down, labels, unit)


def _from_dates(layout: Layout, expiries: np.ndarray, facts: Facts) -> np.ndarray:
    date = as_day("date", facts.date, layout.options.dayfirst)
    terms = (expiries - date) / np.timedelta64(365, "D")
    for expiry in expiries[~TERM.allowed.contains(terms)]:
        raise InputError(f"a quote of {date} cannot expire on {expiry}. Correct it, or date=.")
    return terms
