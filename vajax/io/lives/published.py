"""Life tables and improvement scales from the tables that the SOA's service publishes."""

import re
from typing import Any, NamedTuple

import numpy as np

from vajax.checks.arguments import require_count
from vajax.checks.errors import InputError, brief
from vajax.io.lives.life_rates import (
    Rates,
    choose_year,
    complete_ages,
    from_living,
    is_by_issue_age,
    select_fields,
)
from vajax.io.lives.xtbml import Publication, RawTable
from vajax.io.tables import arrow, numbers
from vajax.io.tables.questions import Question, choose
from vajax.io.tables.reading import Area, current, note
from vajax.io.tables.units import UNITS

# Healthy, disabled, generational, insured, life table, annuitant, group, population and CSO.
_MORTALITY_CODES = {"1", "2", "3", "4", "57", "78", "83", "84", "85"}
# Exports name the kind and give no code.
_MORTALITY_NAMES = re.compile(r".*mortality|life table|group life|cso ?/ ?cet", re.IGNORECASE)
# The service files a few such tables under a mortality code.
_NOT_MORTALITY = re.compile(r"\b(factors|remarriage)\b", re.IGNORECASE)
# The CMI lists select rates by attained age, not by age at selection, and says so in this way.
_BY_ATTAINED_AGE = "q[x-t]+t"
# One published table spells it "Duation", and one names its axes in the wrong order.
_BY_DURATION = (["age", "duration"], ["age", "duation"])
_BY_YEAR = (["age", "year"], ["year", "age"])


class _Figures(NamedTuple):
    rates: Rates
    #: The first duration or year.
    first: int


def life_table_fields(
    file: Publication, table: int | None, year: int | None, unit: str | None
) -> dict[str, Any]:
    """The arguments of the `LifeTable` that a file describes."""
    if not _is_mortality(file):
        remedy = "Use read_improvement." if _is_scale(file) else "Give a mortality table."
        raise InputError(f"{_kind(file)}, not of probabilities of death from all causes. {remedy}")
    blocks = file.blocks if table is None and _is_select(file.blocks) else [_choose(file, table)]
    if blocks[-1].axes in _BY_DURATION:
        raise InputError("holds select rates with no ultimate rates. Use a table that has both.")
    (first_age, values), first_year = _figures(blocks[-1], unit)
    if blocks[-1].axes in _BY_YEAR:
        years = first_year + np.arange(values.shape[1])
        values = values[:, years == choose_year(years, year)]
    elif year is not None:
        raise InputError(f"has no rates by year, so year = {brief(year)} does not apply. Drop it.")
    first_age, values = complete_ages(Rates(first_age, values))
    # The service does not mark the tables that hold numbers living, but no rates start so.
    if len(values) > 10 and values[0, 0] >= 0.9 and values[-1, 0] < values[0, 0] / 2:
        values = from_living(first_age, values[:, 0])[:, None]
    ultimate = _probabilities(Rates(first_age, values))
    fields = {}
    if len(blocks) == 2:
        select = _probabilities(_figures(blocks[0], unit).rates)
        attained = _BY_ATTAINED_AGE in blocks[0].description.replace(" ", "")
        if not attained and is_by_issue_age(select, ultimate):
            period = select.values.shape[1]
            ultimate = Rates(ultimate.first_age + period, ultimate.values)
            note(
                "its ultimate rates follow the select ones only if they are labelled by age at "
                f"issue, so each is taken to be for an age {period} years higher."
            )
        fields = select_fields(select, ultimate, attained)
    return fields | {"qx": ultimate.values[:, 0], "first_age": ultimate.first_age}


def scale_rates(file: Publication, table: int | None, unit: str | None) -> tuple[Rates, int | None]:
    """A scale's figures, and their first year if they go by year."""
    if not _is_scale(file):
        remedy = "Use read_mortality." if _is_mortality(file) else "Give a projection scale."
        raise InputError(f"{_kind(file)}, not of yearly improvements. {remedy}")
    block = _choose(file, table)
    rates, first = _figures(block, unit)
    if block.axes == ["age"]:
        return complete_ages(rates), None
    if block.axes not in _BY_YEAR:
        raise InputError("has rates by duration. Give a scale by age, or by age and year.")
    return complete_ages(rates), first


