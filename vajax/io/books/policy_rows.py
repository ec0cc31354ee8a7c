"""What the layouts of model points share: columns by name, defaults, months and faults."""

import datetime
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from vajax.io.tables import arrow
from vajax.io.tables.columns import Column, Header, squeezed
from vajax.io.tables.convert import Strip, convert
from vajax.io.tables.layout import Layout
from vajax.io.tables.records import read_columns
from vajax.io.tables.source import Options
from vajax.numerics.arguments import require_choice, require_type
from vajax.numerics.errors import InputError
from vajax.portfolio.book import BadRow, Book
from vajax.portfolio.screening import bad_rows

MOST_FUNDS = 200
_LONGEST_TEXT = 64
_DAYS_A_MONTH = 365.25 / 12
_SEXES = {"m": "male", "male": "male", "f": "female", "female": "female"}
_SEXES |= dict.fromkeys(("", "u", "unisex"), "")


class Rows:
    """A table's columns, by their usual names, and the faults found in them so far."""

    def __init__(
        self, layout: Layout, columns: Sequence[Column], defaults: Mapping[str, Any]
    ) -> None:
        self.layout, self.defaults = layout, defaults
        self._columns = {column.headings[0]: column for column in columns}
        layout.options.allow_columns(list(self._columns))
        self.headings = {
            name: heading
            for name, column in self._columns.items()
            if (heading := layout.header.find(column))
        }
        supplied = {name: self._default(name, value) for name, value in defaults.items()}
        self.require(*(name for name, column in self._columns.items() if column.required))
        table = read_columns(
            layout, [c for c in columns if c.headings[0] not in defaults], collect=True
        )
        self.lines = table.lines
        self.bare = {column.headings[0] for column in table.bare}
        self._values = {column.headings[0]: values for column, values in table.columns.items()}
        self._values |= {name: np.repeat(value, len(self)) for name, value in supplied.items()}
        self._faults = {(fault.line, fault.column): fault.cause for fault in table.faults}
        for name, heading in self.headings.items():
            if self._columns[name].missing and not self.given(name).all():
                # A failed lookup is not an empty cell.
                failed = np.array(arrow.starts_with(layout.rows.column(heading.position), "#"))
                self.refuse(failed & ~self.given(name), name, "is a spreadsheet error. Mend it.")

    def __len__(self) -> int:
        return len(self.lines)

    def __contains__(self, name: str) -> bool:
        return name in self.headings or name in self.defaults

    def __getitem__(self, name: str) -> np.ndarray:
        """A column, which is all NaN, NaT or "" if the table lacks it."""
        if name in self._values:
            return self._values[name]
        blanks = {"text": np.array("", object), "date": np.datetime64("NaT", "D")}
        return np.full(len(self), blanks.get(self._columns[name].kind, np.nan))

    def given(self, name: str) -> np.ndarray:
        return self[name] != "" if self[name].dtype.kind == "O" else ~np.isnan(self[name])

    def unread(self, names: Sequence[str]) -> np.ndarray:
        """Which rows have a fault in one of these columns."""
        columns = set(map(self._heading, names))
        return np.isin(self.lines, [line for line, column in self._faults if column in columns])

    def require(self, *wanted: str | tuple[str, ...]) -> None:
        """Refuse a table without these columns. Any one of a tuple will do."""
        choices = [(each,) if isinstance(each, str) else each for each in wanted]
        if lacking := [names for names in choices if not any(name in self for name in names)]:
            listed = "; ".join(" or ".join(map(repr, names)) for names in lacking)
            first = lacking[0][0]
            raise InputError(
                f"has no column for {listed}. Add each, or name it as in "
                f"columns={{{first!r}: 'its heading'}}, or give every row one value as in "
                f"defaults={{{first!r}: ...}}."
            )

    def refuse(self, where: np.ndarray, name: str, cause: str | Callable[[int], str]) -> None:
        """Note a fault in these cells, unless they or their whole rows have one already."""
        column = self._heading(name)
        for i in np.flatnonzero(where).tolist():
            if ((line := int(self.lines[i])), "") not in self._faults:
                text = cause if isinstance(cause, str) else cause(i)
                self._faults.setdefault((line, column), text)

    def needed(self, name: str, where: np.ndarray, by: str) -> np.ndarray:
        """A column that some rows must fill, with 0 for the rest."""
        lack = "is empty" if name in self else "is not a column"
        self.refuse(where & ~self.given(name), name, f"{lack}, but {by} needs it. Give a value.")
        return self.optional(name, where)

    def optional(self, name: str, where: np.ndarray) -> np.ndarray:
        """A column with 0 for empty cells. A default reaches only the rows that can use it."""
        return np.where(self.given(name) & (where | (name not in self.defaults)), self[name], 0.0)

    def text(self, name: str) -> np.ndarray:
        values = self[name]
        long = np.fromiter(map(len, values), int, len(self)) > _LONGEST_TEXT
        self.refuse(long, name, f"is longer than {_LONGEST_TEXT} characters. Shorten it.")
        return values.astype(f"U{_LONGEST_TEXT}" if long.any() else str)

    def decoded(self, name: str, meaning: Callable[[str], Any], blank: Any, wanted: str) -> Any:
        """What each cell means, or `blank` and a fault where `meaning` gives None."""
        texts, codes = np.unique(self.text(name), return_inverse=True)
        meanings = [meaning(unicodedata.normalize("NFKC", text)) for text in texts.tolist()]
        unknown = np.array([each is None for each in meanings])[codes]
        self.refuse(unknown, name, lambda i: f"{self[name][i]!r} is not valid: give {wanted}.")
        return np.array([blank if each is None else each for each in meanings])[codes]

    def sexes(self, name: str) -> np.ndarray:
        return self.decoded(name, lambda text: _SEXES.get(text.lower()), "", "M, F or nothing")

    def shares(self, amounts: np.ndarray, account: np.ndarray) -> np.ndarray:
        """Amounts [rows, funds] as shares. An empty account is put in the first fund."""
        totals = amounts.sum(axis=1, keepdims=True)
        cause = "the account is in no fund. Give a share or an amount for at least one."
        self.refuse((totals[:, 0] == 0) & (account > 0), "", cause)
        shares = amounts / np.where(totals > 0, totals, 1)
        shares[totals[:, 0] == 0, 0] = 1
        return shares

    def faults(self, book: Book, names: Mapping[str, str]) -> list[BadRow]:
        """The faults noted, and the book's own. `names` gives the column behind a field."""
        ids = dict(zip(book.row.tolist(), book.id.tolist(), strict=True)) if self._faults else {}
        noted = [BadRow(line, ids[line], at, why) for (line, at), why in self._faults.items()]
        # A row with an unread cell holds stand-ins, which would only add false faults.
        unread = {bad.row for bad in noted}
        return noted + [
            bad._replace(column=self._heading(names.get(bad.column, bad.column)))
            for bad in bad_rows(book)
            if bad.row not in unread or (bad.column == "id" and bad.id)
        ]

    def _heading(self, name: str) -> str:
        return self.headings[name].text if name in self.headings else name

    def _default(self, name: str, value: Any) -> np.ndarray:
        require_choice("a key of defaults", name, self._columns)
        if name in self.headings or name in self.layout.header.renamed:
            raise InputError(
                f"defaults gives {name!r}, but that is a column of the table. Drop one of them."
            )
        column = self._columns[name]
        return one_value(f"defaults[{name!r}]", value, column, self.layout.options.dayfirst)


