"""`backtest`: a policy, a hedger's model, and the paths that put them to the test."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from vajax.checks.arguments import (
    as_count,
    as_static_float,
    require_at_most,
    require_choice,
    require_count,
    require_type,
)
from vajax.checks.errors import InputError
from vajax.checks.fields import recheck
from vajax.checks.keys import checked_seed
from vajax.checks.notices import warn
from vajax.checks.ranges import Range
from vajax.checks.refusals import require_known
from vajax.checks.rules import require_static
from vajax.contracts.annuities.annuity import Policy, VariableAnnuity
from vajax.contracts.annuities.projection import as_of_spot
from vajax.contracts.contract import step_count
from vajax.engines.monte_carlo import MonteCarlo
from vajax.hedging import formula, regression
from vajax.hedging.ageing import age, converts
from vajax.hedging.calendar import Calendar, position
from vajax.hedging.features import ANNUITY_REACH
from vajax.hedging.history import MarketHistory
from vajax.hedging.instruments import Costs, Instruments, quotes
from vajax.hedging.nested import Nested
from vajax.hedging.puts import Puts
from vajax.hedging.results import Backtest
from vajax.hedging.trading import STRATEGIES, Strategy, Tape
from vajax.hedging.world import simulated_world
from vajax.kernels.tracing import replace
from vajax.models import transforms
from vajax.models.equity.heston import SquareRootVariance
from vajax.models.equity.jumps import WithJumps
from vajax.models.market import Market, require_market
from vajax.models.simulation.premia import RiskPremia
from vajax.valuation.cautions import warn_of_slips

_METHODS = ("formula", "regression", "nested")
_MOST_CELLS, _MOST_TRAINING_CELLS, _MOST_NESTED = 10_000_000, 6_000_000, 50_000
_TRAINING_PATHS, _NESTED_PATHS = 8_192, 4_096
_MOST_INNER_PATHS, _MOST_TRAINING_STEPS = 1_000_000, 25_000
_SHORTEST_HORIZON = 1e-4
#: Of 2 kappa theta to xi squared. The regression is sound at 0.7, and misfits at 0.02.
_LEAST_FELLER_RATIO = 0.25


def backtest(
    policy: Policy,
    market: Market,
    *,
    world: Market | None = None,
    history: MarketHistory | None = None,
    premia: RiskPremia | None = None,
    paths: int = 2_000,
    seed: int = 0,
    rebalances_per_year: int = 12,
    horizon: float | None = None,
    strategies: Sequence[str] | Mapping[str, Strategy] = tuple(STRATEGIES),
    instruments: Instruments | None = None,
    costs: Costs | None = None,
    method: str | None = None,
    inner_paths: int | None = None,
) -> Backtest:
    """Age the policy along market paths, revalue it in `market`'s model, and hedge it.

    The paths are simulated from `world`, by default the hedger's own market, with any `premia`; or
    there is one, a `history`. The test ends with the policy, or after `horizon` years.

    `method` is "formula" for guarantees that are puts; otherwise "regression" on simulated paths
    and "nested" simulation on a history. `inner_paths` sizes either of those.
    """
    annuity = _checked_policy(policy)
    instruments, costs = instruments or Instruments(), costs or Costs()
    require_type("instruments", instruments, Instruments, 'Instruments(rates="swap")')
    require_type("costs", costs, Costs, "Costs(index=0.0005)")
    chosen = _strategies(strategies)
    needs_options = any(np.any(strategy.vega) for strategy in chosen.values())
    _check_markets(market, world, history, premia, needs_options)
    inputs = annuity, market, world, premia, costs, tuple(chosen.values())
    require_known("backtest", *inputs)
    recheck(*inputs)
    warn_of_slips(annuity, market)
    paths, per_year = as_count(paths), as_count(rebalances_per_year)
    seed = checked_seed("seed", seed)
    require_count("rebalances_per_year", per_year, 1, 10_000)

    term = float(annuity.dates[-1])
    horizon = term if horizon is None else as_static_float(horizon)
    within = Range(_SHORTEST_HORIZON, term + 1e-9, "a time in years within the term")
    require_static("horizon", horizon, within)
    payment_dates = instruments.payment_dates(
        term + ANNUITY_REACH * (converts(annuity) is not None)
    )
    if payment_dates[-1] < horizon - 1e-9:
        raise InputError(
            f"Instruments.rates_term = {payment_dates[-1]:g} ends before the backtest does: give "
            f"at least {horizon:g}."
        )
    whole = Calendar.of(annuity.dates, per_year, np.append(payment_dates, horizon))
    calendar = whole.first(1 + int(position(whole.times, np.array(horizon))))
    times, stride = calendar.times, step_count(np.diff(whole.times).max(), 12)
    require_count("paths", paths, 1, max(1, _MOST_CELLS // (len(times) * stride)))
    method = _method(method, annuity, market, history, len(times) * (1 if history else paths))
    inner = _inner_paths(method, as_count(inner_paths), len(whole.times) * stride)
    rolls, bought = _rolls(calendar, per_year, instruments, needs_options)

    world_key, inner_key = jax.random.split(jax.random.key(seed))
    if history is None:
        lived = simulated_world(world or market, market, premia, times, stride, paths, world_key)
        models = [market.equity]
    else:
        lived, models = history.world(market, times)
    annuity = as_of_spot(annuity, replace(market, spot=lived.moments.index[0, 0]))
    states, flows = age(annuity, calendar, lived)
    nested = Nested(annuity, market, models, calendar, lived, states)
    longest = max(term, instruments.option_term)
    puts: Any = Puts.of(market, models, longest) if needs_options or method == "formula" else None
    if method == "formula":
        liability, shared_error = formula.exposures(annuity, market, puts, lived), 0.0
    elif method == "nested":
        liability, shared_error = nested.exposures(MonteCarlo(inner, 12, inner_key))
    else:
        warn(*_doubts_of_regression(market))
        fit = regression.fit(annuity, market, whole, stride, inner, inner_key)
        liability = regression.exposures(annuity, market, fit, lived, states)
        shared_error = float(fit.errors[len(times) - 1])

    both = None
    if needs_options:
        both = puts, puts if world is None else Puts.of(world, [world.equity], longest)
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *models)
    option_term: Any = np.asarray(instruments.option_term)
    quoted = quotes(market, stacked, lived, payment_dates, both, bought, option_term)
    dividends: Any = np.exp(float(lived.curves.dividend_yield) * np.diff(times, prepend=0))
    tape = Tape(lived.moments, liability, flows, quoted, calendar.turn >= 0, rolls, dividends)
    dates = None if history is None else history.dates(times)
    study = Backtest(times, dates, method, {}, costs, {}, tape, nested, shared_error)
    return study.with_strategies(chosen)


def _checked_policy(policy: Policy) -> VariableAnnuity:
    require_type("policy", policy, Policy, "VariableAnnuity(100.0, 10, riders=GMAB())")
    policy.require_standard_projection("backtest")
    annuity = policy.annuity
    if annuity.is_credited:
        raise InputError(
            "No backtest follows an IndexedAnnuity's credits: use `greeks` for today's hedge, or "
            "`losses` for its risk unhedged."
        )
    if (reason := annuity.why_not_differentiable()) is not None:
        raise InputError(f"No backtest can hedge this policy. {reason}")
    if (reason := annuity.why_not_simulated()) is not None:
        raise InputError(f"No backtest follows this policy: {reason}. Give it lapses instead.")
    if getattr(converts(annuity), "barrier", None) is not None:
        raise InputError("No backtest follows an option with a barrier: omit the barrier.")
    if annuity.fund is not None and (reason := annuity.fund.why_only_simulated()) is not None:
        raise InputError(f"No backtest follows this fund: {reason}. Give a plain Fund, or none.")
    if annuity.fund is not None and annuity.mixed_fund is None:
        kind = type(annuity.fund).__name__
        raise InputError(f"A backtest has one index: give the policy a Fund, not an {kind}.")
    unfollowed = {
        "withdrawals in advance": annuity.withdraws_in_advance,
        "starting_ages": annuity.starting_ages is not None,
        "a GMIB's exercise": annuity.exercised_rider is not None,
    }
    for name in (name for name, is_used in unfollowed.items() if is_used):
        raise InputError(f"No backtest follows a policy with {name}: hedge one without.")
    if annuity.dates[-1] == 0:
        raise InputError("The policy matures today, so there is nothing to hedge.")
    return annuity


def _strategies(given: Any) -> dict[str, Strategy]:
    """Always with "none", against which the others are measured."""
    if not isinstance(given, Mapping):
        names = [given] if isinstance(given, str) else list(given)
        for name in names:
            require_choice("strategies", name, STRATEGIES)
        given = {name: Strategy(**STRATEGIES[name]) for name in names if name != "none"}
    for name, strategy in given.items():
        require_type(f"strategies[{name!r}]", strategy, Strategy, "Strategy(delta=1.0)")
    if "none" in given:
        raise InputError("strategies['none'] is kept for no hedge: give it another name.")
    return {"none": Strategy(), **given}


def _check_markets(
    market: Market, world: Any, history: MarketHistory | None, premia: Any, needs_options: bool
) -> None:
    require_market(market)
    require_market(market if world is None else world, "world")
    require_type("history", history, MarketHistory | None, 'MarketHistory(index, "2005-07-01")')
    require_type("premia", premia, RiskPremia | None, "RiskPremia(equity=0.04)")
    if history is not None and (world is not None or premia is not None):
        raise InputError("history is the path itself: omit `world` and `premia`.")
    lived = world or market
    if premia is not None:
        premia.check_market(lived)
    for name in ("foreign", "indices"):
        if getattr(market, name) is not None or getattr(lived, name) is not None:
            raise InputError(f"Market.{name} is not valid in a backtest: omit it.")
    if not market.equity.has("with_volatility") or not market.equity.has("step"):
        raise InputError(
            f"The hedger cannot restart {type(market.equity).__name__} at a later date: give it "
            "BlackScholes, Heston or SchobelZhu, with or without jumps, and make this the `world`."
        )
    if not lived.equity.has("step"):
        raise InputError(f"{type(lived.equity).__name__} has no simulation step: give it `step`.")
    for each in (market, lived):
        can_price = each.equity.has("with_volatility") and transforms.exist(each, False)
        if needs_options and not can_price:
            raise InputError(
                f"{type(each.equity).__name__} gives no option prices at later dates: choose "
                'strategies without vega, as in strategies=("delta", "delta-rho").'
            )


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


def _doubts_of_regression(market: Market) -> Iterator[str]:
    model = market.equity.equity if isinstance(market.equity, WithJumps) else market.equity
    if isinstance(model, SquareRootVariance) and np.any(
        2 * model.kappa * model.theta < _LEAST_FELLER_RATIO * model.xi**2
    ):
        yield (
            "The variance spends much of its time at zero, where the regression's delta and vega "
            "can be off by 10% and 20%: read the result's method_error()."
        )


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


def _rolls(
    calendar: Calendar, per_year: int, instruments: Instruments, needs_options: bool
) -> tuple[Any, Any]:
    """Whether the option is replaced on each date, and the date on which each date's was bought."""
    every = max(1, round(per_year / instruments.rolls_per_year))
    if needs_options and instruments.option_term < every / per_year - 1e-9:
        raise InputError(
            f"Instruments.option_term = {instruments.option_term:g} ends before the option is "
            f"replaced: give at least {every / per_year:.4g}, or more rolls and rebalances."
        )
    rolls = (calendar.turn >= 0) & (calendar.turn % every == 0)
    return rolls, np.maximum.accumulate(np.where(rolls, np.arange(len(rolls)), 0))
