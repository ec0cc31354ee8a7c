"""`read_scenarios`: our own scenario files, or a vendor's."""

import dataclasses
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from vajax.checks.arguments import as_static_float, require_type, require_unused
from vajax.checks.errors import InputError, brief
from vajax.checks.ranges import RATE
from vajax.checks.rules import require_static
from vajax.io.markets.compounding import continuous
from vajax.io.scenarios import goes, series
from vajax.io.scenarios.folders import from_folder, from_series
from vajax.io.scenarios.found import (
    CASH,
    DEFLATOR,
    INDEX,
    OTHERS,
    PATH_RATE,
    SCENARIO,
    TIME,
    Choices,
    Found,
    in_memory,
    in_years,
)
from vajax.io.scenarios.stream import can_stream, read_record, streamed
from vajax.io.scenarios.wide import in_label_order, is_wide, unstacked
from vajax.io.tables.columns import Column
from vajax.io.tables.layout import Layout, no_header, search
from vajax.io.tables.options import Columns, HeaderRows, Options
from vajax.io.tables.reading import reader
from vajax.io.tables.records import Records, read_columns
from vajax.io.tables.source import Document, Source
from vajax.models.market import LEVEL
from vajax.scenarios.sets import (
    Block,
    Scenarios,
    index_column,
    is_other_index,
    zero_term,
)

_MOST_INDICES = 30


