"""European options, and a fit to them."""

import dataclasses
import itertools
from collections.abc import Iterator

import numpy as np
import QuantLib as ql

import vajax as vx
from benchmarks.validation.blocks import cases, percent_gap, prose, signed, table, under
from tests import helpers, references
from tests.engines import test_fourier
from tests.mortality import test_levendis_mare
from tests.references import named


def heston() -> Iterator[str]:
    lewis, andersen, quantlib = [], [], []
    for v0, term, strikes, puts in cases(test_fourier.test_lewis_reference_prices):
        market = helpers.heston(test_fourier.LEWIS, 0.01, 0.02, v0=v0)
        lewis += zip(puts, vx.price(vx.Put(strikes, term), market).value, strict=True)
    for parameters, term, calls in cases(test_fourier.test_andersen_cases):
        market = helpers.heston(named(parameters), 0.0)
        andersen += zip(calls, vx.price(vx.Call([70, 100, 140], term), market).value, strict=True)
    strikes = [100.0, 50.0, 80.0, 125.0, 200.0]
    for parameters, years in itertools.product((helpers.SMOOTH, helpers.STICKY), (1, 5, 15, 30)):
        engine = ql.AnalyticHestonEngine(helpers.quantlib_heston(parameters, 0.04), 1e-13, 10**6)
        puts = [helpers.quantlib_put(engine, strike, 365 * years) for strike in strikes]
        ours = vx.price(vx.Put(strikes, float(years)), helpers.heston(parameters)).value
        quantlib += zip(puts, ours, strict=True)
    checks = {
        "Lewis's puts": lewis,
        "Andersen's (2008) calls": andersen,
        "QuantLib's puts: 1 to 30 years, strikes 50 to 200": quantlib,
    }
    yield prose("""By `Fourier`, with spot at 100. The prices for Andersen's cases are a third
        party's, to seven decimals, and not from his paper.""")
    yield table(
        "Reference | Prices | Their first | Ours | Worst gap of all",
        (
            (name, len(pairs), *(f"{x:.8f}" for x in pairs[0]), under(np.diff(np.array(pairs))))
            for name, pairs in checks.items()
        ),
    )


def hybrid() -> Iterator[str]:
    rows = []
    for parameters, a, sigma, correlation, term, exact in references.HYBRID_PUTS:
        market = helpers.hybrid(named(parameters), a, sigma, correlation)
        rows.append([f"{term:g}", named(parameters)["xi"], signed(correlation, 1), f"{exact:.3f}"])
        for engine in vx.Fourier(), vx.PDE():
            ours = vx.price(vx.Put(100.0, term), market, engine).value
            rows[-1] += f"{ours:.3f}", percent_gap(ours, exact, 3)
    yield prose("""Puts struck at spot, 100. The references are not published: they are simulated
        from exact variance draws, and are good to about 0.008.""")
    yield table("Term | ξ | Equity-rate correlation | Reference | Fourier | Gap | PDE | Gap", rows)


def dax() -> Iterator[str]:
    fit = vx.calibrate(*references.dax())
    if not fit.converged:
        raise RuntimeError(f"The fit to the DAX surface ended as {fit.status}.")
    yield prose(f"""Heston, fitted to the {fit.residuals.size} volatilities of Sepp (2003), leaves
        a sum of squares of {np.sum((100 * fit.residuals) ** 2):.2f} in volatility points.
        QuantLib's test of the same fit expects 177.2.""")


def benhamou() -> Iterator[str]:
    parameters = helpers.STICKY | {"v0": 0.04, "theta": 0.15}
    market = helpers.hybrid(parameters, 0.01, 0.003, 0.0, rate=np.log(1.04))
    rows = []
    for term, _, printed in cases(test_fourier.test_benhamou_gauthier_puts):
        ours = vx.price(vx.Put(100.0, term), market).value
        rows.append((term, f"{printed:.3f}", f"{ours:.3f}", percent_gap(ours, printed)))
    yield prose("""Their "long term vol 15%" is read as a variance, and 4% as annually compounded.
        Puts with rates independent of equity, in percent of spot:""")
    yield table("Term | Theirs, simulated | Ours, exact | Gap", rows)


def levendis() -> Iterator[str]:
    # Their fit of 16 November 2020, from 7.1.9.
    equity = vx.Heston(v0=0.0433, kappa=1.0, theta=0.05, xi=0.3817, rho=-0.9208)
    market = dataclasses.replace(test_levendis_mare.market(), equity=equity)
    puts = vx.Put([float(market.forward(30.0)), float(market.spot)], 30.0)
    rows = []
    for name, rule in ("The full model", None), ("Their approximation", "grzelak-oosterlee"):
        prices = vx.price(puts, market, vx.Fourier(approximation=rule)).value
        rows.append((name, *(f"{vol:.1%}" for vol in vx.implied_vol(puts, market, prices))))
    yield prose("""They read a 30-year at-the-money volatility of "approximately 30%" from a plot.
        We use their fitted parameters, on the curve of Vasicek rates from 4% towards 7%, and show
        both meanings of "at the money". Ours are higher on either, and we do not know why.""")
    yield table("Ours | Struck at the forward | Struck at spot", rows)
    yield prose("""Their option quotes are private, so the fit cannot be repeated. The orderings of
        their guarantee prices are under
        [real data](reference/real-data.md#levendis-and-marés-guarantees).""")
