"""Scenarios with a file for each series, in which a row is a scenario and a column a time.

The American Academy of Actuaries' files are such, with no header.
"""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from vajax.checks.errors import InputError
from vajax.checks.ranges import Range
from vajax.io.scenarios.wide import in_label_order, times_across
from vajax.io.tables import arrow
from vajax.io.tables.cells import Page, letters_of
from vajax.io.tables.columns import Column
from vajax.io.tables.convert import Strip, convert_whole
from vajax.io.tables.layout import Layout, search
from vajax.io.tables.numbers import is_figure
from vajax.io.tables.questions import Question
from vajax.io.tables.records import read_columns
from vajax.io.tables.source import Document
from vajax.scenarios.sets import Block, zero_rate_name

ACADEMY_FUNDS = (
    *("us", "int", "intl", "small", "aggr", "balanced"),
    *("money", "intgov", "itgvt", "ltcorp", "fixed"),
)
_SUFFIXES = (".csv", ".txt", ".tsv", ".xlsx", ".xls", ".ods", ".parquet")
_TREASURY = re.compile(r"ust_([1-9]\d?)([my])")


class Series(NamedTuple):
    """`values` are [dates, scenarios]. The rest is what a header says, if there is one."""

    values: np.ndarray
    labels: tuple[str, ...] = ()
    times: tuple[float, ...] = ()
    unit: str | None = None

    def is_like(self, other: "Series") -> bool:
        return self.values.shape == other.values.shape and self[1:] == other[1:]


def files_in(folder: Path) -> dict[str, Path]:
    """By name, in lower case and with no suffix."""
    files: dict[str, Path] = {}
    for path in sorted(x for x in folder.glob("*") if x.suffix.lower() in _SUFFIXES):
        if (first := files.setdefault(path.stem.lower(), path)) != path:
            raise InputError(f"has both {first.name} and {path.name}. Keep one of them.")
    return files


def read_series(document: Document, scenario: Column, allowed: Range) -> Series | None:
    """None if the source is no such table."""
    headed = search(document, lambda x: x.matches(scenario) and len(times_across(x)[0]) > 1)
    if headed:
        return _under_header(headed, scenario, allowed)
    firsts = [(next(filter(any, page.head.values()), []), page) for page in document.pages]
    bare = [(row, page) for row, page in firsts if _share_of_figures(row) > 0.75]
    if len({page.sheet for _, page in bare}) > 1:
        raise Question("has figures on several sheets.", sheet=[page.sheet for _, page in bare])
    # A comma may be the decimal mark, and a blank may follow any other separator.
    order = (";", "\t", "|", ",", " ", None)
    bare.sort(key=lambda x: (-_share_of_figures(x[0]), order.index(x[1].separator)))
    return Series(_without_header(document, bare[0][1], allowed)) if bare else None


def _share_of_figures(row: list[str]) -> float:
    cells = list(filter(None, row))
    return sum(map(is_figure, cells)) / len(cells) if len(cells) > 1 else 0.0


def _under_header(layout: Layout, scenario: Column, allowed: Range) -> Series:
    across, unit = times_across(layout.header)
    columns = [Column((f"time {text}",), allowed, at=i) for i, text in across.items()]
    table = read_columns(layout, [scenario, *columns])
    labels, places = in_label_order(table.columns[scenario])
    if len(labels) < len(places):
        raise InputError(
            f"has two rows for scenario {labels[np.bincount(places).argmax()]}. Give one, or a "
            "column `variable` that says what each row is."
        )
    try:
        times = tuple(float(text.replace(",", ".")) for text in across.values())
    except ValueError:
        times = ()
    if not times or times[0] != 0 or min(np.diff(times)) <= 0:
        raise InputError("has times across its header that do not rise from 0. Start from today.")
    values = np.stack([table.columns[column] for column in columns])
    return Series(values[:, np.argsort(places)], tuple(labels), times, unit)


def _without_header(document: Document, page: Page, allowed: Range) -> np.ndarray:
    rows = page.below(0)
    rows = rows.keep(rows.filled())
    if rows.row(0)[:4] in (["0", "1", "2", "3"], ["1", "2", "3", "4"]):
        raise InputError("has numbers for headings. Delete them, or add a first column `scenario`.")
    width = max(i for i, cell in enumerate(rows.row(0)) if cell) + 1
    if (longer := rows.filled(width)).any():
        line = page.place(rows.lines[longer.argmax()])
        raise InputError(f"{line} has more than the first row's {width} cells. Make them alike.")

    def place(i: int) -> str:
        column, row = divmod(i, len(rows.lines))
        return f"{page.place(rows.lines[row])}, column {letters_of(page.left + column)}"

    cells = arrow.concat_arrays([rows.column(i) for i in range(width)])
    strip = Strip(Column(("series",), allowed), cells, None, place)
    return convert_whole([strip], document.options, page.separator)[0].values.reshape(width, -1)


def as_wealth(found: Block, cumulative: bool | None) -> Block:
    """From the Academy's layout, which has wealth in version 7 and each period's factor in 2005."""
    for name, values in found.items():
        if np.ptp(values[0]) > 0:
            raise InputError(
                f"has no header, and its {name} does not start from one level. Give today's in the "
                "first column, or a header such as: scenario, 0, 1, 2."
            )
    seen = {_is_cumulative(values) for values in found.values()} - {None}
    if len(seen) > 1:
        raise InputError("has wealth in some files and each period's factors in others. Use one.")
    if cumulative is None and not seen:
        raise Question("may hold wealth so far, or each period's factor.", cumulative=[True, False])
    if seen - {cumulative} and cumulative is not None:
        raise InputError(f"does not look as cumulative = {cumulative} says. Drop the option.")
    is_wealth = seen.pop() if seen else cumulative
    return {name: x if is_wealth else x.cumprod(axis=0) for name, x in found.items()}


def _is_cumulative(values: np.ndarray) -> bool | None:
    """Wealth wanders far from 1 in small steps. Factors stay near it, and have no memory."""
    logs = np.log(values[1:] / values[0])
    if len(logs) < 24 or logs.size < 200 or not logs.std() > 1e-9:
        return None
    roughness, distance = np.diff(logs, axis=0).std() / logs.std(), np.median(abs(logs[-1]))
    if roughness < 0.7 and distance > 0.1:
        return True
    return False if roughness > 1.2 and distance < 0.1 else None


def treasury_term(name: str) -> float:
    """The years of a file such as ust_3m or ust_10y, and 0 for any other."""
    found = _TREASURY.fullmatch(name)
    return int(found[1]) / (12 if found[2] == "m" else 1) if found else 0.0


def zero_rates(par: Mapping[float, np.ndarray]) -> Block:
    """From bond-equivalent par yields by term, joined by straight lines and flat beyond them."""
    terms = sorted(par)
    zeros = {term: 2 * np.log1p(par[term] / 2) for term in terms if term < 0.5}
    annuity: np.ndarray | float = 0.0
    for term in np.arange(0.5, max(terms, default=0) + 0.25, 0.5).tolist():
        weights = [np.interp(term, terms, unit) for unit in np.eye(len(terms))]
        coupon = sum(w * par[t] for w, t in zip(weights, terms, strict=True) if w) / 2
        bond = (1 - coupon * annuity) / (1 + coupon)
        if not np.all(bond > 0):
            raise InputError(f"has par yields that leave no price for {term:g} years. Check them.")
        annuity = annuity + bond
        if term in par:
            zeros[term] = -np.log(bond) / term
    return {zero_rate_name(round(term, 4)): rates for term, rates in zeros.items()}
