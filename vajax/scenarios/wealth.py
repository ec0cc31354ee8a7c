"""`wealth_ratios`: what real-world scenarios make of 1 invested, beside the Academy's standard."""

import dataclasses

import numpy as np

from vajax.checks.arguments import require_choice, require_count, require_type
from vajax.checks.errors import InputError
from vajax.checks.notices import warn
from vajax.results.figures import Panel, with_error
from vajax.results.table import Table
from vajax.results.tails import Estimate, standard_error, value_at_risk
from vajax.scenarios.sets import RISK_NEUTRAL, Scenarios

_PERCENTS = (0.5, 1, 2.5, 5, 10, 50, 90, 95, 97.5, 99, 99.5)
#: For diversified US equity, by years and percentile (American Academy of Actuaries, 2005).
_POINTS: dict[int, dict[float, float]] = {
    1: {2.5: 0.78, 5: 0.84, 10: 0.90, 90: 1.28, 95: 1.35, 97.5: 1.42},
    5: {2.5: 0.72, 5: 0.81, 10: 0.94, 90: 2.17, 95: 2.45, 97.5: 2.72},
    10: {2.5: 0.79, 5: 0.94, 10: 1.16, 90: 3.63, 95: 4.36, 97.5: 5.12},
    20: {5: 1.51, 10: 2.10, 90: 9.02, 95: 11.70},
}
#: Enough for five beyond the outermost point, and beyond any percentile that is shown.
FEWEST_SCENARIOS, _FEWEST_BEYOND = 200, 5
_CLEAR_ERRORS = 3


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class WealthRatios:
    """`ratios["2.5%", "10y"]` is a percentile of one index's wealth, and `stderr` has its error.

    `calibration` has a row such as "10y 2.5%" for each of the Academy's points, with the columns
    `point`, `scenarios`, `stderr` and `margin`, which is negative where the tail is too thin.
    """

    index: str
    count: int
    ratios: Table
    stderr: Table
    calibration: Table

    @property
    def missed(self) -> tuple[str, ...]:
        """The points that are missed by more than three standard errors."""
        table = self.calibration
        is_missed = np.asarray(table["margin"]) < -_CLEAR_ERRORS * np.asarray(table["stderr"])
        return tuple(np.array(table.rows)[is_missed].tolist())

    def panels(self) -> list[Panel]:
        cells = np.vectorize(with_error)(self.ratios.columns, self.stderr.columns).T.tolist()
        figures = [[name, *row] for name, row in zip(self.ratios.rows or (), cells, strict=True)]
        points, missed, table = [], self.missed, self.calibration
        for name, (point, ratio, error, margin) in zip(
            table.rows or (), np.asarray(table.columns).T, strict=True
        ):
            outcome = (
                "met" if margin >= 0 else "MISSED" if name in missed else "short, within error"
            )
            points.append([name, f"{point:.2f}", with_error(ratio, error), outcome])
        return [
            Panel(
                f"Wealth from 1 in {self.index}, dividends included, in {self.count:,} scenarios",
                ["", *self.ratios.names],
                figures,
            ),
            Panel(
                "Against the Academy's calibration points, which are for diversified US equity",
                ["", "point", "scenarios", "outcome"],
                points,
            ),
        ]

    def __repr__(self) -> str:
        return "\n\n".join(panel.text() for panel in self.panels())

    def _repr_html_(self) -> str:
        return "".join(panel.html() for panel in self.panels())


def horizons(scenarios: Scenarios) -> dict[int, int]:
    """The row of each of the calibration's years that the scenarios have."""
    rows = scenarios.rows_at(np.array(list(_POINTS), float)).tolist()
    return {years: row for years, row in zip(_POINTS, rows, strict=True) if row > 0}


def wealth_ratios(scenarios: Scenarios, index: str = "index") -> WealthRatios:
    """Percentiles and moments of an index's total return over 1, 5, 10 and 20 years.

    A low percentile meets its calibration point if it is no higher, and a high one if no lower.
    """
    require_type("scenarios", scenarios, Scenarios, 'read_scenarios("s.parquet")')
    require_choice("index", index, scenarios.indices)
    require_count("the number of scenarios", scenarios.count, FEWEST_SCENARIOS, 10**7)
    if not (rows := horizons(scenarios)):
        raise InputError("The scenarios have no date at 1, 5, 10 or 20 years: give longer ones.")
    paid = scenarios.info.get("dividend_yield") if index == "index" else 0.0
    if paid is None:
        warn("The scenarios state no dividend_yield, so their index is taken to include dividends.")
    if scenarios.info.get("measure") == RISK_NEUTRAL:
        warn("These scenarios are risk-neutral, and the calibration points are for the real world.")
    blocks = scenarios.blocks([index])
    wealth = np.hstack([x[index][list(rows.values())] / x[index][0] for x in blocks])
    found = {
        years: _statistics(sample * np.exp((paid or 0.0) * years), scenarios.group_size)
        for years, sample in zip(rows, wealth, strict=True)
    }
    names = list(next(iter(found.values())))
    ratios, errors = (
        Table.of(
            {f"{t}y": np.array([x[i] for x in own.values()]) for t, own in found.items()}, names
        )
        for i in (0, 1)
    )
    points = {
        f"{years}y {percent:g}%": (point, *found[years][f"{percent:g}%"], np.sign(percent - 50))
        for years in rows
        for percent, point in _POINTS[years].items()
    }
    point, ratio, error, side = np.array(list(points.values())).T
    columns = {
        "point": point,
        "scenarios": ratio,
        "stderr": error,
        "margin": side * (ratio - point),
    }
    return WealthRatios(index, scenarios.count, ratios, errors, Table.of(columns, list(points)))


def _percentile(wealth: np.ndarray, level: float, group: int) -> Estimate:
    value, error = value_at_risk(wealth, level, group)
    # Pairs can straddle the median exactly, yet it is known only to the gap between neighbours.
    low, high = np.quantile(wealth, level + np.array([-2, 2]) / len(wealth))
    return Estimate(value, max(error, (high - low) / 4))


def _statistics(wealth: np.ndarray, group: int) -> dict[str, Estimate]:
    shown = [x for x in _PERCENTS if min(x, 100 - x) * len(wealth) >= 100 * _FEWEST_BEYOND]
    found = {f"{x:g}%": _percentile(wealth, x / 100, group) for x in shown}
    mean, spread = wealth.mean(), wealth.std(ddof=1)
    spread_error = standard_error((wealth - mean) ** 2, group) / max(2 * spread, 1e-300)
    return found | {
        "mean": Estimate(mean, standard_error(wealth, group)),
        "stdev": Estimate(spread, spread_error),
    }