def _is_mortality(file: Publication) -> bool:
    known = file.code in _MORTALITY_CODES if file.code else _MORTALITY_NAMES.fullmatch(file.content)
    return bool(known) and not _NOT_MORTALITY.search(file.name)


def _is_scale(file: Publication) -> bool:
    return file.code == "22" if file.code else file.content.lower() == "projection scale"


def _kind(file: Publication) -> str:
    mislabelled = None if _is_scale(file) else _NOT_MORTALITY.search(file.name)
    return f"{file.name!r} is a table of {mislabelled[0] if mislabelled else file.content!r}"


def _is_select(blocks: list[RawTable]) -> bool:
    one_year = re.search(r"select age|one year select", blocks[0].description, re.IGNORECASE)
    return len(blocks) == 2 and (blocks[0].axes in _BY_DURATION or bool(one_year))


def _choose(file: Publication, table: int | None) -> RawTable:
    if table is not None:
        require_count("table", table, 1, len(file.blocks))
    elif len(file.blocks) > 1:
        listed = "; ".join(f"{i}: {b.description}" for i, b in enumerate(file.blocks, start=1))
        count = len(file.blocks)
        raise choose("table", f"holds {count} tables ({listed}).", range(1, count + 1))
    return file.blocks[(table or 1) - 1]


def _figures(block: RawTable, unit: str | None) -> _Figures:
    # Only the labels show whether years are of the calendar, and which axis they are on.
    dated = all(len(label) == 4 for _, cells in block.rows for label, _ in cells)
    if block.axes in _BY_YEAR and not dated:
        raise InputError("has columns that are not calendar years. Give rates by age and year.")
    if block.axes not in (["age"], *_BY_DURATION, *_BY_YEAR):
        raise InputError(
            f"has rates by {' and '.join(block.axes) or 'no stated axis'}. Give rates by age, "
            "alone or with duration or year."
        )
    if unit is None and not re.fullmatch(r"[0.,]*", block.scaling):
        problem = f"has ScalingFactor {block.scaling}, so its figures are not plain decimals."
        raise Question(problem, unit=[*list(UNITS)[1:], "decimal"])
    current().used.add("unit")
    ages = _labels([age for age, _ in block.rows], "age", digits=3)
    second = "year" if block.axes in _BY_YEAR else "duration"
    spans = [_labels([label for label, _ in cells], second, digits=4) for _, cells in block.rows]
    if len({span.start for span in spans}) > 1:
        raise InputError(f"has rows that start at different {second}s. Fill them in.")
    width = max(map(len, spans))
    if block.axes == ["age"] and width > 1:
        raise InputError("has several rates for an age, but no second axis. Download it again.")
    texts = [
        figure for _, cells in block.rows for _, figure in cells + [("", "")] * (width - len(cells))
    ]
    cells = arrow.strings(texts)
    values = numbers.parse(cells, ".", np.full(len(texts), UNITS[unit or "decimal"]))
    if (bad := np.flatnonzero(~np.isfinite(values) & (arrow.lengths(cells) > 0))).size:
        age, text = ages[bad[0] // width], texts[bad[0]][:40]
        raise InputError(f"age {age} has {text!r}, which is not a number. Correct it.")
    area = Area(f"ages {ages[0]} to {ages[-1]}", block.description[:60], ())
    current().areas[area] = f"rates by {' and '.join(block.axes)}", unit or "decimal"
    return _Figures(Rates(ages.start, values.reshape(-1, width)), spans[0].start)


def _labels(labels: list[str], axis: str, digits: int) -> range:
    """The consecutive whole numbers that the labels are."""
    if not labels:
        raise InputError(f"has no rates by {axis}. Download the file again.")
    for i, label in enumerate(labels):
        if not (label.isascii() and label.isdigit() and len(label) <= digits):
            raise InputError(f"has {axis} {label[:40]!r}. Give whole numbers of years.")
        if int(label) != int(labels[0]) + i:
            raise InputError(
                f"goes from {axis} {labels[i - 1]} to {label}. Give a table with every {axis}."
            )
    return range(int(labels[0]), int(labels[-1]) + 1)


def _probabilities(rates: Rates) -> Rates:
    for row, column in np.argwhere((rates.values < 0) | (rates.values > 1)):
        raise InputError(
            f"age {rates.first_age + row} has '{rates.values[row, column]:g}', which is not a "
            "probability of death. Give rates from 0 to 1."
        )
    return rates
