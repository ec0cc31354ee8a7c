"""Grids: numbers or tenors across the header, and a first column of labels down the side."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from vajax.io.tables import arrow
from vajax.io.tables.columns import Column, Header, Heading, stated_unit
from vajax.io.tables.convert import Strip, convert_whole
from vajax.io.tables.layout import Layout
from vajax.io.tables.numbers import TENOR
from vajax.io.tables.records import require_even_rows, strip_of
from vajax.numerics.errors import InputError

_LABEL = re.compile(rf"[+-]?\d[\d.,' ]*(e[+-]?\d+)?(%|{TENOR})?", re.IGNORECASE)


class CrossTable(NamedTuple):
    """`values[i, j]` is at `down[i]` and `across[j]`, in the file's order."""

    down: np.ndarray
    across: np.ndarray
    values: np.ndarray
    #: Whether nothing stated the unit of the values, which were taken as decimals.
    bare: bool


def labelled(header: Header) -> list[int]:
    """The positions, after the first, of the headings that are numbers or tenors."""
    return [i for i, cell in enumerate(header.cells) if i and _LABEL.fullmatch(cell)]


def is_grid(header: Header) -> bool:
    labels = len(labelled(header))
    return labels == sum(map(bool, header.cells[1:])) > 1 and not _LABEL.match(header.cells[0])


def read_grid(
    layout: Layout,
    down: Column,
    across: Column,
    values: Column,
    labels: Mapping[int, str] | None = None,
) -> CrossTable:
    """The grid under a header. `labels` picks and relabels its columns, by position."""
    require_even_rows(layout)
    names = layout.header.cells
    labels = labels or {i: name for i, name in enumerate(names) if i and name}
    positions = list(labels)
    columns = [layout.rows.column(i) for i in positions]
    for i in set(range(1, max(positions))) - set(positions):
        if not names[i] and arrow.lengths(layout.rows.column(i)).any():
            raise InputError(f"column {i + 1} has figures but no heading. Give it one.")
    count, place = len(layout.rows.lines), layout.page.place
    strips = [
        strip_of(layout, down, Heading(0, names[0], None)),
        Strip(
            across,
            arrow.strings(list(labels.values())),
            None,
            lambda j: f"{place(layout.line)}, column {positions[j] + 1}",
        ),
        Strip(
            values,
            arrow.concat_arrays(columns),
            stated_unit(names[0]) if not down.allowed.decimal else None,
            lambda k: (
                f"{place(layout.rows.lines[k % count])}, column {names[positions[k // count]]!r}"
            ),
        ),
    ]
    side, top, body = results = convert_whole(strips, layout.options, layout.page.separator)
    for strip, result in zip(strips[:2], results, strict=False):
        firsts = np.unique(result.values, return_index=True)[1]
        if (repeats := np.setdiff1d(np.arange(len(result.values)), firsts)).size:
            raise InputError(f"{strip.quote(repeats[0])} is there twice. Keep one.")
    return CrossTable(side.values, top.values, body.values.reshape(-1, count).T, body.bare)
