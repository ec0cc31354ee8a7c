"""An administration system's extract, whose rows the user's products turn into policies."""

import functools
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NoReturn

import numpy as np

from vajax.checks.arguments import require_type
from vajax.checks.errors import InputError, brief
from vajax.checks.ranges import Range
from vajax.contracts.annuities.many import as_member
from vajax.io.books.policy_rows import one_value, source_cells, years_between
from vajax.io.tables import arrow
from vajax.io.tables.columns import Column
from vajax.io.tables.layout import Layout, no_header, search
from vajax.io.tables.numbers import MISSING, is_figure
from vajax.io.tables.questions import Question
from vajax.io.tables.reading import current, note
from vajax.io.tables.records import read_columns, unused_columns
from vajax.io.tables.source import Document
from vajax.io.tables.units import UNITS, squeezed, stated_unit
from vajax.portfolio.book import BadRow
from vajax.portfolio.product_book import Gathering, Labels, ProductBook
from vajax.portfolio.screening import RANGES, id_faults, screened

_PRODUCT = Column(("product",), kind="text")
_ID = Column(("id", "policy id"), kind="text")
_COUNT = Column(("count", "policy count"), RANGES["count"])
_RATE = Range(-np.finfo(float).max, np.inf, "a rate", decimal=True)
_MOST_SAMPLED = 200


class BadCell(Exception):
    """A fault of one row, in a column."""

    def __init__(self, column: str, cause: str) -> None:
        super().__init__(column, cause)
        self.column, self.cause = column, cause


class _TableFault(Exception):
    """Carries an error of the whole table through a product, whose own errors are a row's."""


class Row:
    """The cells of one row: `row.premium`, or `row["Account value"]` for any heading.

    A cell is a number if most of its column is figures, and otherwise text. An empty one is None.
    """

    def __init__(self, extract: "_Extract", position: int) -> None:
        self._extract, self._position = extract, position
        self._empty: list[str] = []

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]

    def __getitem__(self, heading: str) -> Any:
        return self._cell(heading, None)

    def text(self, heading: str) -> str:
        """A code as it is written, such as "007". An empty cell is ""."""
        return self._cell(heading, "text") or ""

    def years_since(self, heading: str) -> float | None:
        """From the date in this column to the `valuation_date`."""
        date = self._cell(heading, "date")
        return None if date is None else float(years_between(date, self._extract.today))

    def years_until(self, heading: str) -> float | None:
        """From the `valuation_date` to the date in this column."""
        date = self._cell(heading, "expiry")
        return None if date is None else float(years_between(self._extract.today, date))

    def total(self, headings: Sequence[str]) -> float:
        """The sum of these columns, such as the values of funds. An empty cell counts as 0."""
        return sum(self._amounts(headings))

    def shares(self, headings: Sequence[str]) -> list[float]:
        """Each of these columns' share of their total; equal shares if all are empty or 0."""
        amounts = self._amounts(headings)
        return [x / sum(amounts) if any(amounts) else 1 / len(amounts) for x in amounts]

    def _amounts(self, headings: Sequence[str]) -> list[float]:
        if isinstance(headings, str) or not headings:
            raise _TableFault from InputError(
                f'{brief(headings)} is no list of columns: give, for example, ["equity", "bonds"].'
            )
        amounts = [self._cell(heading, "amount") or 0.0 for heading in headings]
        for heading, amount in zip(headings, amounts, strict=True):
            if amount < 0:
                raise BadCell(heading, f"{amount:g} is negative. Give the amount held.")
        return amounts

    def _cell(self, heading: str, kind: str | None) -> Any:
        try:
            values, faults, shown = self._extract.column(heading, kind)
        except InputError as error:
            raise _TableFault from error
        if self._position in faults:
            raise BadCell(shown, faults[self._position])
        if (value := values[self._position]) is None:
            self._empty.append(shown)
        return value


Product = Callable[[Row], Any]


