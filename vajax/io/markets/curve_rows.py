"""Curves with terms across the header, as the US Treasury and the Bank of England publish them."""

import re
import unicodedata

import numpy as np

from vajax.io.markets.curve_tables import (
    ASK_MEASURE,
    DATE,
    FIGURES,
    HIGHEST_LIKELY_RATE,
    TERM,
    CurvePoints,
    Request,
    caption,
    measures_named,
    require_clear_unit,
    rows_of_day,
    with_unit,
)
from vajax.io.tables import arrow
from vajax.io.tables.columns import Header, Heading, squeezed, stated_unit
from vajax.io.tables.convert import MISSING, Strip, convert_whole
from vajax.io.tables.layout import Layout
from vajax.io.tables.numbers import TENOR
from vajax.io.tables.records import read_columns, require_even_rows, strip_of
from vajax.io.tables.source import Document
from vajax.numerics.errors import InputError

_TERM_LABEL = re.compile(rf"'?\d*[.,]?\d+(e[+-]?\d+)?({TENOR})?", re.IGNORECASE)
_FIGURE = re.compile(r"[+−-]?[\d.,]+(e[+-]?\d+)? ?(%|bps?)?", re.IGNORECASE)
_BANK_SPOT_TITLE = re.compile(r"\bUK (nominal|OIS|(implied )?real) spot curve", re.IGNORECASE)
#: The tenors that the Treasury has never suspended, as it spells them.
_TREASURY_TENORS = {"3mo", "6mo", "1yr", "2yr", "3yr", "5yr", "7yr", "10yr"}


def prefer_spot_sheet(document: Document) -> None:
    """Of the Bank of England's sheets, keep the spot curve that runs to the long end."""
    tops = [" ".join(page.head.get(1, [])) if page.sheet else "" for page in document.pages]
    document.pages = [
        page
        for page, top in zip(document.pages, tops, strict=True)
        if _BANK_SPOT_TITLE.search(top) and "short end" not in top.lower()
    ] or document.pages


def is_wide(header: Header) -> bool:
    terms = [header.cells[i] for i in _term_positions(header)]
    if len(terms) < 2:
        return False
    if header.matches(DATE) or any(hit.position == 0 for hit in header.matches(TERM)):
        return True
    if any(cell[-1].isalpha() for cell in terms):
        return True
    # Two bare numbers are likelier to be a term and its rate.
    return len(terms) > 2 and len(terms) == sum(map(bool, header.cells))


def read_wide(layout: Layout, request: Request) -> CurvePoints:
    """One row, or a row for each date. A term with no figure on the day is left out."""
    request.refuse("country")
    require_even_rows(layout)
    positions = _term_positions(layout.header)
    layout = _chosen_row(layout, positions, request)
    _require_terms_over_figures(layout, positions)
    label = "" if positions[0] == 0 else layout.rows.row(0)[0]
    measure, compounding = _measure(layout, label, request.measure)
    unit = stated_unit(label) or stated_unit(layout.title)
    assumed = bool(compounding and not unit and not layout.options.unit)
    layout = with_unit(layout, "percent" if assumed else unit)
    terms, figures, bare = _read_row(layout, positions, measure)
    place = layout.page.place(layout.rows.lines[0])
    if bare and measure != "discount":
        require_clear_unit(figures, place)
    if assumed and np.abs(figures).max() < HIGHEST_LIKELY_RATE / 100:
        raise InputError(
            f"{place}: the publisher's rates are in percent, but these look like decimals. "
            'Give unit="decimal" or unit="percent".'
        )
    return CurvePoints(terms, figures, measure, compounding)


def _term_positions(header: Header) -> list[int]:
    cells = (unicodedata.normalize("NFKC", cell) for cell in header.cells)
    return [i for i, cell in enumerate(cells) if _TERM_LABEL.fullmatch(cell)]


