"""Curves with terms down the side."""

import numpy as np

from vajax.io.markets.curve_tables import (
    ASK_MEASURE,
    DATE,
    FIGURES,
    TERM,
    CurvePoints,
    Request,
    caption,
    measures_named,
    require_clear_unit,
    rows_of_day,
    with_unit,
)
from vajax.io.tables.columns import Column, Header, stated_unit
from vajax.io.tables.layout import Layout
from vajax.io.tables.records import read_columns
from vajax.numerics.errors import InputError


def is_long(header: Header) -> bool:
    return bool(header.matches(TERM)) and any(map(header.matches, FIGURES.values()))


def read_long(layout: Layout, request: Request) -> CurvePoints:
    """A row for each term, or for each date and term."""
    request.refuse("country")
    measure, column = _long_measure(layout, request.measure)
    return read_down(layout, request, TERM, column, measure)


def read_down(
    layout: Layout, request: Request, term: Column, column: Column, kind: str
) -> CurvePoints:
    heading = layout.header.find(column)
    if kind != "discount" and heading and not heading.unit:
        layout = with_unit(layout, stated_unit(layout.title))
    table = read_columns(layout, (term, column))
    repeats = np.unique(table.columns[term]).size < table.lines.size
    # Beside terms that do not repeat, dates may be those of maturity.
    if layout.header.matches(DATE) and (repeats or request.date is not None):
        days = read_columns(layout, (DATE,)).columns[DATE]
        if not repeats and np.unique(days).size > 1:
            raise InputError("has one curve, whose dates are not all the same. Drop date=.")
        table = table.keep(rows_of_day(days, request.date, layout.options.dayfirst))
    else:
        request.refuse("date")
    table = table.sorted_by(term)
    figures = table.columns[column]
    if kind != "discount" and column in table.bare:
        require_clear_unit(figures, table.place(figures.argmax()))
    return CurvePoints(table.columns[term], figures, kind)


def require_no_other_measure(layout: Layout) -> None:
    """Figures headed only "rate", or by a country, are zero rates unless a title says otherwise."""
    if measures_named(caption(layout)) - {"zero"}:
        raise InputError(
            f"is headed {caption(layout)[:80]!r}, so its figures may not be zero rates. "
            f"{ASK_MEASURE} Forward rates cannot be read."
        )


def _long_measure(layout: Layout, measure: str | None) -> tuple[str, Column]:
    header = layout.header
    found = {kind: hit.text for kind, column in FIGURES.items() if (hit := header.find(column))}
    named = {kind for kind in found if FIGURES[kind].headings[0] in header.renamed}
    found = {kind: text for kind, text in found.items() if kind in (named or found)}
    vague = "zero" in found and not measures_named(found["zero"])
    if measure is None:
        if len(found) > 1:
            raise InputError(f"has {' and '.join(map(repr, found.values()))}. {ASK_MEASURE}")
        measure = next(iter(found))
        if vague and not named:
            require_no_other_measure(layout)
        if vague and "yield" in found["zero"].lower():
            raise InputError(f"{found['zero']!r} may be zero or par yields. {ASK_MEASURE}")
    if measure in found:
        return measure, FIGURES[measure]
    if vague:
        return measure, FIGURES["zero"]._replace(allowed=FIGURES[measure].allowed)
    raise InputError(f"has {next(iter(found.values()))!r}, but measure = {measure!r}. Drop it.")
