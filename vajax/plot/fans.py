"""Fan charts of scenarios and of mortality forecasts."""

from typing import TYPE_CHECKING

import numpy as np

from vajax.checks.arguments import as_count, require_count, require_type
from vajax.checks.errors import InputError, brief
from vajax.mortality.history import MortalityHistory
from vajax.mortality.projected import ProjectedMortality
from vajax.plot.style import GREY, axes, draw_fan, in_percent, tidy
from vajax.scenarios.consistency import FAN_LEVELS
from vajax.scenarios.sets import Scenarios

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def fan_chart(
    source: Scenarios | ProjectedMortality,
    column: str | None = None,
    *,
    age: int | None = None,
    years: int | None = None,
    history: MortalityHistory | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The median, in bands that hold 50%, 90% and 99% of the outcomes at each date.

    For scenarios, give a `column`, which is held whole in memory; the default is "index". For a
    mortality fit's `model`, give an `age`: its death rate is forecast for `years`, 30 by default,
    after any observed `history`.
    """
    kinds = Scenarios | ProjectedMortality
    require_type("source", source, kinds, "generate_scenarios(...) or fit_lee_carter(...).model")
    if isinstance(source, Scenarios):
        if any(option is not None for option in (age, years, history)):
            raise InputError("age, years and history are for a mortality model: give a column.")
        return _scenario_fan(source, "index" if column is None else column, ax)
    if column is not None:
        raise InputError(f"column = {brief(column)} is for scenarios: give, for example, age=65.")
    return _mortality_fan(source, as_count(age), 30 if years is None else years, history, ax)


def _scenario_fan(scenarios: Scenarios, column: str, ax: "Axes | None") -> "Axes":
    quantiles = np.quantile(scenarios[column], FAN_LEVELS, axis=1)
    ax = draw_fan(axes(ax), column, scenarios.times, quantiles, FAN_LEVELS)
    title = f"{scenarios.count:,} {scenarios.info.get('measure', '')}".strip() + " scenarios"
    return tidy(ax, title, "years from today", ax.get_ylabel())


def _mortality_fan(
    model: ProjectedMortality,
    age: int,
    years: int,
    history: MortalityHistory | None,
    ax: "Axes | None",
) -> "Axes":
    require_type("history", history, MortalityHistory | None, "the history that was fitted")
    for source in (model,) if history is None else (model, history):
        require_count("age", age, source.ages[0], source.ages[-1])
    bands = [model.forecast(years, 1 - 2 * level) for level in FAN_LEVELS if level < 0.5]
    rates = [*(b.lower for b in bands), bands[0].median, *(b.upper for b in reversed(bands))]
    quantiles = np.array(rates)[..., age - model.first_age]
    ax = draw_fan(axes(ax), "", bands[0].years, quantiles, FAN_LEVELS)
    if history is not None:
        observed = np.asarray(history.rates)[:, age - history.first_age]
        ax.plot(history.years, observed, ".", color=GREY, ms=4, label="observed")
    in_percent(ax)
    return tidy(ax, f"Mortality at age {age}", "calendar year", "central death rate (% a year)")
