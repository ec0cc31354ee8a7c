"""The backtester's regression against nested simulation, on the hedging guide's three policies."""

import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import vajax as vx
from benchmarks.harness import FIRST_RELEASE, Limit, released

POLICIES: dict[str, dict[str, Any]] = {
    "Ratchet GMAB": {
        "riders": (vx.GMAB(vx.Ratchet()), vx.GMDB(vx.RollUp(0.03))),
        "behaviour": vx.DynamicLapses(0.05),
    },
    "GMWB": {"riders": vx.GMWB(0.1, 4), "fund": vx.Fund(0.7)},
    "Roll-up GMIB": {"riders": vx.GMIB(0.07, vx.RollUp(0.03))},
}
MOST_PERCENT = {"value": 0.3, "delta": 2, "rho": 2, "vega": 8}


_TIMED = """
import time, vajax as vx
from benchmarks.hedging import POLICIES, study
for terms in POLICIES.values():
    for _ in range(3):
        start = time.perf_counter()
        study(terms)
        print(time.perf_counter() - start)
"""


def study(terms: dict[str, Any]) -> vx.Backtest:
    """Ten years, monthly, under Heston-Hull-White."""
    equity, rates = vx.Heston(0.04, 1.0, 0.05, 0.38, -0.92), vx.HullWhite(0.05, 0.02)
    market = vx.Market(100.0, vx.YieldCurve.flat(0.04), equity, rates, vx.Correlation(0.3))
    policy = vx.VariableAnnuity(100.0, 10, 0.01, life=vx.Life(60), periods_per_year=12, **terms)
    return vx.backtest(policy, market, strategies="delta")


def hedge_regression() -> Iterator[Limit]:
    for name, terms in POLICIES.items():
        errors = study(terms).method_error(samples=36, paths=32_768)
        for figure, most in MOST_PERCENT.items():
            error, noise = (
                100 * errors[figure, x] / errors[figure, "size"] for x in ("error", "check_stderr")
            )
            detail = f"the nested simulation's own standard error is {noise:.2g}%"
            yield Limit(f"{name}: error in {figure}, %", error, most, detail)


def hedge_time() -> Iterator[Limit]:
    """A warm backtest of 2,000 paths, beside the first release's."""
    root = Path(__file__).parents[1]

    def seconds(source: Path) -> np.ndarray:
        # That source's vajax, and then these benchmarks.
        script = _TIMED.replace("from b", f"import sys; sys.path.insert(0, {str(root)!r})\nfrom b")
        printed = subprocess.check_output([sys.executable, "-c", script], cwd=source)
        return np.array(printed.split(), float).reshape(len(POLICIES), -1)

    both = seconds(root), seconds(released(FIRST_RELEASE))
    for name, ours, theirs in zip(POLICIES, *both, strict=True):
        warm = ours.min(), theirs.min()
        detail = (
            f"{warm[0]:.1f} s against {warm[1]:.1f} s; first {ours[0]:.0f} s, {theirs[0]:.0f} s"
        )
        yield Limit(f"{name}, in the release's time", warm[0] / warm[1], 1, detail)
