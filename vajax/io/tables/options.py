"""What the user says where a table leaves it open."""

import dataclasses
import datetime
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from vajax.checks.arguments import (
    require_choice,
    require_choice_if_given,
    require_count,
    require_type,
)
from vajax.checks.errors import InputError, brief
from vajax.io.tables.cells import MOST_COLUMNS, MOST_ROWS, position_of
from vajax.io.tables.numbers import DECIMAL_MARKS
from vajax.io.tables.units import MULTIPLES, PERIODS, UNITS

#: From a column's usual name to its heading, letter or number in this table.
Columns = Mapping[str, str | int]
#: One row, or the first and the last.
HeaderRows = int | Sequence[int]
_MOST_HEADER_ROWS = 10


class Region(NamedTuple):
    """Lines from `top` to `bottom`, and positions from `left` up to `right`."""

    top: int = 0
    bottom: int = MOST_ROWS + 1
    left: int = 0
    right: int = MOST_COLUMNS


@dataclasses.dataclass(frozen=True)
class Options:
    """The options that all readers share."""

    sheet: str | None = None
    cells: str | None = None
    header_rows: HeaderRows | None = None
    columns: Columns | None = None
    #: For every rate, or by column.
    unit: str | Mapping[str, str] | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    time_unit: str | None = None
    #: The day that no date of the past can follow, if not the clock's.
    today: datetime.date | None = None
    #: What a title or footnote suggests, which is asked about where rates are bare.
    hinted_unit: str | None = None

    def __post_init__(self) -> None:
        require_type("sheet", self.sheet, str | None, '"Sheet1"')
        require_type("dayfirst", self.dayfirst, bool | None, "True")
        require_type("columns", self.columns, Mapping | None, '{"age": "Alter"}')
        for name, heading in (self.columns or {}).items():
            require_type("a key of columns", name, str, '"age"')
            if not isinstance(heading, str):
                require_type(f"columns[{name!r}]", heading, int, '"Alter", "C" or 3')
                require_count(f"columns[{name!r}]", heading, 1, MOST_COLUMNS)
        if isinstance(self.unit, Mapping):
            for name, unit in self.unit.items():
                require_choice(f"unit[{name!r}]", unit, [*UNITS, *PERIODS, *MULTIPLES])
        else:
            require_choice_if_given("unit", self.unit, UNITS)
        require_choice_if_given("time_unit", self.time_unit, PERIODS)
        if self.decimal not in (None, *DECIMAL_MARKS):
            raise InputError(f'decimal = {brief(self.decimal)} is not valid: give "." or ",".')

    def allow_columns(self, names: Sequence[str]) -> None:
        for name in self.columns or {}:
            require_choice("a key of columns", name, names)
        for name in self.unit if isinstance(self.unit, Mapping) else ():
            require_choice("a key of unit", name, names)

    @property
    def region(self) -> Region:
        if self.cells is None:
            return Region()
        require_type("cells", self.cells, str, '"B3:F120"')
        corner = "([A-Z]{0,3})([1-9][0-9]{0,6})?"
        if found := re.fullmatch(f"{corner}:{corner}", re.sub("[$ ]", "", self.cells.upper())):
            left, top, right, bottom = found.groups()
            region = Region(
                int(top or 0),
                int(bottom or Region().bottom),
                position_of(left or "A"),
                position_of(right) + 1 if right else MOST_COLUMNS,
            )
            if (left or top) and region.top <= region.bottom and region.left < region.right:
                return region
        raise InputError(
            f'cells = {brief(self.cells)} is not valid: give a range such as "B3:F120", "B3:F", '
            '"B:F" or "3:120".'
        )

    @property
    def header_lines(self) -> range | None:
        if (given := self.header_rows) is None:
            return None
        rows: list[Any] = list(given) if isinstance(given, list | tuple | range) else [given]
        for row in rows:
            require_count("header_rows", row, 1, MOST_ROWS)
        lines = range(min(rows, default=1), max(rows, default=0) + 1)
        if not 0 < len(lines) <= _MOST_HEADER_ROWS:
            raise InputError(
                f"header_rows = {brief(given)} is not valid: give a row's number, or the first and "
                f"last of up to {_MOST_HEADER_ROWS}."
            )
        return lines
