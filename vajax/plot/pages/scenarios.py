"""The sections on a check of scenarios against a market."""

import json
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from vajax.plot.pages.parts import Chart, Listing, Part, Section, Sheet, Text, by_column, plain_name
from vajax.plot.style import BAND, BLUE, GREY, RED, draw_fan, in_percent, tidy
from vajax.scenarios.comparison import Comparison
from vajax.scenarios.consistency import FAN_LEVELS, MONEYNESS, Consistency, put_name

_CURVE_TERMS = (1, 2, 3, 5, 7, 10, 15, 20, 25, 30, 40, 50, 60, 80, 100)
_TESTS = {
    "deflator": "Do deflators give today's bond prices?",
    "index": "Does the deflated index keep its price?",
    "index returns": "Do the deflated index's returns add up to 0?",
    "survival": "Does mean survival match the life table?",
}
_COLUMNS = {
    "index": "Equity index",
    "variance": "Variance of the equity index",
    "deflator": "Deflator",
    "survival": "Share of lives that survive",
}


def consistency(check: Consistency) -> Iterator[Section]:
    tone = "headline" if check.is_real_world else "passed" if check.passed else "failed"
    yield Section("Tests", [*_verdict(check)], Text(f"{check!r}.", tone))
    yield Section("Martingale tests", [*_martingales(check)])
    yield Section("Curve", [_curve(check)])
    yield Section("Options", [*_options(check)])
    yield Section("Correlations", [*_correlations(check)])
    yield Section("Fan charts", [*_fans(check)])
    yield Section("How the scenarios were made", [*_record(check)])


def _verdict(check: Consistency) -> Iterator[Part]:
    scenarios = check.scenarios
    pairs = ", in antithetic pairs" if scenarios.group_size > 1 else ""
    yield Text(
        f"{scenarios.count:,} scenarios{pairs}, at {len(scenarios.times)} dates to "
        f"{scenarios.times[-1]:g} years. Each test compares a mean over the scenarios with a price "
        "today. Its score is the gap in standard errors, corrected for skewness (Hall, 1992), "
        "after an allowance of 0.001% for rounding and, for puts, 0.5% of the price for the time "
        f"step. A test fails beyond ±{check.limit:.2f}, the Bonferroni limit at which a sound set "
        f"fails any test about {100 * check.level:g}% of the time or less. A pass rules out only "
        "errors larger than the bands below."
    )
    rows, every = [], []
    for name, test in check.comparisons.items():
        worst, failed = np.argmax(np.abs(test.scores)), len(check.failures.get(name, ()))
        result = f"FAILED {failed}" if failed else "passed"
        result = f"{failed} differ" if check.is_real_world else result
        rows.append((name, result, len(test.times), test.scores[worst], test.times[worst]))
        every += [(name, *row) for row in zip(*test[:4], test.scores, strict=True)]
    columns = by_column(("repriced", "result", "tests", "worst_score", "at_year"), rows)
    yield Sheet.of("What was repriced", columns, worst_score="+z.2f", at_year="g")
    names = "repriced", "year", "market", "scenarios", "stderr", "score"
    yield Sheet("Every test", by_column(names, every))


def _martingales(check: Consistency) -> Iterator[Part]:
    yield Text(
        "Each deflated asset's mean over its price today, less 1. The running sum of the deflated "
        "index's returns is tested too, since it has lighter tails than the index's level. The "
        "dark band is ±1.96 standard errors and the light one the joint limit, both before the "
        "skewness correction. Failures are red."
    )
    for name, test in check.comparisons.items():
        if not name.startswith("put"):
            title = _TESTS.get(name, f"Does the deflated {name} keep its price?")
            yield Chart(title, partial(_draw_gap, test, check.limit), 3)


def _draw_gap(test: Comparison, limit: float, ax: Any) -> None:
    scale = np.where(test.target > 1e-4, test.target, 1)
    gap, failed = (test.mean - test.target) / scale, np.abs(test.scores) > limit
    ax.plot(test.times, gap, ".-", color=GREY, lw=1, label="gap")
    bands = ("limit", limit * test.stderr + test.allowance, 0.13), ("95%", BAND * test.stderr, 0.27)
    for name, width, shade in bands:
        edges = -width / scale, width / scale
        ax.fill_between(test.times, *edges, color=BLUE, alpha=shade, lw=0, label=name)
    if failed.any():
        ax.plot(test.times[failed], gap[failed], "o", color=RED, ms=5, label="beyond")
    in_percent(ax)
    tidy(ax, "", "years from today", "gap from the market (%)")


