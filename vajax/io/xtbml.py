"""XTbML, the format of the Society of Actuaries' table service."""

import re
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element, ParseError

import numpy as np
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from vajax.io.numbers import UNITS, in_decimals, parse
from vajax.numerics.checks import InputError, require_choice, require_count

# Healthy, disabled, generational, insured, life table, annuitant, group, population and CSO.
_MORTALITY_CODES = {"1", "2", "3", "4", "57", "78", "83", "84", "85"}
# The service files a few such tables under a mortality code.
_NOT_MORTALITY = re.compile(r"\b(factors|remarriage)\b", re.IGNORECASE)
# The CMI lists select rates by attained age, not by age at selection, and says so in this way.
_BY_ATTAINED_AGE = "q[x-t]+t"


class _Rates(NamedTuple):
    """Rates by age and by a second axis if there is one. Empty cells are NaN."""

    first_age: int
    values: np.ndarray


def parse_xtbml(text: str, table: int | None, unit: str | None) -> dict[str, Any]:
    """The arguments of the `LifeTable` that the text describes."""
    if unit is not None:
        require_choice("unit", unit, UNITS)
    root = _root(text)
    _require_mortality(root)
    tables = root.findall("{*}Table")
    if not tables:
        raise InputError("holds no <Table>. Download the file again.")
    if table is not None:
        require_count("table", table, 1, len(tables))
        tables = [tables[table - 1]]
    if len(tables) > 1 and not _is_select_and_ultimate(tables):
        listed = "; ".join(f"{i}: {_description(t)}" for i, t in enumerate(tables, start=1))
        raise InputError(f"holds {len(tables)} tables ({listed}). Choose one, as in table=1.")
    if _has_durations(tables[-1]):
        raise InputError("holds select rates with no ultimate rates. Use a table that has both.")
    ultimate = _complete_ages(_rates(tables[-1], unit))
    fields = {"qx": ultimate.values[:, 0], "first_age": ultimate.first_age}
    if len(tables) == 2:
        select = _select_rates(tables[0], unit, ultimate)
        fields |= {"select": select.values, "first_select_age": select.first_age}
    return fields


def _root(text: str) -> Element:
    try:
        root = fromstring(text.lstrip())
    except ParseError as error:
        raise InputError(f"is not well-formed XML ({error}). Download the file again.") from None
    except DefusedXmlException:
        raise InputError("declares XML entities, which XTbML never needs. Remove them.") from None
    if root.find("{*}ContentClassification/{*}ContentType") is None:
        raise InputError(
            "has no <ContentType>, so it is not known to be a mortality table. "
            "Give an XTbML file, or a CSV file of age,qx."
        )
    return root


def _text(element: Element, path: str) -> str:
    return " ".join((element.findtext(f".//{{*}}{path}") or "").split())


def _description(table: Element) -> str:
    return _text(table, "TableDescription")


def _require_mortality(root: Element) -> None:
    code = root.findall(".//{*}ContentType")[0].get("tc", "").strip()
    content, name = _text(root, "ContentType"), _text(root, "TableName")
    if mislabelled := _NOT_MORTALITY.search(name):
        content = mislabelled[0]
    elif code in _MORTALITY_CODES or (not code and content.lower().endswith("mortality")):
        return
    raise InputError(
        f"{name!r} is a table of {content!r}, not of probabilities of death from all causes. "
        "Give a mortality table."
    )


def _axes(table: Element) -> list[str]:
    return [axis.get("id", "").strip().lower() for axis in table.iterfind(".//{*}AxisDef")]


def _has_durations(table: Element) -> bool:
    # One published table spells it "Duation".
    nested = table.find("{*}Values/{*}Axis/{*}Axis") is not None
    return nested and _axes(table)[1:] in (["duration"], ["duation"])


def _is_select_and_ultimate(tables: list[Element]) -> bool:
    one_year_select = re.search(r"select age|one year select", _description(tables[0]), re.I)
    return len(tables) == 2 and (_has_durations(tables[0]) or bool(one_year_select))


