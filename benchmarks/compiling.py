"""Compile time: that it does not grow with a job's size, and what the dearest first calls take."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax

import vajax as vx
from benchmarks.harness import Figure, Limit, timed
from benchmarks.portfolio import mixed_book
from benchmarks.simulation import RATCHET, hybrid_market


def compiling() -> Iterator[Limit]:
    spent: list[float] = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda name, duration, **_: spent.append(duration * ("backend_compile" in name))
    )

    def seconds(job: Callable[[], Any]) -> float:
        spent.clear()
        job()
        return sum(spent)

    def price(paths: int, steps: int) -> float:
        return seconds(lambda: vx.price(RATCHET, hybrid_market(), vx.MonteCarlo(paths, steps)))

    def book(size: int) -> float:
        policies = mixed_book(size)
        policies = policies.take(policies.living_benefit == "gmwb")
        funds = vx.Assumptions(funds=[[1.0]] * policies.fund_shares.shape[1])
        return seconds(lambda: vx.value_portfolio(policies, hybrid_market(), None, funds))

    # The first call also compiles what all the others share.
    price(1_000, 36)
    base = price(20_000, 24)
    for what, size in (("30 × paths", (600_000, 24)), ("10 × steps", (20_000, 240))):
        more = price(*size)
        yield Limit(f"Compile time at {what}", more / base, 1.3, f"{more:.1f} s against {base:.1f}")
    base, more = book(1_000), book(30_000)
    detail = f"{more:.1f} s more, after {base:.1f}"
    yield Limit("Compile time at 30 × policies", 1 + more / base, 1.3, detail)


def first_calls() -> Iterator[Figure]:
    """Under Heston-Hull-White, for the jobs that no other benchmark compiles."""
    market, quotes = hybrid_market(), vx.VolQuotes([[1.0], [5.0]], [80.0, 100.0, 120.0], 0.2)
    maturity, withdrawals = (
        vx.VariableAnnuity(100.0, 10, 0.01, rider) for rider in (vx.GMAB(), vx.GMWB(0.1))
    )
    jobs = {
        "A ratchet's price by Monte Carlo": partial(vx.price, RATCHET, market),
        "A GMAB's Greeks by Fourier": partial(vx.greeks, maturity, market),
        "A GMWB's Greeks by PDE": partial(vx.greeks, withdrawals, market, vx.PDE()),
        "A calibration": partial(vx.calibrate, market, quotes),
        "A local-volatility fit": partial(vx.fit_local_vol, market, quotes, horizon=5),
        "A ratchet's backtest": lambda: vx.backtest(RATCHET, market).summary(),
    }
    for name, job in jobs.items():
        first, warm = (timed(job)[0] for _ in range(2))
        yield Figure(f"{name}, seconds to compile", first - warm, f"then {warm:.3g} s a call")
