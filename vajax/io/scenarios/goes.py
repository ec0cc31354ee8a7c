"""The NAIC's GOES layout, as far as the header of its 2022 field test shows it."""

import re
from collections.abc import Mapping

import numpy as np

from vajax.checks.arguments import require_choice
from vajax.checks.errors import InputError
from vajax.checks.ranges import Range
from vajax.io.markets.compounding import continuous
from vajax.io.tables.columns import Column
from vajax.io.tables.header import Header
from vajax.io.tables.reading import note
from vajax.scenarios.sets import Block, zero_rate_name, zero_term

MAIN_FUND = "Large Cap"
_SPOT = re.compile(r"(?i)US Treasury ([1-9]\d{0,2}) (Month|Year) Yield - Spot")
_RETURN = Range(-0.99, 3, "a period's return", decimal=True)
_KINDS = ("Price", "Income")
#: No fund's dividends or coupons are so high, but a yearly rate taken for a month's would be.
_MOST_INCOME = 0.15


def funds(header: Header) -> list[str]:
    """Those with both a Price and an Income column."""
    priced = [x.removesuffix(" Price") for x in header.cells if x.endswith(" Price")]
    return [name for name in priced if f"{name} Income" in header.cells]


def columns(header: Header, indices: Mapping[str, str], rate: Range) -> list[Column]:
    """Both returns of the fund for each index, and the Treasury spot rates."""
    wanted = []
    for name, fund in indices.items():
        require_choice("an entry of indices", fund, funds(header))
        at = {kind: header.cells.index(f"{fund} {kind}") for kind in _KINDS}
        # No return leads up to time 0, so that cell may be empty.
        wanted += [Column((f"{name} {x}",), _RETURN, missing=True, at=at[x]) for x in _KINDS]
    for i, cell in enumerate(header.cells):
        if found := _SPOT.fullmatch(cell):
            years = round(int(found[1]) / (12 if found[2].lower() == "month" else 1), 4)
            wanted.append(Column((zero_rate_name(years),), rate, at=i))
    return wanted


def as_levels(
    found: Block, indices: Mapping[str, str], years: np.ndarray, compounding: str | None
) -> Block:
    """Total-return indices from 1, continuous rates, and cash that rolls at the shortest."""
    note(
        "is read in the GOES layout, of which only a field test's header is known. Price and "
        "Income are taken as each period's returns, and added. Check with `wealth_ratios`."
    )
    levels = {name: continuous(x, compounding) for name, x in found.items() if zero_term(name)}
    if levels:
        accrued = np.diff(years)[:, None] * levels[min(levels, key=zero_term)][:-1]
        levels["cash"] = _compounded(np.exp(accrued))
    for name, fund in indices.items():
        price, income = (found[f"{name} {kind}"] for kind in _KINDS)
        if not ((factors := 1 + price[1:] + income[1:]) > 0).all():
            raise InputError(f"has an empty cell or a total loss in {fund!r}. Give every return.")
        yearly = income[1:].sum(axis=0).mean() / years[-1]
        if yearly > _MOST_INCOME or np.nan_to_num(price[0]).mean() > 0.5:
            raise InputError(
                f"has levels or yearly rates in the columns of {fund!r}. Give each period's own "
                "returns, as decimals, and check time_unit."
            )
        levels[name] = _compounded(factors)
    return levels


def _compounded(factors: np.ndarray) -> np.ndarray:
    return np.vstack([np.ones_like(factors[:1]), factors.cumprod(axis=0)])