def _curve(check: Consistency) -> Sheet:
    test = check.comparisons["deflator"]
    shown = np.isin(test.times.round(2), _CURVE_TERMS) | (test.times == test.times[-1])
    times, target, mean, error = (x[shown] for x in test[:4])
    market, ours = -np.log(target) / times, -np.log(mean) / times
    columns = {"years": times, "market": market, "scenarios": ours}
    columns |= {"gap in bp": 1e4 * (ours - market), "stderr": 1e4 * error / mean / times}
    title = "Continuous zero rates, from the mean deflator"
    return Sheet.of(
        title, columns, years="g", market=".3%", scenarios=".3%", **{"gap in bp": "+z.1f"}
    )


def _options(check: Consistency) -> Iterator[Part]:
    yield Text(
        "Puts as a share of the index, and the Black volatility of those struck at the forward, "
        "with ±1.96 standard errors. Beyond the last quote, the market's figures are the model's "
        "own."
    )
    yield Chart("Do the scenarios give the market's volatility?", partial(_draw_vols, check))
    vols = check.implied_vols
    columns, styles = {"years": vols.terms}, {"years": "g"}
    for moneyness in MONEYNESS:
        test = check.comparisons[put_name(moneyness)]
        names = [f"{x}, strike {moneyness:.0%}" for x in ("market", "scenarios", "score")]
        columns |= zip(names, (test.target, test.mean, test.scores), strict=True)
        styles |= zip(names, (".2%", ".2%", "+z.1f"), strict=True)
    columns |= {"market_vol": vols.market, "scenarios_vol": vols.scenarios}
    yield Sheet.of("Puts", columns, **styles, market_vol=".1%", scenarios_vol=".1%")


def _draw_vols(check: Consistency, ax: Any) -> None:
    vols = check.implied_vols
    ax.plot(vols.terms, vols.market, "_-", color=GREY, label="market")
    ax.errorbar(vols.terms, vols.scenarios, BAND * vols.stderr, fmt="o", ms=4, label="scenarios")
    in_percent(ax)
    tidy(ax, "", "term of the put (years)", "implied volatility (% a year)")


def _correlations(check: Consistency) -> Iterator[Part]:
    if not check.correlations:
        yield Text("Only the index is random in these columns.")
        return
    yield Text(
        "Between one period's shocks, with those of rates corrected for random volatility. A "
        "period's correlation is only near the model's instantaneous one, and jumps weaken it, so "
        "these are not part of the verdict."
    )
    rows = [
        (name, "none" if model is None else f"{model:z.3f}", value, error)
        for name, model, value, error in check.correlations
    ]
    yield Sheet.of("Correlations", by_column(("between", "model", "scenarios", "stderr"), rows))


def _fans(check: Consistency) -> Iterator[Part]:
    yield Text("Central ranges of the first 10,000 scenarios at most.")
    for name, quantiles in check.fans.items():
        title = _COLUMNS.get(name, plain_name(name).capitalize())
        if term := check.scenarios.zero_terms.get(name):
            title = f"{term:g}-year zero rate"
        yield Chart(title, partial(_draw_fan, name, check.fan_times, quantiles), 3)


def _draw_fan(name: str, times: np.ndarray, quantiles: np.ndarray, ax: Any) -> None:
    draw_fan(ax, name, times, quantiles, FAN_LEVELS)
    ax.set_ylabel(plain_name(ax.get_ylabel()) + "\non a log scale" * (ax.get_yscale() == "log"))


def _record(check: Consistency) -> Iterator[Part]:
    info = dict(check.scenarios.info)
    model = info.pop("model", None)
    columns = {"item": [*info], "as recorded": [*map(str, info.values())]}
    yield Sheet.of("The scenarios' record", columns) if info else Text("Nothing is recorded.")
    if model is not None:
        yield Listing("Model", json.dumps(model, indent=1))