def one_value(name: str, value: Any, column: Column, dayfirst: bool | None) -> np.ndarray:
    """An option's value, read as a cell of the column would be. Bare rates are decimals."""
    example = {"date": '"2024-12-31"', "text": '"gmab"'}.get(column.kind, "0.01")
    require_type(
        name, value, str | int | float | np.number | datetime.date | np.datetime64, example
    )
    cells = arrow.strings([str(value).strip().encode(errors="replace")])
    strip = Strip(column._replace(missing=False), cells, None, lambda _: name)
    (read,) = convert([strip], Options(dayfirst=dayfirst), None)
    if read.bad[0]:
        cause = read.cause(0).replace(", or delete the row", "").split(" If the column")[0]
        hint = " Rates are decimals." * column.allowed.decimal
        raise InputError(f"{strip.quote(0)} {cause}{hint}")
    return read.values


def fund_count(header: Header, defaults: Mapping[str, Any], stem: str) -> int:
    """The highest number that follows `stem` in the name of a column; 0 if there is none."""
    cells = [cell for cell in header.cells if cell not in header.renamed.values()]
    pattern = rf"{stem}([0-9]{{1,9}})(in)?(%|pct|percent|bps?|decimal)?"
    names = [*cells, *header.renamed, *defaults]
    numbers = {int(m[1]): name for name in names if (m := re.fullmatch(pattern, squeezed(name)))}
    for number, name in numbers.items():
        if not 1 <= number <= MOST_FUNDS:
            raise InputError(f"column {name!r}: number the funds from 1 to at most {MOST_FUNDS}.")
    return max(numbers, default=0)


def years_between(start: Any, end: Any) -> np.ndarray:
    """Calendar months, plus the difference of the days at 365.25 / 12 a month, in years."""
    months = end.astype("datetime64[M]") - start.astype("datetime64[M]")
    days = day_of_month(end) - day_of_month(start)
    return (months / np.timedelta64(1, "M") + days / _DAYS_A_MONTH) / 12


def day_of_month(dates: Any) -> np.ndarray:
    return (dates - dates.astype("datetime64[M]")) / np.timedelta64(1, "D") + 1


def in_whole_months(years: np.ndarray) -> np.ndarray:
    """Years, to the nearest month. Half a month goes up."""
    return np.floor(12 * years + 0.5 + 1e-9) / 12
