"""Markets, policies and comparisons that many tests share, and so share compiled code."""

import equinox as eqx
import numpy as np
import pytest
import QuantLib as ql
from hypothesis import strategies as st

import vajax as vx

SMOOTH = {"v0": 0.04, "kappa": 1.0, "theta": 0.05, "xi": 0.38, "rho": -0.92}
#: The variance spends most of its time at zero.
STICKY = {"v0": 0.09, "kappa": 0.3, "theta": 0.0225, "xi": 0.9, "rho": -0.5}
TODAY = ql.Date(1, 1, 2020)

heston_parameters = st.fixed_dictionaries(
    {
        "v0": st.floats(0.001, 0.5),
        "kappa": st.floats(0.0, 10.0),
        "theta": st.floats(0.001, 0.5),
        "xi": st.floats(0.0, 2.5),
        "rho": st.floats(-0.99, 0.99),
    }
)


def black_scholes(sigma=0.2, rate=0.04, **rest):
    return vx.Market(100.0, vx.YieldCurve.flat(rate), vx.BlackScholes(sigma), **rest)


def heston(parameters=SMOOTH, rate=0.04, dividend_yield=0.0, **changes):
    equity = vx.Heston(**parameters | changes)
    return vx.Market(100.0, vx.YieldCurve.flat(rate), equity, dividend_yield=dividend_yield)


def hybrid(parameters=SMOOTH, a=0.05, sigma=0.02, equity_rate=0.3, vol_rate=0.0, rate=0.04, q=0.0):
    return vx.Market(
        100.0,
        vx.YieldCurve.flat(rate),
        vx.Heston(**parameters),
        vx.HullWhite(a, sigma),
        vx.Correlation(equity_rate, vol_rate),
        q,
    )


def approx(expected, **tolerance):
    """`pytest.approx`, which trips over a JAX array."""
    return pytest.approx(np.asarray(expected), **tolerance)


def bumped(tree, where, step):
    return eqx.tree_at(where, tree, where(tree) + step)


def central_difference(function, tree, where, step):
    return (function(bumped(tree, where, step)) - function(bumped(tree, where, -step))) / (2 * step)


def assert_within_errors(estimate, stderr, reference, relative=0.0, absolute=0.0):
    """Within four standard errors, plus any stated allowance for the time step."""
    allowed = 4 * np.asarray(stderr) + relative * np.abs(reference) + absolute
    gap = np.abs(np.asarray(estimate) - np.asarray(reference))
    assert np.all(gap <= allowed), f"{estimate} ± {stderr} against {reference}"


def quantlib_curve(rate):
    ql.Settings.instance().evaluationDate = TODAY
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, ql.Actual365Fixed()))


def quantlib_heston(parameters, rate, dividend_yield=0.0):
    values = (float(parameters[name]) for name in SMOOTH)
    spot = ql.QuoteHandle(ql.SimpleQuote(100.0))
    curves = quantlib_curve(rate), quantlib_curve(dividend_yield)
    return ql.HestonModel(ql.HestonProcess(*curves, spot, *values))


def quantlib_put(engine, strike, days):
    payoff = ql.PlainVanillaPayoff(ql.Option.Put, float(strike))
    option = ql.VanillaOption(payoff, ql.EuropeanExercise(TODAY + int(days)))
    option.setPricingEngine(engine)
    return option.NPV()
