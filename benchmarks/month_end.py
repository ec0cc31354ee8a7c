"""Explaining a month: its cost in runs with Greeks, and what it leaves unexplained."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import vajax as vx
from benchmarks.harness import Figure, Limit, timed
from vajax.portfolio.inputs import as_products

EXAMPLES = Path(__file__).parents[1] / "examples"
COPIES, SCENARIOS, DAYS = 30, 1000, 21


def explain_month() -> Iterator[Limit | Figure]:
    """Heston-Hull-White on five indices, with new lapses, exits and new business."""
    job, draw = vx.read_job(EXAMPLES / "portfolio.toml"), np.random.default_rng(0)
    market, engine = job.market, vx.MonteCarlo(SCENARIOS)
    book = vx.read_policies(EXAMPLES / "data" / "policies.csv")
    book = book.take(np.flatnonzero(np.isin(book.living_benefit, ["", "glwb"])).repeat(COPIES))
    rows = np.arange(len(book))
    accounts = book.account * draw.uniform(0.8, 1.2, len(book))
    book = replace(book, id=rows.astype(str), row=rows, account=accounts)
    funds = job.settings["portfolio"]["assumptions"].funds
    old, new = (vx.Assumptions(behaviour=vx.Lapses(x), funds=funds) for x in (0.04, 0.035))

    times = np.arange(1, DAYS + 1) / (12 * DAYS)
    daily = np.outer(market.indices.vols, market.indices.vols) * market.indices.correlation
    moves = draw.multivariate_normal(np.zeros(5), np.asarray(daily) * times[0], DAYS)
    index = 100 * np.exp(moves.cumsum(axis=0))
    later = replace(
        market,
        spot=index[-1, 0],
        indices=replace(market.indices, spots=index[-1, 1:]),
        curve=replace(market.curve, rates=market.curve.rates - 0.002),
        equity=replace(market.equity, v0=0.05),
    )

    def rolled(some: Any, terms: Any) -> Any:
        return vx.roll_forward(some, market, times, index, assumptions=terms).contract

    def second_time(run: Any) -> float:
        run()
        return timed(run)[0]

    opening = as_products(book.take(rows % 20 > 0), market, old)
    table = vx.explain((opening, market), (rolled(opening, None), later), engine)
    gaps = sum(abs(table[name, "change"]) for name in ("unexplained", "exits", "policy data"))
    share = 100 * float(gaps / np.abs(table["change"][:-1]).sum())
    error = 100 * float(table["unexplained", "stderr"] / np.abs(table["change"][:-1]).sum())
    detail = f"with exits and policy data; a gap within four errors of {error:.2f}% counts as noise"
    yield Limit("Unexplained on an aged book, % of gross", share, 0.5, detail)

    ends = (opening, market), (rolled(book.take(rows % 20 < 19), new), later)
    cost = second_time(lambda: vx.explain(*ends, engine))
    yield Figure("Explaining a month, s", cost, f"{len(opening)} rows, {SCENARIOS:,} scenarios")
    run = second_time(lambda: vx.value_portfolio(opening, market, engine).totals)
    yield Limit("A month, in runs with Greeks", cost / run, 8, f"one takes {run:.1f} s")
