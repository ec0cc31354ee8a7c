"""US GAAP's market risk benefits: the fee ratio at issue, and the lines of the roll-forward."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from vajax.checks.errors import InputError
from vajax.contracts.annuities.annuity import Policy
from vajax.contracts.annuities.market_risk_benefit import FEES, MarketRiskBenefit
from vajax.engines.monte_carlo import MonteCarlo
from vajax.kernels.tracing import replace
from vajax.models.market import Market
from vajax.month_end.causes import ASSUMPTIONS
from vajax.month_end.rows import (
    Rows,
    Subject,
    as_group,
    as_policy,
    checked_subject,
    rows_of,
    shared,
)
from vajax.portfolio.assumptions import Assumptions
from vajax.portfolio.product_book import ProductBook
from vajax.portfolio.runner import value_portfolio
from vajax.valuation.verbs import price

#: The rows of `explain` that make each of the later lines.
_LINES = {
    "rates": ("rates",),
    "equity": ("equity", "dividends"),
    "volatility": ("volatility", "correlation"),
    "actual against expected behaviour": ("exits", "policy data"),
    "changed assumptions": ASSUMPTIONS,
    "own credit": ("own credit",),
    "unexplained": ("unexplained",),
}


def lock_fee_ratio(
    contract: Subject,
    market: Market,
    engine: MonteCarlo | None = None,
    *,
    own_credit: float = 0.0,
    assumptions: Assumptions | None = None,
) -> Any:
    """A policy at issue, or a book of them, with the `MarketRiskBenefit` that each locks.

    Its `fee_ratio` is the present value of claims over that of fees, kept between 0 and 1. So the
    policy is worth 0, unless its fees fall short. `own_credit` is the yearly spread at issue.
    """
    subject = checked_subject("lock_fee_ratio", contract, market, assumptions)
    groups, basis = rows_of(subject), shared(MarketRiskBenefit(1.0, own_credit))
    for rows in groups.values():
        if rows.policy.is_credited:
            raise InputError(
                "lock_fee_ratio was given an IndexedAnnuity, whose credits are no market risk "
                "benefit: give variable annuities."
            )
        if rows.policy.duration.any():
            raise InputError(
                f"duration = {rows.policy.duration.max():g} is after issue, when the fee ratio is "
                "locked: give the policy and the market as they were then."
            )

    def having(ratios: np.ndarray) -> Any:
        made = {}
        for name, rows in groups.items():
            own = replace(basis, fee_ratio=ratios[rows.places])
            made[name] = replace(rows.policy, market_risk_benefit=own)
            if isinstance(subject, Policy):
                return as_policy(made[name])
            made[name] = as_group(made[name], rows.count, subject.groups[name].years)
        return ProductBook.of(made, subject.labels)  # type: ignore[union-attr]

    def values(ratio: float) -> np.ndarray:
        if isinstance(subject, Policy):
            return np.ravel(price(having(np.full(1, ratio)), market, engine).value)
        book = having(np.full(len(subject), ratio))
        return np.asarray(value_portfolio(book, market, engine, greeks=False).policies["value"])

    claims = values(0.0)
    fees = claims - values(1.0)
    return having(np.clip(claims / np.maximum(fees, 1e-30), 0, 1))


def own_credit(groups: Iterable[Rows]) -> float:
    """The policies' mean spread."""
    sums = np.zeros(2)
    for rows in groups:
        basis = rows.policy.market_risk_benefit
        sums += (rows.count * (basis.own_credit if basis else 0)).sum(), rows.count.sum()
    return float(sums[0] / max(sums[1], 1e-30))


def gaap_lines(changes: dict[str, Any], interest: Any, flows: dict[str, float]) -> dict[str, Any]:
    """From the rows of `explain`. A fee that is collected no longer lessens the liability."""
    fees = -sum(x for name, x in flows.items() if name in FEES)
    benefits = -sum(x for name, x in flows.items() if name not in FEES)
    return {
        "new business": changes["new business"],
        "interest": interest,
        "fees collected": fees,
        "benefits paid": benefits,
        "time decay": changes["time"] - interest - fees - benefits,
    } | {line: sum(changes[name] for name in names) for line, names in _LINES.items()}
