"""`read_mortality`: a life table from a file."""

import numpy as np

from vajax.io.layout import Column
from vajax.io.table import Table, parse_table
from vajax.io.text import FilePath, naming, read_text
from vajax.io.xtbml import parse_xtbml
from vajax.mortality.base import AGE
from vajax.mortality.table import LifeTable
from vajax.numerics.checks import InputError, as_floats, ranges

_AGE = Column(("age", "x", "attained age"), AGE)
_QX = Column(("qx", "q", "mortality rate"), ranges(LifeTable)["qx"])


def read_mortality(
    path: FilePath,
    *,
    fractional: str = "uniform",
    table: int | None = None,
    unit: str | None = None,
    decimal: str | None = None,
) -> LifeTable:
    """A life table from an XTbML file, ultimate or select, or from a CSV file of `age,qx`.

    `fractional` is as in `LifeTable`. `table` picks one of an XTbML file's tables, counting from 1.
    It, `unit` ("per-mille", say) and `decimal` ("." or ",") are needed only when an error asks.
    """
    with naming(path):
        text = read_text(path)
        if text.lstrip().startswith("<"):
            return LifeTable(**parse_xtbml(text, table, unit), fractional=fractional)
        if table is not None:
            raise InputError(f"table = {table!r} is for XTbML files only. Drop the option.")
        rows = parse_table(text, (_AGE, _QX), str(path), unit, decimal).sorted_by(_AGE)
        _require_every_age(rows)
        return LifeTable(
            as_floats(rows.columns[_QX]), int(rows.columns[_AGE][0]), fractional=fractional
        )


def _require_every_age(rows: Table) -> None:
    ages = rows.columns[_AGE]
    expected = np.floor(ages[0]) + np.arange(len(ages))
    if (wrong := np.flatnonzero(ages != expected)).size:
        i = wrong[0]
        raise InputError(
            f"line {rows.lines[i]} has age {ages[i]:g} where {expected[i]:g} is due. "
            "Give one row for every whole age."
        )