class _Extract:
    """Reads each column when a product first asks for it."""

    def __init__(self, layout: Layout, defaults: Mapping[str, Any], today: Any) -> None:
        self.layout, self.defaults, self.today = layout, defaults, today
        self.lines, self.asked = layout.rows.lines, set[str]()
        self.column = functools.cache(self._read)

    def has(self, column: Column) -> bool:
        return bool(self.layout.header.matches(column)) or column.name in self.defaults

    def _read(self, name: str | Column, kind: Any) -> tuple[list[Any], dict[int, str], str]:
        """The values, the faults by position, and the column's heading."""
        column = name if isinstance(name, Column) else Column((name,), missing=True)
        self.asked.add(column.name)
        if kind in ("date", "expiry"):
            self._require_today(column.name)
        if column.name in self.defaults:
            return [self._default(column, kind)] * len(self.lines), {}, column.name
        hits = self.layout.header.matches(column._replace(allowed=_RATE))
        if not (hits := hits or self.layout.header.matches(column)):
            self._ask_for(column.name)
        if not isinstance(name, Column) and kind != "amount":
            column = column._replace(kind=kind) if kind else self._guessed(column, hits[0])
        table = read_columns(self.layout, [column], collect=True)
        if column.kind != "text" and column.missing:
            failed = np.array(arrow.starts_with(self.layout.rows.column(hits[0].position), "#"))
            faults = dict.fromkeys(
                np.flatnonzero(failed).tolist(), "is a spreadsheet error. Mend it."
            )
        else:
            faults = {}
        faults |= {int(np.searchsorted(self.lines, x.line)): x.cause for x in table.faults}
        values = table.columns[column]
        cells = list(values) if column.is_date else values.tolist()
        return (
            [None if x != x or (type(x) is str and not x) else x for x in cells],
            faults,
            hits[0].text,
        )

    def _guessed(self, column: Column, heading: Any) -> Column:
        cells = self.layout.rows.column(heading.position)
        filled = cells.filter(~arrow.matching(cells, f"^$|{MISSING}"))
        sample = filled[:: 1 + len(filled) // _MOST_SAMPLED].to_pylist()
        if 2 * sum(map(is_figure, sample)) < len(sample):
            return column._replace(kind="text")
        units = self.layout.options.unit
        is_rate = (
            (isinstance(units, Mapping) and units.get(column.name) in UNITS)
            or stated_unit(self.layout.header.joined(heading.position)) is not None
            or any(re.search("%|‰|bp", cell, re.IGNORECASE) for cell in sample)
        )
        return column._replace(allowed=_RATE) if is_rate else column

    def _default(self, column: Column, kind: Any) -> Any:
        if self.layout.header.matches(column):
            raise InputError(
                f"defaults gives {column.name!r}, but that is a column of the table. Drop one."
            )
        value, name = self.defaults[column.name], f"defaults[{column.name!r}]"
        if kind in ("date", "expiry"):
            return one_value(name, value, column._replace(kind=kind), self.layout.options)[0]
        if column is _COUNT or kind == "amount":
            return one_value(name, value, column, self.layout.options)[0]
        return str(value) if "text" in (kind, column.kind) else value

    def _require_today(self, name: str) -> None:
        if self.today is None:
            advice = 'Give it, as in valuation_date="2024-12-31".'
            raise Question(f"{name} needs the date of valuation.", advice, valuation_date=[...])
        current().used.add("valuation_date")

    def _ask_for(self, name: str) -> NoReturn:
        headings = ", ".join(filter(None, self.layout.header.cells[:40]))
        raise InputError(
            f"has no column {name!r}, which a product reads. It has {headings}. Name it, as in "
            f"columns={{{name!r}: ...}}, or give every row one value in `defaults`."
        )


def read_extract(
    document: Document,
    products: Mapping[str, Product],
    defaults: Mapping[str, Any],
    today: np.datetime64 | None,
    skip_bad: bool,
) -> ProductBook:
    extract = _Extract(_layout(document, products, defaults), defaults, today)
    labels, faults = _labels(extract, products)
    gathering, unread = Gathering(), {bad.row for bad in faults}
    for i, (line, name) in enumerate(
        zip(labels.row.tolist(), labels.product.tolist(), strict=True)
    ):
        if line not in unread:
            try:
                gathering.add(line, name, _member(products[name], Row(extract, i)))
            except BadCell as bad:
                faults.append(BadRow(line, str(labels.id[i]), bad.column, bad.cause))
    labels = screened(labels, [*faults, *id_faults(labels)], skip_bad)
    if unasked := sorted(set(defaults) - extract.asked):
        raise InputError(f"defaults gives {unasked[0]!r}, which no product reads. Drop it.")
    if unused := unused_columns(extract.layout):
        note(f"no product reads these columns: {', '.join(unused.values())}.")
    return gathering.book(labels)


def _layout(document: Document, products: Any, defaults: Mapping[str, Any]) -> Layout:
    require_type("products", products, Mapping, '{"income": income}')
    for name, product in products.items():
        require_type("a key of products", name, str, '"income"')
        require_type(f"products[{name!r}]", product, Callable, "a function of a row")
    if not products:
        raise InputError('products is empty: give, for example, {"income": income}.')
    if isinstance(document.options.unit, str):
        raise InputError(
            "unit is for every rate, and only your products know which columns those are: give it "
            'by column, as in unit={"fee": "percent"}.'
        )
    layout = search(document, lambda header: header.matches(_PRODUCT))
    if layout is None and (len(products) == 1 or "product" in defaults):
        layout = search(document, lambda header: header.matches(_ID)) or search(
            document, lambda header: header.is_sure and any(header.cells)
        )
    if layout is None:
        raise no_header(document, [_PRODUCT])
    return layout


def _labels(extract: _Extract, products: Mapping[str, Product]) -> tuple[Labels, list[BadRow]]:
    lines, columns, found = extract.lines, [], dict[tuple[int, str], str]()
    for column, absent in (
        (_ID, lines.astype(str)),
        (_PRODUCT, next(iter(products))),
        (_COUNT, 1.0),
    ):
        values, faults, heading = (
            np.broadcast_to(absent, lines.shape).tolist(),
            dict[int, str](),
            "",
        )
        if extract.has(column):
            values, faults, heading = extract.column(column, None)
        blank = "" if column.kind == "text" else 0.0
        columns.append(np.array([blank if x is None else x for x in values]))
        found |= {(i, heading): cause for i, cause in faults.items()}
    ids, codes, counts = columns
    known = {squeezed(name): name for name in products} | {name: name for name in products}
    names = [known.get(code, known.get(squeezed(code), code)) for code in codes.tolist()]
    for i, name in enumerate(names):
        if name not in products:
            cause = f"{name!r} is not one of the products: choose from {', '.join(products)}."
            found.setdefault((i, "product"), cause)
    ragged = {int(np.searchsorted(lines, line)): why for line, why in extract.layout.ragged.items()}
    found = {x: why for x, why in found.items() if x[0] not in ragged}
    found |= {(i, ""): why for i, why in ragged.items()}
    bad = [BadRow(int(lines[i]), str(ids[i]), column, why) for (i, column), why in found.items()]
    return Labels(ids, lines, np.array(names), counts, source=source_cells(extract.layout)), bad


def _member(product: Product, row: Row) -> Any:
    try:
        return as_member(product(row))
    except _TableFault as fault:
        raise fault.__cause__ from None  # type: ignore[misc]
    except (InputError, LookupError, TypeError, ValueError, ArithmeticError) as error:
        cause = str(error)
        if not isinstance(error, InputError):
            cause = f"its product raised {type(error).__name__}: {error}."
        if row._empty and "None" in cause:
            raise BadCell(row._empty[-1], f"is empty, and {cause}") from None
        raise BadCell("", cause) from None
