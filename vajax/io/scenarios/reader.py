"""`read_scenarios`: our own scenario files, or a vendor's."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from vajax.checks.arguments import as_static_float, require_choice, require_type, require_unused
from vajax.checks.errors import InputError
from vajax.checks.ranges import RATE, Range
from vajax.checks.rules import require_static
from vajax.io.markets.compounding import continuous
from vajax.io.scenarios.stream import can_stream, read_record, streamed
from vajax.io.scenarios.wide import is_wide, unstacked
from vajax.io.tables.columns import Column, Heading
from vajax.io.tables.layout import no_header, search
from vajax.io.tables.options import Columns, HeaderRows, Options
from vajax.io.tables.questions import Question
from vajax.io.tables.reading import current, reader
from vajax.io.tables.records import Records, read_columns
from vajax.io.tables.source import Document, Source
from vajax.models.market import LEVEL
from vajax.scenarios.sets import Block, Scenarios, is_other_index, zero_term

_PER_YEAR = {"years": 1, "quarters": 4, "months": 12, "weeks": 52, "days": 365}
_BLOCK = 1024
_PATH_RATE = Range(-1.5, 1.5, "a yearly rate", decimal=True)
_SCENARIO = Column(("scenario", "trial", "simulation", "sim", "path"), kind="text")
_TIME = Column(
    ("time", "t", "year", "years", "month", "months"), Range(0, 1e5, "a time"), kind="time"
)
_INDEX = Column(("index", "equity", "equity index"), LEVEL)
_DEFLATOR = Column(("deflator", "discount", "discount factor"), LEVEL, required=False)
_CASH = Column(("cash", "cash account", "cash index", "bank account"), LEVEL, required=False)
_OTHERS = (
    Column(("variance",), Range(0, np.inf, "a yearly variance"), required=False),
    Column(("short_rate",), _PATH_RATE, required=False),
    Column(("price_index", "cpi"), LEVEL, required=False),
    Column(("inflation",), _PATH_RATE, required=False),
    Column(("survival",), Range(0, 2, "a share alive"), required=False),
)


@reader
def read_scenarios(
    source: Source,
    *,
    time_unit: str | None = None,
    antithetic: bool | None = None,
    dividend_yield: float | None = None,
    compounding: str | None = None,
    sheet: str | None = None,
    cells: str | None = None,
    header_rows: HeaderRows | None = None,
    columns: Columns | None = None,
    unit: str | None = None,
    decimal: str | None = None,
) -> Scenarios:
    """Scenarios from a table with a row for each scenario and time, in any order.

    A row may instead be a scenario and a `variable`, with the times across the header.
    It needs `scenario`, `time` from 0, `index`, and `deflator` or its inverse, `cash`. Any of
    `generate_scenarios`'s other columns are read too, and `columns` maps those names to a vendor's,
    as in {"zero_10y": "SpotRate10"}. Such zero rates need their `compounding`. `antithetic` says
    that neighbouring scenarios are pairs, and `dividend_yield` what the index leaves out.

    Our own files need no options, and are read a block at a time.
    """
    require_type("antithetic", antithetic, bool | None, "True")
    if dividend_yield is not None:
        require_static("dividend_yield", as_static_float(dividend_yield), RATE)
    path = Path(source).expanduser() if isinstance(source, str | os.PathLike) else None
    record = (path and read_record(path)) or {}
    sizes = record.pop("scenarios", None), record.pop("dates", None)
    stated = {"antithetic": antithetic, "dividend_yield": dividend_yield}
    info = record | {name: value for name, value in stated.items() if value is not None}
    is_ours = bool(record) and not any((time_unit, compounding, columns, unit, cells, header_rows))
    if is_ours and path is not None and can_stream(path):
        scenarios = streamed(path, *sizes, info)
    else:
        options = Options(sheet, cells, header_rows, columns, unit, decimal)
        scenarios = _from_table(Document(source, options), time_unit, compounding, info)
    if record and sizes != (scenarios.count, len(scenarios.times)):
        raise InputError("does not match the record beside it: remove that file, NAME.json.")
    if scenarios.count % scenarios.group_size:
        raise InputError(f"has {scenarios.count} scenarios, which make no antithetic pairs.")
    return scenarios


def _from_table(
    document: Document, time_unit: str | None, compounding: str | None, info: dict[str, Any]
) -> Scenarios:
    needed = (_SCENARIO, _TIME, _INDEX)
    layout = search(document, lambda header: all(map(header.matches, needed)))
    if not layout and (wide := search(document, lambda header: is_wide(header, _SCENARIO))):
        layout = unstacked(wide, _SCENARIO, _TIME)
    if not layout:
        raise no_header(document, needed)
    header, renamed = layout.header, layout.header.renamed
    own = [cell.lower() for i, cell in enumerate(header.cells) if i not in header.taken()]
    if not (heading := header.find(_TIME)):
        raise InputError("has its times across the header. Name only variables with columns=.")
    # A file's weeks are 52 to the year, so its times are read as plain counts.
    time = _TIME._replace(kind="number", at=heading.position)
    zeros = [
        Column((name,), _PATH_RATE) for name in dict.fromkeys([*renamed, *own]) if zero_term(name)
    ]
    # A vendor's index_return is no index, so only our own files need not name theirs.
    named = header.cells if "vajax_version" in info else ()
    others = [Column((x,), LEVEL) for x in dict.fromkeys([*renamed, *named]) if is_other_index(x)]
    wanted = (_SCENARIO, time, _INDEX, *others, _DEFLATOR, _CASH, *_OTHERS, *zeros)
    document.options.allow_columns(["variable", *(column.name for column in wanted)])
    table = read_columns(layout, wanted)
    times, order = _arranged(table, time)
    found = {c.name: table.columns[c][order] for c in wanted[2:] if c in table.columns}
    if (cash := found.pop("cash", None)) is None and "deflator" not in found:
        raise header.ask_for([_DEFLATOR], "has no deflator or cash account.", needed)
    deflator = found["deflator"] if "deflator" in found else 1 / cash
    found["deflator"] = deflator / deflator[0]
    if not zeros:
        require_unused("scenarios with no zero rates", compounding=compounding)
    for name in (column.name for column in zeros):
        stated = compounding if compounding or name in renamed else "continuous"
        found[name] = continuous(found[name], stated)

    def source(names: tuple[str, ...]) -> Iterator[Block]:
        for first in range(0, order.shape[1], _BLOCK):
            yield {name: found[name][:, first : first + _BLOCK] for name in names}

    years = times / _per_year(times, heading, time_unit)
    return Scenarios(years, order.shape[1], tuple(found), info, source)


def _arranged(table: Records, time_column: Column) -> tuple[np.ndarray, np.ndarray]:
    """The times, and the row [dates, scenarios] of each cell."""
    labels, scenario = np.unique(table.columns[_SCENARIO], return_inverse=True)
    # Numbers go in their own order, not the alphabet's, so that pairs stay together.
    by_length = np.argsort([len(label) for label in labels], kind="stable")
    labels, scenario = labels[by_length], np.argsort(by_length)[scenario]
    times, date = np.unique(table.columns[time_column], return_inverse=True)
    if times[0] != 0 or len(times) < 2:
        raise InputError(
            f"has times from {times[0]:g} to {times[-1]:g}. Give rows for today, at time 0, and "
            "for later times counted from it."
        )
    cells = scenario * len(times) + date
    order = np.argsort(cells, kind="stable")
    wrong = np.flatnonzero(np.append(cells[order], -1) != np.arange(len(cells) + 1))[0]
    if wrong < len(cells) or len(cells) < len(labels) * len(times):
        is_repeat = 0 < wrong < len(cells) and cells[order[wrong]] < wrong
        label, time = divmod(wrong - is_repeat, len(times))
        raise InputError(
            f"scenario {labels[label]} has {'two rows' if is_repeat else 'no row'} for time "
            f"{times[time]:g}. Give each scenario one row for each time."
        )
    return times, order.reshape(-1, len(times)).T


def _per_year(times: np.ndarray, heading: Heading, time_unit: str | None) -> int:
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
    return per_year
