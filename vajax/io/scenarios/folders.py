"""Gathering scenarios from a file for each series."""

import dataclasses
from pathlib import Path

import numpy as np

from vajax.checks.arguments import require_choice, require_unused
from vajax.checks.errors import InputError
from vajax.io.markets.compounding import continuous
from vajax.io.scenarios import series
from vajax.io.scenarios.found import (
    CASH,
    DEFLATOR,
    INDEX,
    PATH_RATE,
    SCENARIO,
    Choices,
    Found,
    in_years,
)
from vajax.io.tables.columns import Heading
from vajax.io.tables.header import names_it
from vajax.io.tables.options import Options
from vajax.io.tables.questions import Question
from vajax.io.tables.reading import current, note
from vajax.io.tables.source import Document
from vajax.io.tables.text import naming
from vajax.models.market import LEVEL
from vajax.scenarios.sets import (
    zero_term,
)

_ACADEMY_DATES = 361


def from_folder(folder: Path, options: Options, choices: Choices) -> Found:
    files, renamed = series.files_in(folder), options.columns or {}
    usual = {c.name: x for c in (INDEX, DEFLATOR, CASH) for x in files if names_it(x, c)}
    usual |= {x: x for x in files if zero_term(x)}
    usual = {name: x for name, x in {"index": "us", "cash": "money"}.items() if x in files} | usual
    options.allow_columns([*(x.name for x in (INDEX, DEFLATOR, CASH)), *filter(zero_term, renamed)])
    current().used |= {f"columns.{name}" for name in renamed}
    names = {x: str(own).lower() for x, own in {**usual, **choices.indices, **renamed}.items()}
    if choices.rate is not None or "deflator" in names:
        names.pop("cash", None)
    if not files:
        raise InputError("is a folder with no tables in it. Give it a file for each series.")
    if "index" not in names:
        stems = [[path.stem] for path in files.values()]
        raise Question("does not say which files are the indices.", indices=stems)
    if "ust" in files:
        note(f"{files['ust'].name} is not read. Give a file for each term, such as UST_10y.csv.")
    plain, read = dataclasses.replace(options, columns=None), dict[str, series.Series]()
    for name, own in (names | {x: x for x in files if series.treasury_term(x)}).items():
        require_choice(f"the file for {name}", own, files)
        allowed = PATH_RATE if zero_term(name) or series.treasury_term(name) else LEVEL
        with naming(files[own].name):
            one = series.read_series(Document(files[own], plain), SCENARIO, allowed)
            if one is None:
                raise InputError(
                    "is not a row of figures for each scenario. Give only figures, or a header "
                    "such as: scenario, 0, 1, 2."
                )
            if read and not one.is_like(next(iter(read.values()))):
                first = files[next(iter(names.values()))].name
                raise InputError(f"has other scenarios or times than {first}. Give all the same.")
        if zero_term(name):
            stated = choices.compounding if choices.compounding or name in renamed else "continuous"
            one = one._replace(values=continuous(one.values, stated))
        read[name] = one
    return from_series(read, names["index"], choices)


def from_series(read: dict[str, series.Series], main: str, choices: Choices) -> Found:
    first, found = read["index"], {name: one.values for name, one in read.items()}
    par = {term: found.pop(name) for name in read if (term := series.treasury_term(name))}
    times, unit = np.array(first.times), choices.time_unit
    if first.times:
        require_unused("a table with a header", cumulative=choices.cumulative)
    else:
        levels = {name: x for name, x in found.items() if not zero_term(name)}
        found |= series.as_wealth(levels, choices.cumulative)
        times = np.arange(len(first.values), dtype=float)
        unit = unit or ("months" if len(times) == _ACADEMY_DATES else None)
    years = in_years(times, Heading(0, "time", first.unit), unit)
    is_academy = not first.times and main.lower() in series.ACADEMY_FUNDS
    return Found(years, series.zero_rates(par) | found, is_academy)
