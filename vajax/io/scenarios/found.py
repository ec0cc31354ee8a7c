"""What all layouts of scenarios share: their columns, and making a set of what was found."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from vajax.checks.arguments import require_choice, require_unused
from vajax.checks.errors import InputError
from vajax.checks.ranges import Range
from vajax.io.tables.columns import Column, Heading
from vajax.io.tables.questions import Question
from vajax.io.tables.reading import current
from vajax.models.market import LEVEL
from vajax.scenarios.sets import (
    REAL_WORLD,
    Block,
    Scenarios,
    zero_term,
)

_PER_YEAR = {"years": 1, "quarters": 4, "months": 12, "weeks": 52, "days": 365}
_BLOCK = 1024
PATH_RATE = Range(-1.5, 1.5, "a yearly rate", decimal=True)
SCENARIO = Column(("scenario", "trial", "simulation", "sim", "path", "scen"), kind="text")
TIME = Column(
    ("time", "t", "year", "years", "month", "months"), Range(0, 1e5, "a time"), kind="time"
)
INDEX = Column(("index", "equity", "equity index"), LEVEL)
DEFLATOR = Column(("deflator", "discount", "discount factor"), LEVEL, required=False)
CASH = Column(("cash", "cash account", "cash index", "bank account"), LEVEL, required=False)
OTHERS = (
    Column(("variance",), Range(0, np.inf, "a yearly variance"), required=False),
    Column(("short_rate",), PATH_RATE, required=False),
    Column(("price_index", "cpi"), LEVEL, required=False),
    Column(("inflation",), PATH_RATE, required=False),
    Column(("survival",), Range(0, 2, "a share alive"), required=False),
)


class Choices(NamedTuple):
    """The options that only scenarios have."""

    #: The source's own name for each index, by column.
    indices: dict[str, str]
    time_unit: str | None
    compounding: str | None
    cumulative: bool | None
    rate: float | None
    spot: float | None


class Found(NamedTuple):
    years: np.ndarray
    columns: Block
    #: Whether it is a regulator's layout, which has total returns in the real world.
    is_prescribed: bool = False


def in_memory(found: Found, choices: Choices, info: dict[str, Any]) -> Scenarios:
    years, columns = found.years[:, None], dict(found.columns)
    cash, shape = columns.pop("cash", None), columns["index"].shape
    if not any(map(zero_term, columns)):
        require_unused("scenarios with no zero rates", compounding=choices.compounding)
    if (rate := choices.rate) is not None:
        if "deflator" in columns:
            raise InputError(
                f"has a deflator of its own, so rate = {rate:g} is not needed. Drop it."
            )
        columns["deflator"] = np.broadcast_to(np.exp(-rate * years), shape)
        if not any(map(zero_term, columns)):
            columns |= dict.fromkeys(("zero_1y", "zero_30y"), np.broadcast_to(rate, shape))
    elif cash is None and "deflator" not in columns:
        advice = "Give a flat one, as in rate=0.04, or a folder that has MONEY.csv or cash.csv."
        raise Question("has no interest rate to discount by.", advice, rate=[0.04, ...])
    deflator: Any = columns["deflator"] if "deflator" in columns else 1 / np.asarray(cash)
    columns["deflator"] = deflator / deflator[0]
    if found.is_prescribed:
        paid = info.get("dividend_yield", 0.0)
        info = info | {"measure": REAL_WORLD, "dividend_yield": paid, "total_return": True}
        columns["index"] = columns["index"] * np.exp(-paid * years)
    if choices.spot is not None:
        columns["index"] = choices.spot * columns["index"] / columns["index"][0]

    def source(names: tuple[str, ...]) -> Iterator[Block]:
        for first in range(0, shape[1], _BLOCK):
            yield {name: columns[name][:, first : first + _BLOCK] for name in names}

    return Scenarios(found.years, shape[1], tuple(columns), info, source)


def in_years(times: np.ndarray, heading: Heading, time_unit: str | None) -> np.ndarray:
    current().used.add("time_unit")
    if time_unit and heading.unit not in (None, time_unit):
        raise InputError(
            f"column {heading.text!r} is in {heading.unit}, but time_unit = {time_unit!r}. Drop it."
        )
    time_unit = time_unit or heading.unit
    # A count of steps and a count of years look alike.
    if time_unit is None and np.all(times % 1 == 0):
        problem = f"has times in whole numbers up to {times[-1]:g}, which may be years or steps."
        raise Question(problem, time_unit=list(_PER_YEAR))
    require_choice("time_unit", time_unit or "years", _PER_YEAR)
    if times[-1] > 150 * (per_year := _PER_YEAR[time_unit or "years"]):
        raise InputError(f"runs to {times[-1] / per_year:g} years, beyond 150. Check time_unit.")
    return times / per_year
