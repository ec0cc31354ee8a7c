"""`read_curve`: a yield curve from a file."""

import datetime
import functools
import warnings
from collections.abc import Mapping

import numpy as np

from vajax.io.markets import eiopa
from vajax.io.markets.compounding import continuous, coupons_per_year
from vajax.io.markets.curve_columns import is_long, read_long
from vajax.io.markets.curve_rows import is_wide, prefer_spot_sheet, read_wide
from vajax.io.markets.curve_tables import DATE, FIGURES, TERM, CurvePoints, Request
from vajax.io.tables.layout import locate, no_header, search
from vajax.io.tables.source import Document, Options, Source, name_of
from vajax.io.tables.text import naming
from vajax.models.curve import YieldCurve
from vajax.numerics.arguments import (
    as_static_float,
    require_choice_if_given,
    require_type,
    require_unused,
)
from vajax.numerics.errors import InputError
from vajax.numerics.ranges import POSITIVE_YEARS
from vajax.numerics.rules import require_static

# Rounding to five decimals moves a rebuilt curve by less than half of this.
_LARGEST_REBUILD_GAP = 1e-4


def read_curve(
    source: Source,
    *,
    date: datetime.date | str | None = None,
    country: str | None = None,
    measure: str | None = None,
    compounding: str | None = None,
    extrapolation: str | None = None,
    parameters: Source | None = None,
    last_liquid: float | None = None,
    ufr: float | None = None,
    alpha: float | None = None,
    sheet: str | None = None,
    columns: Mapping[str, str] | None = None,
    unit: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
) -> YieldCurve:
    """A curve from a table of zero rates, par yields or discount factors.

    The US Treasury's and the Bank of England's files need a `date`, and EIOPA's a `country`. Other
    rates need their `compounding`: "continuous", "annual", "semiannual", "quarterly" or "monthly".
    `measure` ("zero", "par" or "discount") and the rest are needed only when an error asks.

    With `ufr`, or EIOPA's file of `parameters`, the curve is `YieldCurve.smith_wilson` through the
    terms up to `last_liquid` years. Otherwise `extrapolation` is as in `YieldCurve`.
    """
    with naming(name_of(source)):
        options = Options(sheet, columns, unit, decimal, dayfirst)
        options.allow_columns([each.headings[0] for each in (TERM, DATE, *FIGURES.values())])
        require_type("country", country, str | None, '"Euro"')
        require_choice_if_given("measure", measure, FIGURES)
        found = _read(Document(source, options), Request(date, country, measure), parameters)
        if isinstance(found, eiopa.SmithWilson):
            unused = {"measure": measure, "compounding": compounding, "unit": unit, "date": date}
            require_unused("a file of Smith-Wilson parameters", **unused, parameters=parameters)
            require_unused("a Smith-Wilson curve", extrapolation=extrapolation)
            if last_liquid is None and ufr is None and alpha is None:
                return found.curve
            return _extended(_yearly(found.curve), None, found, last_liquid, ufr, alpha)
        quotes, per_year = _zero_or_par(found, compounding)
        if parameters is None and ufr is None:
            if last_liquid is not None or alpha is not None:
                raise InputError("Smith-Wilson needs an ultimate forward rate. Give ufr=.")
            extrapolation = "flat-zero" if extrapolation is None else extrapolation
            if per_year:
                return YieldCurve.from_par_yields(*quotes[:2], per_year, extrapolation)
            return YieldCurve.from_zero_rates(*quotes[:2], extrapolation)
        require_unused("a Smith-Wilson curve", extrapolation=extrapolation)
        stated = None if parameters is None else _parameters(parameters, country, decimal)
        curve = _extended(quotes, per_year, stated, last_liquid, ufr, alpha)
        if last_liquid is None and ufr is None and alpha is None and not per_year:
            _warn_if_apart(name_of(source), quotes, curve)
        return curve


