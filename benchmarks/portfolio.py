"""Whole books: beside lifelib, the cost of Greeks, and how time and memory grow."""

import contextlib
import dataclasses
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import lifelib
import modelx
import numpy as np
import pandas as pd

import vajax as vx
from benchmarks.harness import (
    FIRST_RELEASE,
    Figure,
    Limit,
    Row,
    one_core,
    peak_megabytes,
    race,
    released,
    timed,
)

EXAMPLE = Path(__file__).parents[1] / "examples" / "portfolio.toml"
SCENARIOS = 1000
_SEEDS = """
import time, vajax as vx
job, book = vx.read_job("examples/portfolio.toml"), vx.read_policies("examples/data/policies.csv")
for seed in range(31):
    start, engine = time.perf_counter(), vx.MonteCarlo(1000, key=seed)
    terms = job.settings["portfolio"]["assumptions"]
    totals = vx.value_portfolio(book, job.market, engine, terms, greeks=False).totals
    print(time.perf_counter() - start, totals["value", "total"], totals["value", "stderr"])
"""


def _months(book: vx.Book) -> float:
    return 12 * float(np.sum(book.term - book.duration))


def _maturity_guarantees() -> tuple[vx.Book, Callable[[], dict[str, np.ndarray]]]:
    """The nine model points of lifelib's CashValue_ME_EX4, 2,048 times; and their valuation."""
    rows = pd.DataFrame({"account": np.tile(np.linspace(500_000, 300_000, 9), 2048)})
    rows = rows.assign(count=100, guarantee=500_000, term=10, age=20, duration=0, fee=0)
    book = vx.read_policies(rows.assign(riders="gmab", base="premium").reset_index(names="id"))
    market = vx.Market(1.0, vx.YieldCurve.flat(0.02), vx.BlackScholes(0.03))
    given = book, market, vx.MonteCarlo(SCENARIOS), vx.Assumptions(vx.Makeham(0.0, 0.0))
    return book, lambda: vx.value_portfolio(*given, greeks=False).policies


def lifelib_book() -> Iterator[Row]:
    """CashValue_ME_EX4's nine maturity guarantees, repeated, on 1,000 scenarios."""
    model = modelx.read_model(Path(lifelib.__file__).parent / "libraries/savings/CashValue_ME_EX4")
    projection, points = model.Projection, model.Projection.model_point_table

    def repeated(times: int) -> pd.DataFrame:
        table = pd.concat([points] * times, ignore_index=True)
        return table.set_axis(pd.Index(table.index + 1, name=points.index.name))

    def peer() -> np.ndarray:
        projection.clear_all()
        return np.reshape(np.asarray(projection.pv_claims_over_av("MATURITY")), (-1, SCENARIOS))

    def cost(times: int) -> float:
        projection.model_point_table = repeated(times)
        return min(timed(peer)[0] for _ in range(2)) / times

    book, ours = _maturity_guarantees()
    first, peak = timed(ours)[0], peak_megabytes()
    # lifelib gets the number of model points at which it is quickest for each.
    best = min((1, 4, 16), key=cost)
    projection.model_point_table = repeated(best)
    result = race(ours, peer, 3, by_core=True)
    result = dataclasses.replace(result, compile_time=first - result.ours, peak_megabytes=peak)
    cells = SCENARIOS * _months(book) * np.array([1, best / 2048])
    mine, theirs = np.array([result.ours, result.theirs]) / cells * 1e9
    value, error = (result.our_result[name][8] for name in ("value", "stderr"))
    detail = (
        f"{mine:.2f} ns a policy-scenario-month against {theirs:.0f} (on {9 * best} points); the "
        f"ninth is worth {value:,.0f} ± {error:,.0f} against {result.their_result[8].mean():,.0f}"
    )
    yield Row("A book of maturity guarantees", "lifelib", theirs / mine, 150, result, detail)


def gaspatchio_book() -> Iterator[Figure | str]:
    """The same product. It needs Python 3.12, so GASPATCHIO_PYTHON may name another interpreter."""
    python = os.environ.get("GASPATCHIO_PYTHON", sys.executable)
    if subprocess.run([python, "-c", "import gaspatchio"], capture_output=True).returncode:
        yield f"Skipped: {python} has no gaspatchio. Set GASPATCHIO_PYTHON to a Python that has."
        return
    book, ours = _maturity_guarantees()
    value, error = (ours()[name][8] for name in ("value", "stderr"))
    # Unlike the other peers it uses every core, so it is confined too.
    for name, cores in (("", contextlib.nullcontext), (", core for core", one_core)):
        with cores():
            mine = min(timed(ours)[0] for _ in range(3)) / (SCENARIOS * _months(book))
            printed = subprocess.check_output(
                [python, Path(__file__).parent / "gaspatchio_peer.py"]
            )
        theirs, their_value, their_error = map(float, printed.split())
        detail = (
            f"{1e9 * mine:.2f} ns a policy-scenario-month against {1e9 * theirs:.2f}; the ninth is "
            f"worth {value:,.0f} ± {error:,.0f} against {their_value:,.0f} ± {their_error:,.0f}"
        )
        yield Figure(f"Maturity guarantees, times gaspatchio's speed{name}", theirs / mine, detail)


