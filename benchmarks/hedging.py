"""The backtester's regression against nested simulation, on the hedging guide's three policies."""

import functools
from collections.abc import Iterator
from typing import Any

import vajax as vx
from benchmarks.harness import Figure, Limit, timed

POLICIES: dict[str, dict[str, Any]] = {
    "Ratchet GMAB": {
        "riders": (vx.GMAB(vx.Ratchet()), vx.GMDB(vx.RollUp(0.03))),
        "behaviour": vx.DynamicLapses(0.05),
    },
    "GMWB": {"riders": vx.GMWB(0.1, 4), "fund": vx.Fund(0.7)},
    "Roll-up GMIB": {"riders": vx.GMIB(0.07, vx.RollUp(0.03))},
}
MOST_PERCENT = {"value": 0.3, "delta": 2, "rho": 2, "vega": 8}


def hedge_regression() -> Iterator[Limit | Figure]:
    """Ten years, monthly, under Heston-Hull-White."""
    equity, rates = vx.Heston(0.04, 1.0, 0.05, 0.38, -0.92), vx.HullWhite(0.05, 0.02)
    market = vx.Market(100.0, vx.YieldCurve.flat(0.04), equity, rates, vx.Correlation(0.3))
    for name, terms in POLICIES.items():
        policy = vx.VariableAnnuity(100.0, 10, 0.01, life=vx.Life(60), periods_per_year=12, **terms)
        run = functools.partial(vx.backtest, policy, market, strategies="delta")
        errors = run().method_error(samples=36, paths=32_768)
        for figure, most in MOST_PERCENT.items():
            error, noise = (
                100 * errors[figure, x] / errors[figure, "size"] for x in ("error", "check_stderr")
            )
            detail = f"the nested simulation's own standard error is {noise:.2g}%"
            yield Limit(f"{name}: error in {figure}, %", error, most, detail)
        yield Figure(f"{name}: a warm backtest, s", timed(run)[0], "2,000 paths, 120 dates")
