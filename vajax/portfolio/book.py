"""A book of model points, as columns."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from vajax.checks.errors import InputError

BASES = ("premium", "roll-up", "ratchet")
LIVING_BENEFITS = ("", "gmab", "gmib", "gmwb", "glwb")


class BadRow(NamedTuple):
    """A row of the source that cannot be valued. `column` is empty if no one cell is to blame."""

    row: int
    id: str
    column: str
    cause: str


@dataclasses.dataclass(frozen=True, eq=False)
class SourceCells:
    """The text of a source's cells by heading, so that totals can go by any column."""

    rows: np.ndarray
    by_heading: dict[str, Any]


def column_of(book: Any, name: str, own: dict[str, np.ndarray]) -> np.ndarray:
    """One of the book's `own` columns, or else of its source's."""
    source = {} if book.source is None else book.source.by_heading
    if name in own:
        return own[name]
    if name not in source:
        listed = ", ".join(dict.fromkeys([*source, *own]))
        raise InputError(f"The book has no column {name!r}: choose from {listed}.")
    if not np.isin(book.row, book.source.rows).all():
        raise InputError(
            f"The book has rows that its source lacks, and so no {name!r}: give labels."
        )
    return np.array(source[name], object)[np.searchsorted(book.source.rows, book.row)].astype(str)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Book:
    """Model points, one to a row. Amounts are for one policy, after any of today's events.

    Periods are months, so `duration`, `term` and `renewal` are whole months, written in years.
    """

    id: np.ndarray
    #: The row of the source, and its own name for the product.
    row: np.ndarray
    product: np.ndarray
    #: How many policies the row stands for.
    count: np.ndarray
    #: "male", "female" or "".
    sex: np.ndarray
    age: np.ndarray
    #: Years from issue to today, and to the last maturity.
    duration: np.ndarray
    term: np.ndarray
    account: np.ndarray
    #: The benefit base today, which a death and a living benefit share, and how it grows.
    guarantee: np.ndarray
    base: np.ndarray
    roll_up: np.ndarray
    death_benefit: np.ndarray
    living_benefit: np.ndarray
    #: Continuous yearly rates: the guarantee's fee, and other charges.
    fee: np.ndarray
    charges: np.ndarray
    #: Years between a GMAB's renewals, counted from issue; 0 for none.
    renewal: np.ndarray
    #: A withdrawal benefit's yearly share of the base, and its years from issue before it starts.
    withdrawal_rate: np.ndarray
    deferral: np.ndarray
    #: What a GMWB has left to pay in all.
    balance: np.ndarray
    #: A GMIB's yearly income for each unit of base. If 0, it is the income that 1 buys at the
    #: annual rate `annuity_interest`, on the valuation's own mortality.
    annuity_rate: np.ndarray
    annuity_interest: np.ndarray
    #: [rows, funds]: shares of the account that add up to 1, and continuous yearly fees.
    fund_shares: np.ndarray
    fund_fees: np.ndarray
    #: The rows of the source that were left out, on request.
    skipped: tuple[BadRow, ...] = ()
    #: In Gan and Valdez's products the fee and charges are shares taken on anniversaries, and the
    #: death benefit beside a GMWB is its remaining balance.
    gan_valdez_rules: bool = False
    source: SourceCells | None = None

    def __len__(self) -> int:
        return len(self.id)

    def __repr__(self) -> str:
        skipped = f", {len({bad.row for bad in self.skipped}):,} skipped" if self.skipped else ""
        return f"Book({len(self):,} model points in {self.fund_shares.shape[1]} funds{skipped})"

    @property
    def columns(self) -> dict[str, np.ndarray]:
        whole = ("skipped", "gan_valdez_rules", "source")
        return {name: values for name, values in vars(self).items() if name not in whole}

    def column(self, name: str) -> np.ndarray:
        """Each row's value in a field, or its text in any other column of the source."""
        return column_of(self, name, {x: own for x, own in self.columns.items() if own.ndim == 1})

    def as_contract(self, market: Any = None, assumptions: Any = None) -> Any:
        """For `price` and the other verbs, on the default `Assumptions` unless some are given."""
        # Assumptions are made of books' rows.
        from vajax.portfolio.inputs import as_products

        return as_products(self, market, assumptions).as_contract()

    def take(self, rows: Any) -> "Book":
        """The model points at these positions, or where a mask is true."""
        chosen = np.atleast_1d(np.arange(len(self))[rows])
        taken: dict[str, Any] = {name: values[chosen] for name, values in self.columns.items()}
        return dataclasses.replace(self, **taken)