def mixed_book(size: int) -> vx.Book:
    """Gan and Valdez's mix of benefits, bases, ages and terms, drawn at random."""
    draw = np.random.default_rng(0)
    riders = np.array(["gmdb", "gmab", "gmab", "gmib", "gmwb"])
    kind = draw.choice(5, size, p=np.array([3, 4, 4, 4, 4]) / 19)
    base = draw.choice(["premium", "roll-up", "ratchet"], size)
    paired = (kind > 0) & (base == "ratchet") & (draw.random(size) < 0.5)
    duration, term = draw.integers(6, 173, size) / 12, draw.integers(15, 30, size)
    account, withdraws = draw.uniform(5e4, 5e5, size), kind == 4
    table = {
        "id": np.arange(size),
        "riders": np.char.add(np.where(paired, "gmdb+", ""), riders[kind]),
        "base": base,
        "sex": draw.choice(["M", "F"], size),
        "age": draw.integers(35 * 12, 65 * 12, size) / 12,
        "duration": duration,
        "term": term * (1 + (kind == 2)),
        "renewal_years": np.where(kind == 2, term, np.nan),
        "account": account,
        "guarantee": account * draw.uniform(1, 1.8, size),
        "roll_up": np.where(base == "roll-up", 0.05, np.nan),
        "withdrawal_rate": np.where(withdraws, 0.05, np.nan),
        "balance": np.where(withdraws, account, np.nan),
        "annuity_interest": np.where(kind == 3, 0.05, np.nan),
        "fee": 0.006,
        "charges": 0.02,
    }
    funds = {f"fund_{i + 1}": draw.random(size) for i in range(10)}
    return vx.read_policies(pd.DataFrame(table | funds))


def _valuation(book: vx.Book, greeks: bool = True) -> vx.BookValuation:
    job = vx.read_job(EXAMPLE)
    return vx.value_portfolio(
        book,
        job.market,
        vx.MonteCarlo(SCENARIOS),
        job.settings["portfolio"]["assumptions"],
        greeks=greeks,
    )


def book_greeks() -> Iterator[Limit]:
    book = mixed_book(7_600)
    result = race(lambda: _valuation(book).totals, lambda: _valuation(book, False).totals, 2)
    detail = (
        f"{result.ours:.1f} s against {result.theirs:.1f} s for {len(book):,} policies; "
        f"compile {result.compile_time:.0f} s"
    )
    yield Limit("Value with all Greeks, in values", result.ours / result.theirs, 6, detail)


def book_accuracy() -> Iterator[Limit]:
    """The example book's total, beside the first release's, over 30 seeds."""
    ours, theirs = (_seeds(source) for source in (EXAMPLE.parents[1], released(FIRST_RELEASE)))
    seconds, scatter = (
        [np.median(x[0]) for x in (ours, theirs)],
        [x[1].std(ddof=1) for x in (ours, theirs)],
    )
    detail = (
        f"± {scatter[0]:,.0f} in {seconds[0]:.2f} s against ± {scatter[1]:,.0f} in "
        f"{seconds[1]:.2f} s; the means are {ours[1].mean():,.0f} and {theirs[1].mean():,.0f}"
    )
    share = seconds[0] / seconds[1] * (scatter[0] / scatter[1]) ** 2
    yield Limit("Time for a given error, as a share of the release's", share, 0.1, detail)
    stated = np.sqrt(np.mean(ours[2] ** 2))
    # Over 30 seeds, a scatter is known to 13%.
    gap, detail = abs(scatter[0] / stated - 1), f"the stated error is {stated:,.0f}"
    yield Limit("The scatter against the stated error, relative gap", gap, 0.3, detail)


def _seeds(source: Path) -> np.ndarray:
    """Seconds, totals and errors, from a process that imports this source."""
    run = subprocess.run(
        [sys.executable, "-c", _SEEDS], cwd=source, capture_output=True, text=True, check=True
    )
    return np.loadtxt(run.stdout.splitlines()[1:]).T


def large_book() -> Iterator[Limit]:
    """Takes about ten minutes."""
    book = mixed_book(190_000)
    tenth = book.take(slice(None, None, 10))
    _valuation(book.take(slice(None, None, 100)))
    small, large = (timed(lambda part=part: _valuation(part).totals)[0] for part in (tenth, book))
    each = large / _months(book) / SCENARIOS * 1e9
    detail = f"{large:.0f} s against {small:.1f} s; {each:.1f} ns a policy-scenario-month"
    yield Limit("190,000 policies with Greeks, in tenths", large / small, 11, detail)
    yield Limit("Peak memory, MB", peak_megabytes(), 4_000, "the whole process")
