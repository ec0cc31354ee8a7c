"""Reading a book of model points."""

import datetime
from collections.abc import Mapping
from typing import Any

from vajax.io.books.gan_valdez import is_gan_valdez, read_gan_valdez
from vajax.io.books.policy_layout import COLUMNS, is_own_layout, read_own_layout
from vajax.io.books.policy_rows import one_value
from vajax.io.tables import arrow
from vajax.io.tables.columns import Column
from vajax.io.tables.layout import no_header, search
from vajax.io.tables.source import Document, Options, Source, name_of
from vajax.io.tables.text import naming
from vajax.numerics.arguments import require_type
from vajax.portfolio.book import BadRow, Book
from vajax.portfolio.screening import screened


def read_policies(
    source: Source,
    *,
    skip_bad: bool = False,
    defaults: Mapping[str, Any] | None = None,
    valuation_date: str | datetime.date | None = None,
    dayfirst: bool | None = None,
    sheet: str | None = None,
    columns: Mapping[str, str] | None = None,
    unit: str | None = None,
    decimal: str | None = None,
) -> Book:
    """Model points in vajax's own layout or in Gan and Valdez's, told apart by the header.

    Bad rows raise `BadRows`, which lists them all; with `skip_bad` they are left out and recorded
    in `Book.skipped`. `defaults` gives every row a value for a column that the table lacks.
    `valuation_date` turns dates into ages and durations. Times are rounded to whole months.
    """
    with naming(name_of(source)):
        options = Options(sheet, columns, unit, decimal, dayfirst)
        require_type("defaults", defaults, Mapping | None, '{"fee": 0.01}')
        for name in defaults or {}:
            require_type("a key of defaults", name, str, '"fee"')
        book, faults = _read(source, options, defaults or {}, valuation_date)
        # Arrow would hold on to the cells' memory through the whole valuation.
        arrow.default_memory_pool().release_unused()
        return screened(book, faults, skip_bad)


def _read(
    source: Source, options: Options, defaults: Mapping[str, Any], valuation_date: Any
) -> tuple[Book, list[BadRow]]:
    today = None
    if valuation_date is not None:
        column = Column(("valuation_date",), kind="date")
        (today,) = one_value("valuation_date", valuation_date, column, options.dayfirst)
    document = Document(source, options)
    layout = search(document, lambda head: is_gan_valdez(head) or is_own_layout(head, defaults))
    if layout is None:
        raise no_header(
            document, [c for c in COLUMNS if c.required and c.headings[0] not in defaults]
        )
    read = read_gan_valdez if is_gan_valdez(layout.header) else read_own_layout
    return read(layout, defaults, today)