def _read(
    document: Document, request: Request, parameters: Source | None
) -> CurvePoints | eiopa.SmithWilson:
    prefer_spot_sheet(document)
    by_country = functools.partial(eiopa.is_by_country, country=request.country)
    if len(document.pages) > 1 and document.pages[0].sheet:
        # Sheets of different layouts are a choice too.
        kinds = (eiopa.is_parameters, is_long, by_country, is_wide)
        locate(document, lambda header: any(accepts(header) for accepts in kinds))
    if layout := search(document, eiopa.is_parameters):
        return eiopa.read_parameters(layout, request.country)
    # Here a country can only be meant for the parameters.
    plain = request if parameters is None else request._replace(country=None)
    if layout := search(document, is_long):
        return read_long(layout, plain)
    if layout := search(document, by_country):
        return eiopa.read_by_country(layout, request)
    if layout := search(document, is_wide):
        return read_wide(layout, plain)
    raise no_header(document, (TERM, FIGURES[request.measure or "zero"]))


def _parameters(source: Source, country: str | None, decimal: str | None) -> eiopa.SmithWilson:
    with naming(f"parameters {name_of(source)}"):
        if layout := search(Document(source, Options(decimal=decimal)), eiopa.is_parameters):
            return eiopa.read_parameters(layout, country)
        raise InputError(
            "has no columns such as 'Euro_Maturities' and 'Euro_Values'. Give EIOPA's "
            "Smith-Wilson parameters, or last_liquid=, ufr= and alpha=."
        )


def _zero_or_par(quotes: CurvePoints, compounding: str | None) -> tuple[CurvePoints, int | None]:
    """Continuous zero rates, or par yields and their coupons a year."""
    terms, figures, measure, published = quotes
    if published and compounding not in (None, published):
        raise InputError(
            f"is laid out as a publisher's {published} {measure} rates, but compounding = "
            f"{compounding!r}. Drop it, or give a table with the columns 'term' and 'rate'."
        )
    if measure == "par":
        return quotes, coupons_per_year(published or compounding)
    if measure == "zero":
        return CurvePoints(terms, continuous(figures, published or compounding), "zero"), None
    require_unused("discount factors", compounding=compounding)
    if terms[0] == 0 and figures[0] != 1:
        raise InputError(f"the discount factor at term 0 is {figures[0]:g}. Make it 1.")
    later = terms > 0
    return CurvePoints(terms[later], -np.log(figures[later]) / terms[later], "zero"), None


def _yearly(curve: YieldCurve) -> CurvePoints:
    years = np.arange(1.0, 151)
    return CurvePoints(years, np.interp(years, curve.times, curve.rates), "zero")


def _extended(
    quotes: CurvePoints,
    per_year: int | None,
    stated: eiopa.SmithWilson | None,
    last_liquid: float | None,
    ufr: float | None,
    alpha: float | None,
) -> YieldCurve:
    point = None
    if stated:
        # The stated alpha meets the criterion only with the other stated parameters.
        if alpha is None and last_liquid is None and ufr is None:
            alpha = stated.alpha
        if alpha is None and last_liquid is None:
            point = stated.convergence_point
        last_liquid = stated.last_liquid if last_liquid is None else last_liquid
        ufr = stated.ufr if ufr is None else ufr
    elif last_liquid is None:
        last_liquid = float(quotes.terms.max(initial=0))
        if last_liquid > 100:
            raise InputError(f"runs to {last_liquid:g} years already. Give last_liquid=, as 20.")
    require_static("last_liquid", last := as_static_float(last_liquid), POSITIVE_YEARS)
    liquid = (quotes.terms > 0) & (quotes.terms < last + 1e-5)
    if not (liquid & (quotes.terms > last - 1e-5)).any():
        raise InputError(f"has no rate at {last:g} years. Give one of its terms as last_liquid.")
    terms, rates = quotes.terms[liquid], quotes.figures[liquid]
    return YieldCurve.smith_wilson(
        terms, rates, ufr, alpha, per_year=per_year, convergence_point=point
    )


def _warn_if_apart(name: str, quotes: CurvePoints, curve: YieldCurve) -> None:
    gaps = np.abs(np.interp(quotes.terms, curve.times, curve.rates) - quotes.figures)
    if gaps.max() > _LARGEST_REBUILD_GAP:
        warnings.warn(
            f"{name}: the rebuilt curve is {gaps.max() * 1e4:.1f} bp from the file's rate at "
            f"{quotes.terms[gaps.argmax()]:g} years. The parameters may be of another month.",
            stacklevel=3,
        )
