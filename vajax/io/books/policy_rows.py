"""What the layouts of model points share: columns by name, defaults, months and faults."""

import datetime
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from vajax.checks.arguments import require_choice, require_type
from vajax.checks.errors import InputError
from vajax.io.tables import arrow
from vajax.io.tables.columns import Column, Heading
from vajax.io.tables.convert import Strip, convert
from vajax.io.tables.header import Header
from vajax.io.tables.layout import Layout
from vajax.io.tables.options import Options
from vajax.io.tables.questions import Question, literal
from vajax.io.tables.reading import current, note
from vajax.io.tables.records import read_columns, unused_columns
from vajax.io.tables.units import CURRENCY, squeezed
from vajax.portfolio.book import BadRow, Book, SourceCells
from vajax.portfolio.screening import bad_rows

MOST_FUNDS = 200
_LONGEST_TEXT = 64
_DAYS_A_MONTH = 365.25 / 12
_SEXES = {"m": "male", "male": "male", "f": "female", "female": "female"}
_SEXES |= dict.fromkeys(("", "u", "unisex"), "")


class Rows:
    """A table's columns, by their usual names, and the faults found in them so far."""

    def __init__(
        self,
        layout: Layout,
        columns: Sequence[Column],
        defaults: Mapping[str, Any],
        ways: Sequence[tuple[str, ...]],
        is_dated: bool,
    ) -> None:
        """Each of `ways` names columns of which one is needed. `is_dated` if today is known."""
        self.layout, self.defaults = layout, defaults
        self._columns = {column.name: column for column in columns}
        layout.options.allow_columns(list(self._columns))
        self.headings = _headings(layout.header, columns)
        supplied = {name: self._default(name, value) for name, value in defaults.items()}
        self._require([*((c.name,) for c in columns if c.required), *ways], is_dated)
        found = [
            _in_accounts(column)._replace(at=self.headings[name].position)
            for name, column in self._columns.items()
            if name in self.headings
        ]
        table = read_columns(layout, found, collect=True)
        if any(self._columns[name].is_date for name in (*self.headings, *defaults)):
            current().used.add("valuation_date")
        self.lines = table.lines
        self.bare = {column.name for column in table.bare}
        self._values = {column.name: values for column, values in table.columns.items()}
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
        if self._columns[name].is_date:
            return np.full(len(self), np.datetime64("NaT", "D"))
        is_text = self._columns[name].kind == "text"
        return np.full(len(self), np.array("", object) if is_text else np.nan)

    def given(self, name: str) -> np.ndarray:
        return self[name] != "" if self[name].dtype.kind == "O" else ~np.isnan(self[name])

    def unread(self, names: Sequence[str]) -> np.ndarray:
        """Which rows have a fault in one of these columns."""
        columns = set(map(self._heading, names))
        return np.isin(self.lines, [line for line, column in self._faults if column in columns])

    def warn_of_unused(self, assumed: Sequence[str], needless: Sequence[str] = ()) -> None:
        """A column under an unknown name would otherwise be lost, or give way to a default."""
        header, skipped = self.layout.header, set(map(squeezed, needless))
        unused = [
            name
            for i, name in unused_columns(self.layout).items()
            # A first column with no heading numbers the rows.
            if squeezed(name) not in skipped and (i or header.cells[0])
        ]
        if unused:
            lead = f"{', '.join(assumed)}, and these" if assumed else "these"
            note(
                f"{lead} columns are not used: {', '.join(unused)}. To read one, name it with "
                "columns=."
            )

    def _require(self, ways: Sequence[tuple[str, ...]], is_dated: bool) -> None:
        """Ask at once for all that the table lacks."""
        header = self.layout.header
        lacking = [names for names in ways if not any(name in self for name in names)]
        given = ([name for name in names if name in self] or names for names in ways)
        dates = [names[0] for names in given if all(self._columns[n].is_date for n in names)]
        problems, advice = [], []
        choices: dict[str, list[Any]] = {}
        if lacking:
            listed = "; ".join(" or ".join(map(repr, names)) for names in lacking)
            used = {heading.position for heading in self.headings.values()}
            spare = [
                header.name(i) for i, cell in enumerate(header.cells) if cell and i not in used
            ]
            blanks = dict.fromkeys((names[0] for names in lacking), ...)
            choices["columns"] = [{**header.renamed, **blanks}]
            choices["defaults"] = [{**self.defaults, **blanks}]
            problems += [f"has no column for {listed}."]
            problems += [f"It has {', '.join(spare[:40])}, which are not used."] * bool(spare)
            advice.append(
                "Name each by its heading or letter, as in "
                f"columns={literal(choices['columns'][0])}, "
                f"or give every row one value, as in defaults={literal(choices['defaults'][0])}."
            )
        if dates and not is_dated:
            choices["valuation_date"] = ["2024-12-31", ...]
            (advice if lacking else problems).append(f"{dates[0]} needs the date of valuation.")
            advice.append('Give it, as in valuation_date="2024-12-31".')
        if choices:
            for name, heading in self.headings.items():
                current().areas[self.layout.area([heading.position], heading.text)] = name, ""
            raise Question(" ".join(problems), " ".join(advice), **choices)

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
        return self.decoded(
            name, lambda text: _SEXES.get(text.lower().rstrip(".")), "", "M, F or nothing"
        )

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
        return one_value(f"defaults[{name!r}]", value, column, self.layout.options)


