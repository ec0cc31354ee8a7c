"""How near a simulation comes to the exact value."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import vajax as vx
from benchmarks.example import policy_and_market
from benchmarks.harness import Limit, race
from benchmarks.sweep import cases

SEEDS, CASES = 30, 200


def sweep() -> Iterator[Limit]:
    """Value, delta, gamma, vega and rho with default settings, in every equity model."""
    missed = []
    for number, case in enumerate(cases(CASES)):
        name, worst = max(case.misses(vx.MonteCarlo(key=number)).items(), key=lambda x: abs(x[1]))
        if not abs(worst) <= 1:
            missed.append(f"{number}, {case.model}, {case.years:.2g} years: {name} by {worst:.2f}")
    name = "Cases with a figure beyond 3 standard errors plus 0.3%, in percent"
    yield Limit(name, 100 * len(missed) / CASES, 2, "; ".join([f"{CASES} cases", *missed]))


def readme() -> Iterator[Limit]:
    """The README's policy: what the chosen steps cost, and the noise of its Greeks."""
    policy, market = policy_and_market()
    for verb in (vx.price, vx.greeks):
        engines = vx.MonteCarlo(), vx.MonteCarlo(steps_per_year=12)
        result = race(*(partial(verb, policy, market, engine) for engine in engines), 6)
        name, detail = f"{verb.__name__}, against monthly steps", f"{result.ours:.2f} s"
        yield Limit(name, result.ours / result.theirs, 1.2, detail)
    runs = [vx.greeks(policy, market, vx.MonteCarlo(key=key)) for key in range(8)]
    for name, most in (("vega", 0.7), ("gamma", 1.5)):
        error = np.mean([getattr(run.stderr, name) / getattr(run, name) for run in runs])
        yield Limit(f"The standard error of {name}, in percent", 100 * error, most, "8 seeds")


def tolerance() -> Iterator[Limit]:
    """Cases in which monthly steps are 8 standard errors or more from Fourier's value."""
    dax = vx.Heston(0.19, 15.6, 0.075, 3.3, -0.51)
    month_left = vx.VariableAnnuity(100.0, 10, 0.01, vx.GMAB(), account=100.0, duration=119 / 12)
    for name, contract, equity, allowed in (
        ("A one-month put, DAX", vx.Put(100.0, 1 / 12), dax, 0.01),
        ("A GMAB with a month left, DAX", month_left, dax, 0.01),
        (
            "A one-year put, Schöbel-Zhu",
            vx.Put(100.0, 1.0),
            vx.SchobelZhu(0.15, 4, 0.18, 0.6, -0.75),
            0.02,
        ),
    ):
        market = vx.Market(100.0, vx.YieldCurve.flat(0.04), equity)
        engines = [vx.MonteCarlo(key=key, tolerance=allowed) for key in range(SEEDS)]
        values = np.array([vx.price(contract, market, engine).value for engine in engines])
        errors = values - float(vx.price(contract, market).value)
        figure = np.sqrt(np.mean(errors**2)) / allowed
        detail = f"{SEEDS} seeds; a tolerance of {allowed}; a mean error of {errors.mean():.2g}"
        yield Limit(f"{name}: root-mean-square error, in tolerances", figure, 1.3, detail)
