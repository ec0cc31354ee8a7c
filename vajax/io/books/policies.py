"""Reading a book of model points."""

import dataclasses
import datetime
import itertools
from collections.abc import Mapping
from typing import Any

from vajax.checks.arguments import require_type
from vajax.io.books.extracts import Product, read_extract
from vajax.io.books.gan_valdez import is_gan_valdez, read_gan_valdez
from vajax.io.books.policy_layout import COLUMNS, is_own_layout, read_own_layout
from vajax.io.books.policy_rows import one_value, source_cells
from vajax.io.tables.columns import Column
from vajax.io.tables.layout import no_header, search
from vajax.io.tables.options import Columns, HeaderRows, Options
from vajax.io.tables.reading import note, reader
from vajax.io.tables.source import Document, Source
from vajax.portfolio.book import BadRow, Book
from vajax.portfolio.screening import screened


@reader
def read_policies(
    source: Source,
    *,
    products: Mapping[str, Product] | None = None,
    skip_bad: bool = False,
    defaults: Mapping[str, Any] | None = None,
    valuation_date: str | datetime.date | None = None,
    dayfirst: bool | None = None,
    sheet: str | None = None,
    cells: str | None = None,
    header_rows: HeaderRows | None = None,
    columns: Columns | None = None,
    unit: str | Mapping[str, str] | None = None,
    decimal: str | None = None,
) -> Any:
    """Model points in vajax's own layout or in Gan and Valdez's, told apart by the header.

    Bad rows raise `BadRows`, which lists them all; with `skip_bad` they are left out and recorded
    in `Book.skipped`. `defaults` gives every row a value for a column that the table lacks.
    `valuation_date` turns dates into ages and durations. Times are rounded to whole months.
    `unit` is that of every rate, or is given by column, as in {"fee": "percent", "term": "months"}.
    A warning names every column that is not used.

    With `products`, the table may have any layout. Its column `product` chooses a function, which
    turns the row's cells into a policy.
    """
    options = Options(sheet, cells, header_rows, columns, unit, decimal, dayfirst)
    require_type("defaults", defaults, Mapping | None, '{"fee": 0.01}')
    for name in defaults or {}:
        require_type("a key of defaults", name, str, '"fee"')
    today = None
    if valuation_date is not None:
        column = Column(("valuation_date",), kind="expiry")
        (today,) = one_value("valuation_date", valuation_date, column, options)
        options = dataclasses.replace(options, today=today.item())
    document = Document(source, options)
    if products is None:
        book: Any = screened(*_read(document, defaults or {}, today), skip_bad)
    else:
        book = read_extract(document, products, defaults or {}, today, skip_bad)
    labels = itertools.chain(book.id.tolist(), book.product.tolist())
    label = next((each for each in labels if not each.isascii()), None)
    if label and document.has_guessed_letters():
        note(
            f"is not UTF-8, so {label!r} assumes a Western code page. "
            "If it is garbled, save the file as UTF-8."
        )
    return book


def _read(document: Document, defaults: Mapping[str, Any], today: Any) -> tuple[Book, list[BadRow]]:
    layout = search(document, lambda head: is_gan_valdez(head) or is_own_layout(head, defaults))
    if layout is None:
        raise no_header(document, [c for c in COLUMNS if c.required and c.name not in defaults])
    read = read_gan_valdez if is_gan_valdez(layout.header) else read_own_layout
    book, faults = read(layout, defaults, today)
    return dataclasses.replace(book, source=source_cells(layout)), faults
