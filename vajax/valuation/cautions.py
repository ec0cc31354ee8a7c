"""Warnings for inputs that are valid, but more often a slip than what was meant."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from jax import Array

from vajax.checks.arguments import is_unstated
from vajax.checks.notices import warn
from vajax.contracts.annuities.annuity import VariableAnnuity
from vajax.contracts.annuities.behaviour import Optimal
from vajax.contracts.annuities.many import Policies, policies_in
from vajax.contracts.contract import Contract
from vajax.contracts.riders.income import GMIB, AnnuityOption
from vajax.contracts.riders.lifetime import GLWB
from vajax.contracts.riders.rider import GMDB
from vajax.kernels.compiling import jit
from vajax.kernels.tracing import frozen, is_eager, known
from vajax.models.equity.fitted_terms import fitted_term
from vajax.models.market import Market
from vajax.models.rates.gaussian import G2PlusPlus
from vajax.mortality.life import Life
from vajax.numerics.types import Numbers, Real

#: A GLWB that ends with more of its holders alive than this is not a benefit for life.
MANY_SURVIVORS = 0.25
_HIGHEST_USUAL_RATE_VOLATILITY = 0.04
#: Quotes that end before the first say little of a term that is the second times as long.
_LONG_QUOTES, _FAR_BEYOND_QUOTES = 5.0, 4.0
_FARTHEST_MOVE = 5.0
_SLOW_REVERSION = 0.2
_MOST_MOVED = 0.05
_CHOICES_BY_LIFE = GMIB, AnnuityOption, Optimal


def warn_of_slips(contract: Contract | None, market: Market) -> None:
    """Of a contract in a market, or of the market alone."""
    warn(*in_market(market, years_left(contract)))
    warn(*in_policies(contract, market.spot, market.dividend_yield))
    if isinstance(contract, Policies):
        warn(*between_months(contract))


def between_months(book: Policies) -> Iterator[str]:
    left: Any = [known(group.years_left) for group in book.groups.values()]
    if any(x is None for x in left):
        return
    months = 12 * np.concatenate(left)
    moved = abs(np.maximum(months.round(), 1) - months)
    if count := np.count_nonzero((months > 0) & (moved > _MOST_MOVED * months)):
        yield (
            f"{count:,} of the book's rows end soon and between its monthly scenario dates, which "
            f"changes their time left by over {_MOST_MOVED:.0%} and so their options' value. Value "
            "those alone, with price(book.policy(i), market)."
        )


def in_policies(contract: Contract | None, spot: Numbers, dividend_yield: Real) -> Iterable[str]:
    found = (x for policy in policies_in(contract) for x in in_policy(policy, spot, dividend_yield))
    return dict.fromkeys(found)


def years_left(contract: Any) -> float:
    """To the contract's last date, or 0 if that is not known."""
    terms, duration = (known(getattr(contract, name, 0.0)) for name in ("term", "duration"))
    return 0.0 if terms is None or duration is None else float(terms.max() - duration)


def in_market(market: Market, years: float) -> Iterator[str]:
    """For a market that is used for so many years."""
    for model in (market.rates, market.foreign):
        if (volatility := _rate_volatility(model)) > _HIGHEST_USUAL_RATE_VOLATILITY:
            yield (
                f"{type(model).__name__} gives the short rate a volatility of {volatility:.3g}, "
                f"which is {1e4 * volatility:,.0f} basis points a year; about 100 is usual. Its "
                "sigma is in rate points, not a share of the rate: write 0.01 for 100 basis points."
            )
    quoted = fitted_term(market.equity)
    if quoted is not None and quoted < _LONG_QUOTES and years > max(_FAR_BEYOND_QUOTES * quoted, 2):
        yield (
            f"{type(market.equity).__name__} was fitted to options of up to {quoted:.3g} years and "
            f"is used for {years:.3g}, so no quote supports its long-run volatility. Add longer "
            "quotes, or set that volatility yourself (as `theta`, held with `fixed`)."
        )


def in_approximation(name: str | None, market: Market) -> Iterator[str]:
    """For a transform engine's named stand-in for Heston's volatility."""
    kappa = known(getattr(getattr(market.equity, "equity", market.equity), "kappa", np.inf))
    if name and market.is_correlated and kappa is not None and kappa.min() <= _SLOW_REVERSION:
        yield (
            f"With kappa = {kappa.min():g} the variance hardly reverts, and approximation = "
            f"{name!r} can then miss most of a long option's price: omit it for the exact one."
        )