def _headings(header: Header, columns: Sequence[Column]) -> dict[str, Heading]:
    found, exact = {}, {squeezed(column.name): column for column in columns}
    for column in columns:
        hits = header.matches(column)
        if column.name not in header.renamed:
            # "duration_months" is a column of its own, and no second "duration".
            hits = [hit for hit in hits if exact.get(squeezed(hit.text), column) is column]
        elif not hits:
            raise header.ask_for(
                [column], f"has no column {header.renamed[column.name]!r}.", columns
            )
        if len(hits) > 1:
            raise header.ask_which(column, [hit.position for hit in hits], "name the same thing")
        if hits:
            found[column.name] = hits[0]
    return found


def _in_accounts(column: Column) -> Column:
    """A dash is 0 where a figure must be given. Elsewhere it is a gap, as it is for a time."""
    is_needed = column.kind == "number" and not column.missing
    return column._replace(dash_is_zero=column.dash_is_zero or is_needed)


def mentions(layout: Layout, defaults: Mapping[str, Any], column: Column, pattern: str) -> bool:
    """Whether any row has this in a column, which decides what else the table needs."""
    cells = [layout.rows.column(hit.position) for hit in layout.header.matches(column)]
    default = re.search(pattern, str(defaults.get(column.name, "")), re.IGNORECASE)
    return bool(default) or any(arrow.matching(each, pattern).any() for each in cells)


def one_value(name: str, value: Any, column: Column, options: Options) -> np.ndarray:
    """An option's value, read as a cell of the column would be. Bare rates are decimals."""
    example = '"2024-12-31"' if column.is_date else '"gmab"' if column.kind == "text" else "0.01"
    require_type(
        name, value, str | int | float | np.number | datetime.date | np.datetime64, example
    )
    cells = arrow.strings([str(value).strip().encode(errors="replace")])
    strip = Strip(column._replace(missing=False), cells, None, lambda _: name)
    (read,) = convert([strip], Options(dayfirst=options.dayfirst, today=options.today), ",")
    if read.bad[0]:
        cause = read.cause(0).replace(", or delete the row", "").split(" If the column")[0]
        hint = " Rates are decimals." * column.allowed.decimal
        raise InputError(f"{strip.quote(0)} {cause}{hint}")
    return read.values


def fund_count(header: Header, defaults: Mapping[str, Any], stem: str) -> int:
    """The highest number that follows `stem` in the name of a column; 0 if there is none."""
    taken = header.taken()
    cells = [cell for i, cell in enumerate(header.cells) if i not in taken]
    pattern = rf"{stem}([0-9]{{1,9}})(in)?(%|pct|percent|bps?|decimal|{CURRENCY})?"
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


def source_cells(layout: Layout) -> SourceCells:
    cells = {layout.header.name(i): layout.rows.column(i) for i in layout.filled_columns()}
    return SourceCells(np.asarray(layout.rows.lines), cells)