def _rates(table: Element, unit: str | None) -> _Rates:
    axes = _axes(table)
    if axes[:1] != ["age"] or axes[1:] not in ([], ["duration"], ["duation"]):
        raise InputError(
            f"has rates by {' and '.join(axes) or 'no stated axis'}. Give rates by age, or by age "
            "and duration: for one year or cohort, save them as a CSV file of age,qx."
        )
    scaling = _text(table, "ScalingFactor")
    if unit is None and scaling and parse(scaling, ".") != 0:
        raise InputError(
            f"has ScalingFactor {scaling}, so its figures are not plain probabilities. Say what "
            'they are with unit="percent", "per-mille", "basis-points" or "decimal".'
        )
    if _has_durations(table):
        groups = table.findall("{*}Values/{*}Axis")
        ages, rows = _labels(groups, "age"), [group.findall(".//{*}Y") for group in groups]
        if len({_labels(row, "duration").start for row in rows}) > 1:
            raise InputError("has select rows that start at different durations. Fill them in.")
    else:
        cells = table.findall("{*}Values//{*}Y")
        ages, rows = _labels(cells, "age"), [[cell] for cell in cells]
    values = np.full((len(rows), max(map(len, rows))), np.nan)
    for i, row in enumerate(rows):
        values[i, : len(row)] = [_probability(cell, ages[i], unit) for cell in row]
    return _Rates(ages.start, values)


def _labels(elements: list[Element], axis: str) -> range:
    """The consecutive whole numbers that label the elements."""
    labels = [element.get("t", "").strip() for element in elements]
    if not labels:
        raise InputError(f"has no rates by {axis}. Download the file again.")
    for i, label in enumerate(labels):
        if not re.fullmatch(r"[0-9]{1,3}", label):
            raise InputError(f"has {axis} {label!r}. Give whole numbers of years.")
        if int(label) != int(labels[0]) + i:
            raise InputError(
                f"goes from {axis} {labels[i - 1]} to {label}. Give a table with every {axis}."
            )
    return range(int(labels[0]), int(labels[-1]) + 1)


def _probability(cell: Element, age: int, unit: str | None) -> float:
    figure = "".join(cell.itertext()).strip()
    if not figure:
        return np.nan
    number = parse(figure, ".")
    if number is None or not 0 <= (value := in_decimals(number, unit or "decimal")) <= 1:
        raise InputError(
            f"age {age} has {figure[:40]!r}, which is not a probability of death. Give a table of "
            "rates from 0 to 1, not of numbers living."
        )
    return value


def _complete_ages(rates: _Rates) -> _Rates:
    """Without the ages at either end that the table leaves blank, and so does not cover."""
    complete = np.flatnonzero(~np.isnan(rates.values).any(axis=1))
    if not complete.size:
        raise InputError("has no age with all of its rates. Fill in the empty cells.")
    if (gaps := np.flatnonzero(np.diff(complete) > 1)).size:
        age = rates.first_age + complete[gaps[0]] + 1
        raise InputError(f"has an empty cell at age {age}. Fill it in.")
    return _Rates(rates.first_age + int(complete[0]), rates.values[complete])


def _select_rates(table: Element, unit: str | None, ultimate: _Rates) -> _Rates:
    first_age, values = _rates(table, unit)
    count, period = values.shape
    attained = np.arange(count)[:, None] + np.arange(period)
    if _BY_ATTAINED_AGE in _description(table).replace(" ", ""):
        padded = np.pad(values, ((0, period), (0, 0)), constant_values=np.nan)
        values = padded[attained, np.arange(period)]
    # Cells are left blank beyond the last age, which nobody outlives.
    beyond = first_age + attained >= ultimate.first_age + len(ultimate.values)
    return _complete_ages(_Rates(first_age, np.where(np.isnan(values) & beyond, 1.0, values)))