def _rate_volatility(model: Any) -> float:
    sigma = known(getattr(model, "sigma", 0.0))
    if sigma is not None and isinstance(model, G2PlusPlus):
        eta, rho = known(model.eta), known(model.rho)
        if eta is None or rho is None:
            return 0.0
        return float(np.sqrt(max(sigma**2 + eta**2 + 2 * rho * sigma * eta, 0)))
    return 0.0 if sigma is None else float(sigma.max())


def in_policy(policy: VariableAnnuity, spot: Numbers, dividend_yield: Real) -> Iterator[str]:
    """For a policy on an index at this level, with this yield."""
    yield from unstated_dividends("VariableAnnuity", policy.reinvest_dividends, dividend_yield)
    death_benefit = next((rider for rider in policy.riders if isinstance(rider, GMDB)), None)
    if death_benefit is not None and policy.life is None:
        yield (
            "The policy has a GMDB but no `life`, so nobody dies and the GMDB is worth 0: give "
            "life=Life(age), or in a job life = { age = 60 }."
        )
    if isinstance(policy.withdrawal_rider, GLWB):
        if (alive := alive_at_term(policy)) > MANY_SURVIVORS:
            yield (
                f"The GLWB stops paying at term = {policy.term:g}, when {alive:.0%} of holders are "
                "still alive, so most of its cost may be left out. For life give term=None, or in "
                'a job term = "life".'
            )
        if isinstance(policy.behaviour, Optimal) and policy.recurring_premium is not None:
            yield (
                "With a recurring premium, a GLWB's holder under Optimal() chooses only when to "
                "surrender, and never skips a withdrawal to earn a bonus, so the value may be low."
            )
        elif _surrenders_unasked(policy):
            yield (
                "Under Optimal(), the holder of a GLWB with no ratchet and no bonus may surrender, "
                "but with either may not: state Optimal(surrender=True) or False to compare them."
            )
        if death_benefit is not None and not death_benefit.cut_by_withdrawals:
            yield (
                "GMDB(cut_by_withdrawals=False) beside a GLWB pays its whole base on every death, "
                "even after lifetime withdrawals have emptied the account. Omit that option unless "
                "the product really does."
            )
    choices = [x for x in (*policy.riders, policy.behaviour) if isinstance(x, _CHOICES_BY_LIFE)]
    if choices and policy.life is not None and len(policy.life.lives) > 1:
        yield (
            "With a JointLife, the choice to take an annuity, or under Optimal() to withdraw or "
            "surrender, is made without knowing which of the two is still alive. Holders do know, "
            "so the option's value is too low: by 12% in one ten-year annuity option at ages 66 "
            "and 62."
        )
    if policy.index_level is not None:
        level, today = known(policy.index_level), known(spot)
        move = 1.0 if level is None or today is None else float(today / level.flat[0])
        if not 1 / _FARTHEST_MOVE <= move <= _FARTHEST_MOVE:
            yield (
                f"The index is at {today:g}, which is {move:.3g} times the policy's index_level, "
                "and the account has moved with it: check that both are in the same units."
            )


def _surrenders_unasked(policy: VariableAnnuity) -> bool:
    rider, behaviour = policy.withdrawal_rider, policy.behaviour
    is_unsaid = isinstance(behaviour, Optimal) and behaviour.surrender is None
    bonus = known(rider.bonus)
    return is_unsaid and not rider.base.step_ups_per_year and bonus is not None and bool(bonus <= 0)


def unstated_dividends(owner: str, reinvest: Any, dividend_yield: Real) -> Iterator[str]:
    if is_unstated(reinvest) and (paid := known(dividend_yield)):
        yield (
            f"The index pays dividends of {float(paid):.2%} a year and {owner}.reinvest_dividends "
            "is not stated, so the account is taken to lose them. Real subaccounts reinvest: set "
            "it to true, or to false to keep this without the warning."
        )


def alive_at_term(policy: VariableAnnuity) -> float:
    life: Any = frozen(policy.life)
    if not is_eager((life, frozen((policy.term, policy.duration)))):
        return 0.0
    return float(_survival(life, np.asarray(years_left(policy))))


@jit
def _survival(life: Life, years: Any) -> Array:
    return life.kernel_survival(years)
