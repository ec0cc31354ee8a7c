"""What no hedge can follow, and where one follows only roughly."""

from collections.abc import Iterator

import numpy as np

from vajax.checks.errors import InputError
from vajax.contracts.annuities.annuity import VariableAnnuity
from vajax.contracts.funds.allocation import Allocation
from vajax.contracts.funds.fund import Fund
from vajax.hedging.ageing import converts
from vajax.models.equity.heston import SquareRootVariance
from vajax.models.equity.jumps import WithJumps
from vajax.models.market import Market, require_market

#: Of 2 kappa theta to xi squared. The regression is sound at 0.7, and misfits at 0.02.
_LEAST_FELLER_RATIO = 0.25


def require_hedger(market: Market) -> None:
    require_market(market)
    if market.foreign is not None:
        raise InputError("Market.foreign is not valid for a hedge: omit it.")
    if not market.equity.has("with_volatility") or not market.equity.has("step"):
        raise InputError(
            f"The hedger cannot restart {type(market.equity).__name__} at a later date: give it "
            "BlackScholes, Heston or SchobelZhu, with or without jumps, and make this the `world`."
        )


def require_followed(policy: VariableAnnuity) -> None:
    if policy.is_credited:
        raise InputError(
            "No hedge follows an IndexedAnnuity's credits: use `greeks` for today's hedge, or "
            "`losses` for its risk unhedged."
        )
    if (reason := policy.why_not_differentiable()) is not None:
        raise InputError(f"No hedge can follow this policy. {reason}")
    if (reason := policy.why_not_simulated()) is not None:
        raise InputError(f"No hedge follows this policy: {reason}. Give it lapses instead.")
    if getattr(converts(policy), "barrier", None) is not None:
        raise InputError("No hedge follows an option with a barrier: omit the barrier.")
    if policy.fund is not None and type(policy.fund) not in (Fund, Allocation):
        raise InputError(
            f"No hedge follows a {type(policy.fund).__name__}, whose risk may depend on its past: "
            "give the policy a Fund or an Allocation."
        )


def doubts_of_regression(market: Market) -> Iterator[str]:
    model = market.equity.equity if isinstance(market.equity, WithJumps) else market.equity
    if isinstance(model, SquareRootVariance) and np.any(
        2 * model.kappa * model.theta < _LEAST_FELLER_RATIO * model.xi**2
    ):
        yield (
            "The variance spends much of its time at zero, where the regression's delta and vega "
            "can be off by 10% and 20%: read the result's method_error()."
        )
