"""EIOPA's spot rates, a column for each country, and its Smith-Wilson parameters."""

import re
from typing import NamedTuple

import numpy as np

from vajax.io.markets.curve_columns import read_down, require_no_other_measure
from vajax.io.markets.curve_tables import FIGURES, TERM, CurvePoints, Request
from vajax.io.tables.columns import Column, Header, squeezed
from vajax.io.tables.layout import Layout
from vajax.io.tables.records import read_columns
from vajax.models import smith_wilson
from vajax.models.curve import YieldCurve
from vajax.models.par_rates import MOST_QUOTES
from vajax.numerics.arguments import require_choice
from vajax.numerics.errors import InputError
from vajax.numerics.ranges import POSITIVE_YEARS, Range
from vajax.numerics.rules import enforce, range_rule

#: EIOPA's corner cell names the header, and not the maturities under it.
_SIDE = TERM._replace(headings=(*TERM.headings, "country"))
_PARAMETERS = {
    "LLP": POSITIVE_YEARS,
    "Convergence": POSITIVE_YEARS,
    "UFR": Range(0.25, 25, "a rate in percent"),
    "alpha": smith_wilson.ALPHA,
}
_ROW_NAMES = {"couponfreq", "cra", "va", *map(squeezed, _PARAMETERS)}
_VALUES = re.compile(r"(.+?)[ _]values", re.IGNORECASE)


class SmithWilson(NamedTuple):
    """One country's parameters, and the curve that its vector gives."""

    last_liquid: float
    convergence_point: float
    ufr: float
    alpha: float
    curve: YieldCurve


def is_by_country(header: Header, country: str | None) -> bool:
    names = set(map(squeezed, header.cells))
    # A column "Country" beside a column of terms holds countries.
    sides = header.matches(_SIDE)
    known = "euro" in names or (country and squeezed(country) in names)
    corner = "country" in names and header.below[:1] == ["1"]
    return len(sides) == 1 and bool(known or corner) and sum(map(bool, header.cells)) > 1


def read_by_country(layout: Layout, request: Request) -> CurvePoints:
    header = layout.header
    side = header.matches(_SIDE)[0]
    names = [cell for cell in header.cells if cell and cell != side.text]
    country, measure = _chosen(names, request.country), request.measure or "zero"
    if request.measure is None:
        require_no_other_measure(layout)
    column = FIGURES[measure]._replace(headings=(country,))
    layout = layout.keep(~np.isin(_labels(layout, side.position), list(_ROW_NAMES)))
    if not layout.rows.lines.size:
        raise InputError("has parameters and no rates. Add the data.")
    quotes = read_down(layout, request, _SIDE, column, measure)
    # Only EIOPA has the euro among its countries.
    eiopa = {"country", "euro"} <= set(map(squeezed, header.cells)) and measure == "zero"
    return quotes._replace(compounding="annual" if eiopa else None)


def is_parameters(header: Header) -> bool:
    return bool(_countries(header))


def read_parameters(layout: Layout, country: str | None) -> SmithWilson:
    """Named rows of parameters, and under them a vector's maturities and values."""
    country = _chosen(_countries(layout.header), country)
    dates = Column((f"{country}_Maturities",), POSITIVE_YEARS, missing=True)
    values = Column((f"{country}_Values",), missing=True)
    side = layout.header.find(_SIDE)
    labels = _labels(layout, side.position if side else 0)
    found = []
    for name in _PARAMETERS:
        if (rows := labels == squeezed(name)).sum() != 1:
            raise InputError(f"has {rows.sum()} rows named {name!r}. Give it one.")
    figures = read_columns(layout, (values,)).columns[values]
    for name, allowed in _PARAMETERS.items():
        found.append(float(figures[labels == squeezed(name)][0]))
        enforce([range_rule(f"{country}'s {name}", np.array(found[-1]), allowed)])
    last_liquid, period, ufr, alpha = *found[:2], found[2] / 100, found[3]
    vector = ~np.isin(labels, list(_ROW_NAMES))
    times, weights = np.empty((2, 0))
    if vector.any():
        times, weights = read_columns(layout.keep(vector), (dates, values)).columns.values()
    filled = ~(np.isnan(times) & np.isnan(weights))
    times, weights = times[filled], weights[filled]
    if not 0 < times.size <= MOST_QUOTES or np.isnan(times + weights).any():
        raise _damaged(country)
    # The maturities are the payment dates, so a row too few or too many breaks their even steps.
    if not np.allclose(np.sort(times), np.linspace(0, last_liquid, times.size + 1)[1:], atol=1e-4):
        raise _damaged(country)
    nodes = smith_wilson.nodes(times)
    rates = np.asarray(smith_wilson.zero_rates(nodes, times, weights, ufr, alpha))
    # A vector that is not that of these parameters fails to converge.
    forwards = np.diff(nodes * rates) / np.diff(nodes)
    gap = np.interp(last_liquid + period, nodes[1:], forwards) - np.log1p(ufr)
    if not abs(gap) < 1.2 * smith_wilson.TOLERANCE:
        raise _damaged(country)
    curve = YieldCurve.from_zero_rates(nodes, rates, "flat-forward")
    return SmithWilson(last_liquid, last_liquid + period, ufr, alpha, curve)


def _damaged(country: str) -> InputError:
    return InputError(
        f"{country}'s Smith-Wilson vector has a gap, or does not step evenly to its LLP and "
        "converge to its UFR. Save the parameters again, whole."
    )


def _countries(header: Header) -> list[str]:
    names = set(map(squeezed, header.cells))
    found = (match[1] for cell in header.cells if (match := _VALUES.fullmatch(cell)))
    return [name for name in found if f"{squeezed(name)}maturities" in names]


def _labels(layout: Layout, position: int) -> np.ndarray:
    return np.array([squeezed(cell) for cell in layout.rows.column(position).to_pylist()], object)


def _chosen(names: list[str], country: str | None) -> str:
    if not names:
        raise InputError("has no column of rates. Add the data.")
    if country is None and len(names) > 1:
        raise InputError(
            f"has curves for {len(names)} countries ({', '.join(names)}). "
            f'Choose one, as in country="{names[0]}".'
        )
    name = next((n for n in names if country is None or squeezed(n) == squeezed(country)), country)
    require_choice("country", name, names)
    return str(name)
