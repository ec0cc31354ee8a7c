"""`backtest`: a policy, a hedger's model, and the paths that put them to the test."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from vajax.checks.arguments import (
    as_count,
    require_choice,
    require_count,
    require_type,
)
from vajax.checks.errors import InputError
from vajax.checks.fields import recheck
from vajax.checks.keys import checked_seed
from vajax.checks.refusals import require_known
from vajax.contracts.annuities.annuity import Policy, VariableAnnuity
from vajax.contracts.annuities.many import Holding, Policies, as_contract
from vajax.hedging import one_policy
from vajax.hedging.books import study
from vajax.hedging.following import Terms
from vajax.hedging.history import MarketHistory
from vajax.hedging.instruments import Costs, Instruments
from vajax.hedging.limits import require_followed, require_hedger
from vajax.hedging.puts import Puts
from vajax.hedging.results import Backtest
from vajax.hedging.trading import STRATEGIES, Options, Strategy, Tape
from vajax.models import transforms
from vajax.models.market import Market, require_market
from vajax.models.simulation.premia import RiskPremia
from vajax.valuation.cautions import warn_of_slips


def backtest(
    policy: Policy | Holding,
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
    """Age a policy or a book along market paths, revalue it in `market`'s model, and hedge it.

    The paths are simulated from `world`, by default the hedger's own market, with any `premia`; or
    there is one, a `history`. The test ends with the policy, or after `horizon` years.

    `method` is "formula" for guarantees that are puts; otherwise "regression" on simulated paths
    and "nested" simulation on a history. `inner_paths` sizes either of those.

    A book has one hedge against its total, by regression on simulated paths of whole months. So has
    a policy with several funds or rate instruments, a tracking error, withdrawals in advance, a mix
    of starting ages or an early exercise. For a book in a built-in layout with your own
    assumptions, give `book.as_contract(market, assumptions)`.
    """
    instruments, costs = instruments or Instruments(), costs or Costs()
    require_type("instruments", instruments, Instruments, 'Instruments(rates="swap")')
    require_type("costs", costs, Costs, "Costs(index=0.0005)")
    chosen = _strategies(strategies)
    needs_options = any(np.any(strategy.vega) for strategy in chosen.values())
    _check_markets(market, world, history, premia, needs_options)
    subject = _checked_subject(policy, market)
    inputs = subject, market, world, premia, costs, tuple(chosen.values())
    require_known("backtest", *inputs)
    recheck(*inputs)
    warn_of_slips(subject, market)
    paths, per_year = as_count(paths), as_count(rebalances_per_year)
    require_count("rebalances_per_year", per_year, 1, 10_000)
    every = _turns_between_rolls(per_year, instruments, needs_options)
    sizes = paths, checked_seed("seed", seed), per_year, horizon
    terms = Terms(market, world, history, premia, *sizes, instruments, method, inner_paths)

    if isinstance(subject, Policies):
        found = study.followed(subject, terms)
    elif one_policy.can_follow(subject, instruments):
        found = one_policy.followed(subject, terms)
    else:
        found = study.followed(Policies.of_one(subject), terms)
    puts, longest = None, max(found.term, instruments.option_term)
    if needs_options:
        own = found.puts or Puts.of(found.market, found.models, longest)
        puts = own, own if world is None else Puts.of(world, [world.equity], longest)
    is_due = found.turn >= 0
    tape = Tape.of(
        found.market,
        found.world,
        found.liability,
        found.flows,
        found.payment_dates,
        rebalances=is_due,
        options=Options(puts, instruments.option_term, is_due & (found.turn % every == 0)),
        models=found.models,
    )
    times = np.asarray(found.world.moments.time)
    dates = None if history is None else history.dates(times)
    names = _instrument_names(found.market, found.payment_dates[:, -1])
    checked = found.check, found.shared_error, names
    unhedged = Backtest(times, dates, found.method, {}, costs, {}, tape, *checked)
    return unhedged.with_strategies(chosen)


def _checked_subject(given: Any, market: Market) -> VariableAnnuity | Policies:
    if isinstance(subject := as_contract(given, market), Policies):
        return subject
    require_type("policy", given, Policy, "VariableAnnuity(100.0, 10, riders=GMAB()), or a book")
    given.require_standard_projection("backtest")
    require_followed(annuity := given.annuity)
    if annuity.dates[-1] == 0:
        raise InputError("The policy matures today, so there is nothing to hedge.")
    return annuity


def _instrument_names(market: Market, ends: np.ndarray) -> tuple[str, ...]:
    others = [f"index_{name}" for name in market.indices.names[1:]] if market.indices else []
    rates = [f"rates_{end:.4g}y" for end in ends] if len(ends) > 1 else ["rates"]
    return "index", *others, *rates, "options"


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
    require_hedger(market)
    require_market(market if world is None else world, "world")
    require_type("history", history, MarketHistory | None, 'MarketHistory(index, "2005-07-01")')
    require_type("premia", premia, RiskPremia | None, "RiskPremia(equity=0.04)")
    if history is not None and (world is not None or premia is not None):
        raise InputError("history is the path itself: omit `world` and `premia`.")
    lived = world or market
    if premia is not None:
        premia.check_market(lived)
    if lived.foreign is not None:
        raise InputError("Market.foreign is not valid in a backtest: omit it.")
    if not lived.equity.has("step"):
        raise InputError(f"{type(lived.equity).__name__} has no simulation step: give it `step`.")
    for each in (market, lived):
        can_price = each.equity.has("with_volatility") and transforms.exist(each, False)
        if needs_options and not can_price:
            raise InputError(
                f"{type(each.equity).__name__} gives no option prices at later dates: choose "
                'strategies without vega, as in strategies=("delta", "delta-rho").'
            )


def _turns_between_rolls(per_year: int, instruments: Instruments, needs_options: bool) -> int:
    every = max(1, round(per_year / instruments.rolls_per_year))
    if needs_options and instruments.option_term < every / per_year - 1e-9:
        raise InputError(
            f"Instruments.option_term = {instruments.option_term:g} ends before the option is "
            f"replaced: give at least {every / per_year:.4g}, or more rolls and rebalances."
        )
    return every