@reader
def read_scenarios(
    source: Source,
    *,
    indices: Sequence[str] | None = None,
    rate: float | None = None,
    spot: float | None = None,
    cumulative: bool | None = None,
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

    A folder has a file for each series, with a row for each scenario, as the Academy's generator
    writes them; `cumulative` says whether those with no header hold wealth or each period's factor.
    The NAIC's GOES layout is read too. `indices` names the headings, files or GOES funds to take,
    in the order of the funds' weights. `rate` is a flat continuous one, in place of a cash account.
    `spot` scales the first index to start from that level, for policies with an `index_level`.

    Our own files need no options, and are read a block at a time.
    """
    require_type("antithetic", antithetic, bool | None, "True")
    if dividend_yield is not None:
        require_static("dividend_yield", as_static_float(dividend_yield), RATE)
    require_type("cumulative", cumulative, bool | None, "True")
    if rate is not None:
        require_static("rate", rate := as_static_float(rate), RATE)
    if spot is not None:
        require_static("spot", spot := as_static_float(spot), LEVEL)
    choices = Choices(_index_names(indices), time_unit, compounding, cumulative, rate, spot)
    path = Path(source).expanduser() if isinstance(source, str | os.PathLike) else None
    record = (path and read_record(path)) or {}
    sizes = record.pop("scenarios", None), record.pop("dates", None)
    stated = {"antithetic": antithetic, "dividend_yield": dividend_yield}
    info = record | {name: value for name, value in stated.items() if value is not None}
    if record and choices.indices.get("index", "index") != "index" and dividend_yield is None:
        # Further indices reinvest theirs.
        info["dividend_yield"] = 0.0
    is_plain = not any((*choices, columns, unit, cells, header_rows)) and rate is cumulative is None
    is_ours = bool(record) and is_plain
    if is_ours and path is not None and can_stream(path):
        scenarios = streamed(path, *sizes, info)
    else:
        options = Options(sheet, cells, header_rows, columns, unit, decimal)
        if path is not None and path.is_dir():
            found = from_folder(path, options, choices)
        else:
            found = _from_table(source, options, choices, bool(record))
        scenarios = in_memory(found, choices, info)
    if record and sizes != (scenarios.count, len(scenarios.times)):
        raise InputError("does not match the record beside it: remove that file, NAME.json.")
    if scenarios.count % scenarios.group_size:
        raise InputError(f"has {scenarios.count} scenarios, which make no antithetic pairs.")
    return scenarios


def _index_names(given: Any) -> dict[str, str]:
    if given is None:
        return {}
    names = [given] if isinstance(given, str) else given
    if isinstance(names, list | tuple) and names and all(isinstance(x, str) for x in names):
        slugs = (
            re.sub(r"\W+", "_", x.removeprefix(index_column("")), flags=re.A) for x in names[1:]
        )
        found = dict(zip(["index", *map(index_column, slugs)], names, strict=True))
        if len(found) == len(set(names)) == len(names) <= _MOST_INDICES:
            return found
    raise InputError(
        f"indices = {brief(given)} is not valid: give 1 to {_MOST_INDICES} different names, as in "
        '["US", "SMALL"].'
    )


def _from_table(source: Source, options: Options, choices: Choices, is_ours: bool) -> Found:
    needed, document = (SCENARIO, TIME, INDEX), Document(source, options)
    in_goes = search(document, lambda x: goes.funds(x) and all(map(x.matches, needed[:2])))
    if in_goes and not in_goes.header.matches(INDEX):
        return _from_goes(in_goes, choices)
    if choices.indices:
        named = {**choices.indices, **(options.columns or {})}
        document = Document(source, dataclasses.replace(options, columns=named))
    layout = search(document, lambda header: all(map(header.matches, needed)))
    if not layout and (wide := search(document, lambda header: is_wide(header, SCENARIO))):
        layout = unstacked(wide, SCENARIO, TIME)
    if layout:
        return _from_rows(layout, choices, is_ours)
    if (one := series.read_series(document, SCENARIO, LEVEL)) is None:
        raise no_header(document, needed)
    require_unused("a file of one series", indices=choices.indices or None)
    name = Path(source).stem if isinstance(source, str | os.PathLike) else ""
    return from_series({"index": one}, name, choices)


def _by_date(
    layout: Layout, wanted: Sequence[Column], choices: Choices
) -> tuple[np.ndarray, Block]:
    """The times in years, and those of the wanted columns that a long table has."""
    require_unused("a table with a header", cumulative=choices.cumulative)
    if not (heading := layout.header.find(TIME)):
        raise InputError("has its times across the header. Name only variables with columns=.")
    # A file's weeks are 52 to the year, so its times are read as plain counts.
    time = TIME._replace(kind="number", at=heading.position)
    table = read_columns(layout, (SCENARIO, time, *wanted))
    times, order = _arranged(table, time)
    found = {c.name: table.columns[c][order] for c in wanted if c in table.columns}
    return in_years(times, heading, choices.time_unit), found


def _from_rows(layout: Layout, choices: Choices, is_ours: bool) -> Found:
    header, renamed = layout.header, layout.header.renamed
    own = [cell.lower() for i, cell in enumerate(header.cells) if i not in header.taken()]
    zeros = [
        Column((name,), PATH_RATE) for name in dict.fromkeys([*renamed, *own]) if zero_term(name)
    ]
    # A vendor's index_return is no index, so only our own files need not name theirs.
    named = header.cells if is_ours and not choices.indices else ()
    others = [Column((x,), LEVEL) for x in dict.fromkeys([*renamed, *named]) if is_other_index(x)]
    wanted = (INDEX, *others, DEFLATOR, CASH, *OTHERS, *zeros)
    layout.options.allow_columns(["variable", *(x.name for x in (SCENARIO, TIME, *wanted))])
    if choices.rate is None and not (header.matches(DEFLATOR) or header.matches(CASH)):
        problem = "has no deflator or cash account, and no flat `rate` is given."
        raise header.ask_for([DEFLATOR], problem, (SCENARIO, TIME, INDEX))
    years, found = _by_date(layout, wanted, choices)
    for name in (column.name for column in zeros):
        stated = choices.compounding if choices.compounding or name in renamed else "continuous"
        found[name] = continuous(found[name], stated)
    return Found(years, found)


def _from_goes(layout: Layout, choices: Choices) -> Found:
    layout.options.allow_columns([SCENARIO.name, TIME.name])
    indices = choices.indices or {"index": goes.MAIN_FUND}
    years, found = _by_date(layout, goes.columns(layout.header, indices, PATH_RATE), choices)
    return Found(years, goes.as_levels(found, indices, years, choices.compounding), True)


def _arranged(table: Records, time_column: Column) -> tuple[np.ndarray, np.ndarray]:
    """The times, and the row [dates, scenarios] of each cell."""
    labels, scenario = in_label_order(table.columns[SCENARIO])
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
