"""The cost of a book's reserve: unhedged, and with a hedge beside plain nested simulation."""

import dataclasses
import os
from collections.abc import Iterator
from typing import Any

import numpy as np

import vajax as vx
from benchmarks.harness import Figure, Limit, peak_megabytes, timed
from benchmarks.products import EXAMPLE, extract, products
from vajax.hedging.books import samples

SCENARIOS, YEARS, SLICE, CHECKS = 1000, 30, 4, 8


def _inputs(size: int) -> tuple[Any, Any, Any]:
    job = vx.read_job(EXAMPLE)
    rows = extract(size).assign(product="lifetime").drop(columns="second_age")
    book = vx.read_policies(rows, products=products(job.contract), defaults={"second_age": None})
    market = dataclasses.replace(job.market, rates=vx.HullWhite(0.05, 0.01))
    equity = vx.AcademyEquity(["US"])
    return book, market, vx.generate_scenarios(market, paths=SCENARIOS, years=YEARS, equity=equity)


def reserve() -> Iterator[Limit | Figure]:
    """Takes a quarter of an hour at its full size, so LIFETIME_ROWS may give another."""
    book, market, scenarios = _inputs(int(os.environ.get("LIFETIME_ROWS", 1000)))
    plain = vx.MonteCarlo(SCENARIOS, control_variates=False)
    groups = book.as_contract().groups["lifetime"]
    longest = book.take(np.argsort(-groups.years_left)[:2])
    vx.value_portfolio(longest, market, plain)
    valuation = timed(lambda: vx.value_portfolio(book, market, plain).totals)[0]
    unhedged = timed(lambda: vx.reserve(book, scenarios, years=YEARS))[0]
    yield Figure("Unhedged reserve with compiling, s", unhedged, f"{len(book):,} lifetime policies")
    hedge = vx.Hedge(market, "delta-rho")
    first = timed(lambda: vx.reserve(longest, scenarios, years=YEARS, hedge=hedge))[0]
    seconds, result = timed(lambda: vx.reserve(book, scenarios, years=YEARS, hedge=hedge))
    detail = f"{seconds:.0f} s against {valuation:.0f} s; a first call on two rows, {first:.0f} s"
    yield Limit("Hedged reserve, in valuations with Greeks", seconds / valuation, 10, detail)
    for name in ("best_efforts", "adjusted"):
        value, error = getattr(result, name)
        yield Figure(f"{name} less cash value", float(value - result.cash_value), f"± {error:,.0f}")
    yield Limit("Peak memory, MB", peak_megabytes(), 4_000, "the whole process")


def reserve_nested() -> Iterator[Figure]:
    """A few rows' Greeks on all scenarios and months, beside inner simulations as accurate.

    The inner simulations have no controls. Their cost is that of `value_portfolio` with Greeks for
    each row, path and month, over the months that are left from each date.
    """
    book, market, _ = _inputs(256)
    few = book.take(slice(SLICE))
    options: Any = {"paths": SCENARIOS, "horizon": YEARS, "premia": vx.RiskPremia(0.04)}
    for _ in range(2):
        fitted, study = timed(lambda: vx.backtest(few, market, strategies="delta-rho", **options))
    check: Any = study._check
    hedger, draw, errors, spreads = check.hedger, np.random.default_rng(0), [], []
    for month, path in draw.integers(0, [12 * YEARS, SCENARIOS], (CHECKS, 2)):
        ours, exact, noise = check.compared(month, path, vx.MonteCarlo(4 * hedger.inner_paths))
        errors.append((ours.delta - exact.delta) ** 2 - noise.delta**2)
        inner = samples.branching(market, check.outer, month, path, hedger.inner_paths, hedger.key)
        rows = (hedger.fit(*row[:2], inner, 0 * row[3], np.int32(month)) for row in check._rows)
        spreads.append(np.var(sum(row.delta for row in rows).reshape(2, -1).mean(axis=0)))
    paths = max(2, 2 * np.mean(spreads) / np.mean(errors))
    yield Figure("Inner paths for the same error in delta", paths, "in antithetic pairs")

    plain = vx.MonteCarlo(SCENARIOS, control_variates=False)
    valuation = [timed(lambda: vx.value_portfolio(book, market, plain).totals)[0] for _ in range(2)]
    whole, own = (12 * x.as_contract().groups["lifetime"].years_left for x in (book, few))
    cells = np.maximum(own[:, None] - np.arange(12 * YEARS), 0).sum() * SCENARIOS * paths
    nested = valuation[1] / (whole.sum() * SCENARIOS) * cells
    yield Figure("Nested simulation, in regressions", nested / fitted, f"{SLICE} rows")