def _require_terms_over_figures(layout: Layout, positions: list[int]) -> None:
    """A figure under a mistyped term would otherwise drop out of the curve unnoticed."""
    header = layout.header
    labels = {hit.position for column in (DATE, TERM) for hit in header.matches(column)}
    for i, (name, cell) in enumerate(zip(header.cells, layout.rows.row(0), strict=False)):
        row_number = i == 0 and not name
        if i in positions or i in labels or row_number or not _FIGURE.fullmatch(cell):
            continue
        if re.search(rf"\d|^#|^inf|{MISSING}", name, re.IGNORECASE):
            raise InputError(
                f"the heading {name!r} is not a term (column {i + 1}). Give years, or a tenor "
                "such as 6M."
            )
        layout.warn(f"column {name!r} is not a term, and is not used.")


def _chosen_row(layout: Layout, positions: list[int], request: Request) -> Layout:
    # Holidays have a date and no rates, and the Bank's first row is a lone "#VALUE!".
    empty = [arrow.matching(layout.rows.column(i), MISSING) for i in positions]
    layout = layout.keep(~np.all(empty, axis=0))
    if not layout.rows.lines.size:
        raise InputError("has no rates under its terms. Add the data.")
    if layout.rows.lines.size == 1 and request.date is None:
        return layout
    options = layout.options
    if layout.header.matches(DATE):
        days = read_columns(layout, (DATE,)).columns[DATE]
    elif positions[0] > 0:
        strip = strip_of(layout, DATE, Heading(0, layout.header.cells[0], None))
        days = convert_whole([strip], options, layout.page.separator)[0].values
    else:
        request.refuse("date")
        raise InputError(
            "has several rows and no dates. Keep one row under the terms, add a column 'date', "
            "or name the columns 'term' and 'rate'."
        )
    layout = layout.keep(rows_of_day(days, request.date, options.dayfirst))
    if (lines := layout.rows.lines).size > 1:
        places = " and ".join(map(layout.page.place, lines[:2]))
        raise InputError(f"{places} have the same date. Keep one row for each.")
    return layout


def _measure(layout: Layout, label: str, measure: str | None) -> tuple[str, str | None]:
    """What the figures are, and their compounding if the layout is a publisher's."""
    heading = caption(layout)
    named = measures_named(label) or measures_named(heading)
    if named & {"forward", "inflation"} and (
        not named & set(FIGURES) or squeezed(layout.header.cells[0]) == "years"
    ):
        kind = "forward" if "forward" in named else "inflation"
        raise InputError(
            f"holds {kind} rates ({f'{heading} {label}'[:80]!r}), not spot rates. Give a table of "
            "spot rates; in a workbook, choose it with sheet=."
        )
    if _BANK_SPOT_TITLE.search(heading):
        if measure not in (None, "zero"):
            raise InputError(f"holds spot rates, but measure = {measure!r}. Drop it.")
        return "zero", "continuous"
    treasury = _TREASURY_TENORS.issubset(map(squeezed, layout.header.cells))
    if treasury and (measure == "par" or (measure is None and named <= {"par"})):
        return "par", "semiannual"
    if measure is None and len(named) != 1:
        raise InputError(f"does not say what its figures are. {ASK_MEASURE}")
    return measure or named.pop(), None


def _read_row(
    layout: Layout, positions: list[int], measure: str
) -> tuple[np.ndarray, np.ndarray, bool]:
    page, cells = layout.page, layout.rows.row(0)
    labels = [layout.header.cells[i] for i in positions]
    if len(cells) <= positions[-1] and page.separator:
        layout.warn(f"{page.place(layout.rows.lines[0])} stops before {labels[-1]!r}.")
    strips = [
        Strip(TERM, arrow.strings(labels), None, lambda i: page.place(layout.line)),
        Strip(
            FIGURES[measure]._replace(missing=True),
            arrow.strings([cells[i] if i < len(cells) else "" for i in positions]),
            None,
            lambda i: f"{page.place(layout.rows.lines[0])}, column {labels[i]!r}",
        ),
    ]
    terms, figures = convert_whole(strips, layout.options, page.separator)
    order = np.argsort(terms.values, kind="stable")
    if (repeats := np.flatnonzero(np.diff(terms.values[order]) == 0)).size:
        first, second = (labels[i] for i in order[repeats[0] :][:2])
        raise InputError(f"{first!r} and {second!r} are the same term. Keep one.")
    order = order[~np.isnan(figures.values[order])]
    return terms.values[order], figures.values[order], figures.bare
