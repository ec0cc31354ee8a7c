"""One policy along a backtest's paths, on any dates and by any method."""

import dataclasses

import jax
import numpy as np

from vajax.checks.arguments import (
    CHECK_PATHS,
    as_count,
    require_at_most,
    require_choice,
    require_count,
)
from vajax.checks.errors import InputError
from vajax.checks.notices import warn
from vajax.contracts.annuities.annuity import VariableAnnuity
from vajax.contracts.annuities.projection import as_of_spot
from vajax.contracts.contract import step_count
from vajax.engines.monte_carlo import MonteCarlo
from vajax.hedging import formula, regression
from vajax.hedging.ageing import age, converts
from vajax.hedging.calendar import Calendar, position
from vajax.hedging.exposure import Exposure
from vajax.hedging.features import ANNUITY_REACH
from vajax.hedging.following import Followed, Terms
from vajax.hedging.history import MarketHistory
from vajax.hedging.instruments import Instruments
from vajax.hedging.limits import doubts_of_regression
from vajax.hedging.nested import Nested
from vajax.hedging.puts import Puts
from vajax.hedging.world import simulated_world
from vajax.kernels.tracing import replace
from vajax.models.market import Market

_METHODS = ("formula", "regression", "nested")
_MOST_TRAINING_CELLS, _MOST_NESTED = 6_000_000, 50_000
_TRAINING_PATHS, _NESTED_PATHS = 8_192, 4_096
_MOST_INNER_PATHS, _MOST_TRAINING_STEPS = 1_000_000, 25_000


def can_follow(policy: VariableAnnuity, instruments: Instruments) -> bool:
    """Any other is followed as a book of one."""
    fund = policy.fund
    return not (
        len(instruments.terms(1.0)) > 1
        or (fund is not None and (policy.mixed_fund is None or fund.why_only_simulated()))
        or policy.withdraws_in_advance
        or policy.starting_ages is not None
        or policy.exercised_rider is not None
    )


def followed(policy: VariableAnnuity, terms: Terms) -> Followed:
    market, world = (replace(x, indices=None) for x in (terms.market, terms.world or terms.market))
    history, term = terms.history, float(policy.dates[-1])
    horizon = terms.horizon_within(term)
    end = term + ANNUITY_REACH * (converts(policy) is not None)
    payment_dates = terms.instruments.payment_dates(horizon, end)
    whole = Calendar.of(policy.dates, terms.rebalances_per_year, np.append(payment_dates, horizon))
    calendar = whole.first(1 + int(position(whole.times, np.array(horizon))))
    times, stride = calendar.times, step_count(np.diff(whole.times).max(), 12)
    terms.require_cells(len(times) * stride)
    cells = len(times) * (1 if history else terms.paths)
    method = _method(terms.method, policy, market, history, cells)
    inner = _inner_paths(method, as_count(terms.inner_paths), len(whole.times) * stride)

    world_key, inner_key = jax.random.split(jax.random.key(terms.seed))
    if history is None:
        given = terms.premia, times, stride, terms.paths, world_key
        lived, models = simulated_world(world, market, *given), [market.equity]
    else:
        lived, models = history.world(market, times)
    policy = as_of_spot(policy, replace(terms.market, spot=lived.moments.index[0, 0]))
    states, flows = age(policy, calendar, lived)
    nested, puts = Nested(policy, market, models, calendar, lived, states), None
    if method == "formula":
        puts = Puts.of(market, models, max(term, terms.instruments.option_term))
        liability, error = formula.exposures(policy, market, puts, lived), 0.0
    elif method == "nested":
        liability, error = nested.exposures(MonteCarlo(inner, 12, inner_key))
    else:
        warn(*doubts_of_regression(market))
        fit = regression.fit(policy, market, whole, stride, inner, inner_key)
        liability = regression.exposures(policy, market, fit, lived, states)
        error = float(fit.errors[len(times) - 1])
    check = _Check(nested, liability)
    liability = liability._replace(delta=liability.delta[:, None], rho=liability.rho[:, None])
    found = liability, flows, payment_dates, check, error, puts
    return Followed(method, market, models, term, lived, calendar.turn, *found)


@dataclasses.dataclass(frozen=True, eq=False)
class _Check:
    nested: Nested
    liability: Exposure
    usual_paths: int = int(CHECK_PATHS)

    def compared(self, date: int, path: int, engine: MonteCarlo) -> tuple[Exposure, ...]:
        ours = Exposure(*(np.asarray(x)[date, path] for x in self.liability))
        return ours, *self.nested.at(date, path, engine)


def _method(
    method: str | None,
    policy: VariableAnnuity,
    market: Market,
    history: MarketHistory | None,
    cells: int,
) -> str:
    obstacle = formula.obstacle(policy, market)
    fallback = "regression" if history is None else "nested"
    if method is None:
        method = fallback if obstacle else "formula"
    require_choice("method", method, _METHODS)
    if method == "formula" and obstacle:
        raise InputError(
            f"method = 'formula' cannot value this policy: {obstacle}. Use {fallback!r}."
        )
    if method == "regression" and history is not None:
        raise InputError("method = 'regression' cannot follow a history's markets: use 'nested'.")
    if method == "nested" and cells > _MOST_NESTED:
        raise InputError(
            f"method = 'nested' would need {cells:,} simulations, over its limit of "
            f"{_MOST_NESTED:,}: give fewer paths or dates, or use 'regression'."
        )
    if method == "nested" and policy.mixed_fund is not None:
        shares = policy.mixed_fund.equity_share, policy.mixed_fund.final_share
        if any(share is not None and share < 1e-3 for share in shares):
            raise InputError("Nested simulation needs some equity in the Fund: give 0.001 or more.")
    return method


def _inner_paths(method: str, wanted: int | None, steps: int) -> int:
    if method != "regression":
        wanted = _NESTED_PATHS if wanted is None else wanted
        require_count("inner_paths", wanted, 2, _MOST_INNER_PATHS)
        return wanted
    remedy = "give fewer rebalances_per_year"
    require_at_most("the regression's steps over the term", steps, _MOST_TRAINING_STEPS, remedy)
    most = max(1_024, _MOST_TRAINING_CELLS // steps)
    wanted = min(_TRAINING_PATHS, max(1_024, most // 2)) if wanted is None else wanted
    require_count("inner_paths", wanted, 1_024, min(4 * most, _MOST_INNER_PATHS))
    return wanted - wanted % (2 * regression.GROUPS)
