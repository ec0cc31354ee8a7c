"""Scenarios with a row for each scenario and variable, and the times across the header."""

import re

import numpy as np

from vajax.checks.errors import InputError
from vajax.io.tables import arrow
from vajax.io.tables.cells import Cells
from vajax.io.tables.columns import Column
from vajax.io.tables.header import Header
from vajax.io.tables.layout import Layout
from vajax.io.tables.records import read_columns
from vajax.io.tables.units import squeezed, stated_unit

_VARIABLE = Column(("variable", "series", "output", "item", "measure", "name"), kind="text")
_TIME = re.compile(r"(?i)(t|time|[ymq]|year|month|quarter)?[ _=]*(\d[\d.,]*(e[+-]?\d+)?) ?([a-z]*)")


def is_wide(header: Header, scenario: Column) -> bool:
    return all(map(header.matches, (scenario, _VARIABLE))) and len(times_across(header)[0]) > 1


def times_across(header: Header) -> tuple[dict[int, str], str | None]:
    """By position, the figures of headings such as 1, "Year 1" or 1Y; and their unit."""
    found = {i: m for i, cell in enumerate(header.cells) if (m := _TIME.fullmatch(cell))}
    units = {stated_unit(f"({m[1] or m[4]})", "time") for m in found.values()}
    if len(units) > 1:
        raise InputError("has times in several units across its header. Give them all in one.")
    return {i: m[2] for i, m in found.items()}, next(iter(units), None)


def in_label_order(texts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The scenarios' labels, and each text's place among them."""
    labels, places = np.unique(texts, return_inverse=True)
    # Numbers go in their own order, not the alphabet's, so that pairs stay together.
    by_length = np.argsort([len(label) for label in labels], kind="stable")
    return labels[by_length], np.argsort(by_length)[places]


def unstacked(layout: Layout, scenario: Column, time: Column) -> Layout:
    """The same table with a row for each scenario and time, and a column for each variable."""
    table, (times, unit) = read_columns(layout, (scenario, _VARIABLE)), times_across(layout.header)
    labels, label = np.unique(table.columns[scenario], return_inverse=True)
    spellings, spelling = np.unique(table.columns[_VARIABLE], return_inverse=True)
    _, firsts, same = np.unique(
        list(map(squeezed, spellings)), return_index=True, return_inverse=True
    )
    names, name = spellings[firsts], same[spelling]
    counts = np.bincount(label * len(names) + name, minlength=len(labels) * len(names))
    for i in np.flatnonzero(counts != 1):
        which, what = divmod(i, len(names))
        raise InputError(
            f"scenario {labels[which]} has {counts[i]} rows for {names[what]!r}. "
            "Give each scenario one row for each variable."
        )
    rows = np.lexsort((name, label)).reshape(len(labels), 1, len(names))
    figures = np.arange(len(times))[:, None] * len(label) + rows
    pieces = [
        arrow.strings(labels.tolist()),
        arrow.strings(list(times.values())),
        *map(layout.rows.column, times),
    ]
    keys = np.moveaxis(np.indices(figures.shape[:2]), 0, -1) + np.array([0, len(labels)])
    places = np.concatenate([keys, figures + len(labels) + len(times)], axis=-1)
    count, width = len(labels) * len(times), places.shape[-1]
    # A message can name only one line for a row, so it is the scenario's first.
    lines = np.repeat(table.lines[rows].min(axis=(1, 2)), len(times))
    texts = arrow.concat_arrays(pieces).take(places.ravel())
    cells = Cells(texts, np.arange(count) * width, np.full(count, width), lines)
    renamed = {
        k: v for k, v in layout.header.renamed.items() if k not in (scenario.name, "variable")
    }
    header = Header(
        [scenario.name, f"{time.name} ({unit})" if unit else time.name, *names],
        [],
        [],
        [cells.row(0)],
        renamed,
        layout.header.lines,
        0,
        True,
    )
    return layout._replace(header=header, rows=cells, is_rearranged=True)
