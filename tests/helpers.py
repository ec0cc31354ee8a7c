"""Markets, policies and comparisons that many tests share, and so share compiled code."""

import contextlib
import os
from unittest import mock

import equinox as eqx
import jax
import numpy as np
import pytest
import QuantLib as ql
from hypothesis import strategies as st

import vajax as vx
from vajax.kernels.executables import FOR_SMALL_ARRAYS

SMOOTH = {"v0": 0.04, "kappa": 1.0, "theta": 0.05, "xi": 0.38, "rho": -0.92}
#: The variance spends most of its time at zero.
STICKY = {"v0": 0.09, "kappa": 0.3, "theta": 0.0225, "xi": 0.9, "rho": -0.5}
TODAY = ql.Date(1, 1, 2020)
#: `black_scholes()` in a job.
MARKET_JOB = """[market]
spot = 100
curve = { flat = 0.04 }
equity = { model = "black-scholes", sigma = 0.2 }
"""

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


def policy_job(rest):
    return f'{MARKET_JOB}[contract]\ntype = "variable-annuity"\npremium = 100{rest}'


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


def as_a_user(**variables):
    """The environment for a new process, without the tests' settings of JAX and XLA."""
    kept = {name: x for name, x in os.environ.items() if not name.startswith(("JAX_", "XLA_"))}
    # Not in the home folder of whoever runs the tests.
    kept["XDG_CACHE_HOME"] = os.path.join(os.environ["JAX_COMPILATION_CACHE_DIR"], "users")
    return kept | {name: str(value) for name, value in variables.items()}


@contextlib.contextmanager
def compilations():
    """The names of the programs that XLA is asked for meanwhile."""
    names = []

    def listen(event, _, fun_name=None, **__):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@contextlib.contextmanager
def hastily():
    """For small arrays: code is made in half the time, and runs several times slower."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    try:
        with mock.patch.dict(FOR_SMALL_ARRAYS, xla_backend_optimization_level=0):
            yield
    finally:
        jax.config.update("jax_disable_most_optimizations", before)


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


GREEKS = ("value", "delta", "gamma", "vega", "rho")


def assert_same_greeks(simulated, exact, relative=0.0, absolute=0.0, names=GREEKS):
    for name in names:
        estimate, error, reference = (
            getattr(x, name) for x in (simulated, simulated.stderr, exact)
        )
        assert_within_errors(estimate, error, reference, relative, absolute)


def assert_matches_differences(contract, market, bumps, paths=16_384, runs=8, steps=12):
    """Simulated derivatives against differences of prices that share their random numbers.

    `bumps` pairs a place in the market with a step. Spot stands for the account moving with it.
    """
    greeks = vx.greeks(contract, market, vx.MonteCarlo(paths * runs, steps))
    engines = [vx.MonteCarlo(paths, steps, key + 1) for key in range(runs)]

    def values(contract, market):
        return np.array([vx.price(contract, market, engine).value for engine in engines])

    def check(estimate, error, differences):
        error = np.hypot(error, differences.std(ddof=1) / np.sqrt(runs))
        print(f"{estimate:.5g} against {differences.mean():.5g} ± {error:.2g}")
        assert_within_errors(estimate, error, differences.mean(), relative=0.01)
        assert error < 0.1 * abs(estimate)

    for where, step in bumps:
        differences = central_difference(lambda m: values(contract, m), market, where, step)
        check(where(greeks.gradient).sum(), where(greeks.stderr.gradient).sum(), differences)
    if getattr(contract, "account", None) is not None:
        step, units = 0.02 * contract.account, contract.account / market.spot
        low, middle, high = (
            values(bumped(contract, lambda p: p.account, move), market) for move in (-step, 0, step)
        )
        check(greeks.delta, greeks.stderr.delta, units * (high - low) / (2 * step))
        check(greeks.gamma, greeks.stderr.gamma, units**2 * (high - 2 * middle + low) / step**2)
    return greeks
