"""Heston options by Fourier, and a calibration."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import QuantLib as ql

import vajax as vx
from benchmarks import peers
from benchmarks.harness import Row, race, timed
from tests import references

PARAMETERS = {"v0": 0.04, "kappa": 1.0, "theta": 0.05, "xi": 0.38, "rho": -0.92}
RATE = 0.04


def heston_market() -> vx.Market:
    return vx.Market(100.0, vx.YieldCurve.flat(RATE), vx.Heston(**PARAMETERS))


def _fourier_engines(model: Any) -> Iterator[tuple[str, Any]]:
    analytic = ql.AnalyticHestonEngine
    yield "ExponentialFittingHestonEngine", ql.ExponentialFittingHestonEngine(model)
    for order in (16, 24, 32, 48, 64, 96, 144):
        yield f"AnalyticHestonEngine({order})", analytic(model, order)
    for terms in (100, 200, 400):
        yield f"COSHestonEngine({terms})", ql.COSHestonEngine(model, 16, terms)


def fourier() -> Iterator[Row]:
    """50 strikes × 10 terms, against the fastest QuantLib setting within 1e-8 of spot."""
    strikes = np.linspace(60, 150, 50)
    days = np.array([30, 91, 182, 365, 730, 1095, 1825, 2555, 3650, 5475])
    model = ql.HestonModel(peers.heston_process(PARAMETERS, peers.flat_curve(RATE)))

    def pricer(engine: Any) -> Any:
        options = [peers.put(strike, day, engine) for day in days for strike in strikes]
        return lambda: np.array([peers.fresh_value(option) for option in options])

    exact = pricer(ql.AnalyticHestonEngine(model, 1e-13, 1_000_000))()
    pricers = {name: pricer(engine) for name, engine in _fourier_engines(model)}
    accurate = [name for name, run in pricers.items() if abs(run() - exact).max() < 1e-6]
    best = min(accurate, key=lambda name: min(timed(pricers[name])[0] for _ in range(5)))
    options, market = vx.Put(strikes, days[:, None] / 365), heston_market()
    result = race(lambda: vx.price(options, market).value, pricers[best], 50, by_core=True)
    errors = [
        abs(np.ravel(x) - exact).max() / 100 for x in (result.our_result, result.their_result)
    ]
    detail = f"{best}; worst error {errors[0]:.0e} of spot against {errors[1]:.0e}"
    ratio = result.theirs / result.ours if errors[0] < 1e-12 else 0.0
    yield Row("Heston, 500 options", "QuantLib", ratio, 20, result, detail)


def calibration() -> Iterator[Row]:
    """The DAX surface of Sepp (2003), from the start that QuantLib's own test uses."""
    market, quotes = references.dax()
    dates = [peers.TODAY + days for days in references.DAX_CURVE_DAYS]
    curve = ql.YieldTermStructureHandle(ql.ZeroCurve(dates, references.DAX_RATES, peers.DAY_COUNT))
    model = ql.HestonModel(peers.heston_process(references.DAX_START, curve, references.DAX_SPOT))
    start, helpers = ql.Array(list(model.params())), []
    for strike, vols in zip(references.DAX_STRIKES, references.DAX_VOLS, strict=True):
        for days, vol in zip(references.DAX_DAYS, vols, strict=True):
            option = ql.Period(days, ql.Days), ql.NullCalendar(), references.DAX_SPOT, strike
            data = ql.QuoteHandle(ql.SimpleQuote(vol)), curve, peers.flat_curve(0.0)
            helpers.append(
                ql.HestonModelHelper(*option, *data, ql.HestonModelHelper.ImpliedVolError)
            )
            helpers[-1].setPricingEngine(ql.AnalyticHestonEngine(model, 64))

    def peer(weights: np.ndarray) -> np.ndarray:
        model.setParams(start)
        search = ql.LevenbergMarquardt(), ql.EndCriteria(400, 40, 1e-8, 1e-8, 1e-8)
        model.calibrate(helpers, *search, ql.NoConstraint(), weights.ravel().tolist())
        return np.reshape([helper.calibrationError() for helper in helpers], weights.shape)

    # Roughly by vega: less weight far from the money and on short terms.
    deviations = np.asarray(quotes.vols * np.sqrt(quotes.terms))
    distances = np.log(quotes.strikes / market.forward(quotes.terms)) / deviations
    vegas = np.asarray(np.sqrt(quotes.terms) * np.exp(-(distances**2) / 2))
    for name, given in (("DAX calibration", None), ("DAX calibration, weighted", vegas)):
        weights = np.ones(quotes.shape) if given is None else given
        fit = partial(vx.calibrate, market, quotes, weights=given)
        result = race(fit, partial(peer, weights), 10, by_core=True)
        errors = result.our_result.residuals, result.their_result
        ours, theirs = (np.sum(weights * (100 * x) ** 2) for x in errors)
        ratio = result.theirs / result.ours if ours < theirs * (1 + 1e-5) else 0.0
        detail = f"sum of squares {ours:.3f} against {theirs:.3f}"
        yield Row(name, "QuantLib", ratio, 10, result, detail)
