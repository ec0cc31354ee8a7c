"""`reserve`: the mean of the largest starting assets that the scenarios call for."""

import contextlib
import functools
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vajax.checks.arguments import as_count, as_static_float, require_count, require_type
from vajax.checks.errors import InputError
from vajax.checks.fields import recheck
from vajax.checks.guards import guarded
from vajax.checks.keys import checked_seed
from vajax.checks.notices import warn
from vajax.checks.refusals import Refusal, once_differentiable, refusing
from vajax.contracts.annuities.annuity import Policy
from vajax.contracts.annuities.many import Holding, Policies, policies_in
from vajax.contracts.contract import Contract
from vajax.hedging.limits import require_followed
from vajax.kernels.discontinuity import takes_step
from vajax.kernels.tracing import frozen, is_eager, known
from vajax.portfolio.assumptions import Assumptions
from vajax.portfolio.book import Book
from vajax.portfolio.checkpoints import Checkpoints
from vajax.portfolio.places import Place
from vajax.portfolio.product_book import ProductBook
from vajax.reserves.books import with_assumptions
from vajax.reserves.hedge import Hedge, doubts
from vajax.reserves.needs import by_row, needs
from vajax.reserves.reserver import Greatest, Reserver
from vajax.reserves.result import Reserve, blend
from vajax.results.table import Table
from vajax.results.tails import require_tail, standard_error
from vajax.scenarios import valuing
from vajax.scenarios.sets import RISK_NEUTRAL, Scenarios
from vajax.scenarios.valuing import PathBlock
from vajax.valuation.error_bars import missed_jumps

_NO_SECOND = "A reserve has no second derivative, which would miss its kinks: difference the first."
_NO_ERROR_SLOPE = "A reserve's standard error has no derivative: differentiate its `value`."
_HAS_STEP = (
    "The policy has a rule that jumps, such as a bonus, a table of lapses or an account that "
    "settles when empty. A reserve's derivatives allow for that only roughly: check them by "
    "differences of reserves on the same scenarios."
)


def reserve_options(
    *, level: float = 0.7, years: int | None = None, seed: int = 0, hedge: Hedge | None = None
) -> None:
    """The keys of a job's [reserve]."""


def reserve(
    contract: Contract | Holding,
    scenarios: Scenarios,
    level: float = 0.7,
    *,
    hedge: Hedge | None = None,
    assumptions: Assumptions | None = None,
    years: int | None = None,
    by_policy: bool = False,
    seed: int = 0,
    checkpoint: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int], Any] | None = None,
) -> Reserve:
    """The mean of the largest share 1 − `level` of the scenarios' reserves.

    A scenario's reserve is the least starting assets that leave no deficiency at any year end, for
    all the policies together, and at least their cash value. Assets outside the separate account
    earn and borrow at the scenario's short rate. Mortality is as expected. It is not a statutory
    reserve. A `hedge` adds its gains to the assets, and needs monthly scenarios. Without one, the
    reserve is differentiable in the contract's numbers.

    `years` ends the projection early, and leaves out all that follows. `by_policy` allocates a
    book's reserve to its rows, in a second pass. `assumptions` and `seed` are as in `losses`.
    `checkpoint`, `workers` and `scheduler` are as in `value_portfolio`, for the first pass.
    `progress` is called with each number of scenarios done, in each pass.
    """
    require_type("scenarios", scenarios, Scenarios, "generate_scenarios(market, premia=...)")
    require_type("by_policy", by_policy, bool, "True")
    require_type("hedge", hedge, Hedge | None, 'Hedge(market, "delta-rho")')
    require_type("checkpoint", checkpoint, str | os.PathLike | None, '"checkpoints"')
    require_tail(level := as_static_float(level), scenarios.count)
    book, whole = _policies(contract, scenarios, assumptions, by_policy)
    place, is_traced = Place(None, workers, scheduler), not is_eager((whole, hedge))
    options = {"hedge": hedge, "checkpoint": checkpoint, "by_policy": by_policy or None}
    for name, given in (options | vars(place)).items():
        if is_traced and given is not None:
            raise InputError(f"{name} works on known values: omit it under jit, vmap and grad.")
    if hedge is not None and not isinstance(whole, Policies):
        require_followed(whole.annuity)
        whole = Policies.of_one(whole)
    horizon, is_cut = _horizon(whole, scenarios, as_count(years))
    smooth = once_differentiable(whole, _NO_SECOND) if is_traced else whole
    work = Reserver(smooth, scenarios, horizon, is_cut, checked_seed("seed", seed), hedge)
    first = work.block(0)
    if hedge is not None:
        recheck(hedge)
        warn(*doubts(hedge, work.hedger, scenarios, first, horizon))
    saved = None if checkpoint is None else Checkpoints(Path(checkpoint).expanduser(), work)
    done = (
        (work.run(n) for n in range(len(work.chunks))) if is_traced else place.finished(work, saved)
    )
    with contextlib.closing(done):
        found = work.greatest(done, progress)

    unhedged, values = (jnp.maximum(x, found.cash_value) for x in (found.need, found.hedged))
    if (figures := known(values)) is not None and not np.isfinite(figures).all():
        scenario = 1 + int(np.argmin(np.isfinite(figures)))
        raise InputError(f"The reserve in scenario {scenario} is not finite: check the contract.")
    weights, error = _tail(frozen(unhedged), level, scenarios.group_size)
    value = found.cash_value + weights @ (unhedged - found.cash_value)
    _warn(whole, work, first, found, value, error)
    without = shares = None
    if hedge is not None:
        without = unhedged, hedge.error_factor
        value, error = map(jnp.asarray, blend(values, *without, level, scenarios.group_size))
    if book is not None and by_policy:
        shares = _allocated(book, work, found, np.asarray(weights), float(value), progress)
    if saved is not None:
        saved.mark_finished()
    measure = " risk-neutral" * (scenarios.info.get("measure") == RISK_NEUTRAL)
    basis = f"{scenarios.count:,}{measure} scenarios" + f", cut off at {horizon} years" * is_cut
    numbers = value, error, values, jnp.asarray(found.account), jnp.asarray(found.cash_value)
    result = Reserve(*numbers, shares, level, basis, scenarios.group_size, without)
    if not is_traced:
        return result
    refusals = {"stderr": Refusal(_NO_ERROR_SLOPE, whole)}
    if (reason := _why_not_differentiable(whole)) is not None:
        refusals |= dict.fromkeys(("value", "by_scenario"), Refusal(reason, whole))
    return refusing(guarded(result, whole), refusals)


def _policies(
    given: Any, scenarios: Scenarios, assumptions: Assumptions | None, by_policy: bool
) -> tuple[ProductBook | None, Any]:
    """The book, if it is one, and all its policies as one contract."""
    kinds = Policy | Policies | Book | ProductBook
    require_type("contract", given, kinds, "VariableAnnuity(100.0, 10), or a book")
    require_type("assumptions", assumptions, Assumptions | None, "Assumptions(Makeham())")
    if isinstance(given, Book):
        given, assumptions = (
            with_assumptions(given, valuing.market_like(scenarios), assumptions),
            None,
        )
    contract = valuing.contract_on(given, scenarios, assumptions)
    if isinstance(given, ProductBook):
        return given, contract
    if by_policy:
        raise InputError("by_policy = True needs a book to allocate to: omit it for one policy.")
    if isinstance(contract, Policy):
        contract.require_standard_projection("reserve")
    return None, contract


def years_to_run(contract: Any) -> float:
    if isinstance(contract, Policies):
        return contract.last_month / 12
    return float(contract.annuity.dates[-1])


def _horizon(contract: Any, scenarios: Scenarios, years: int | None) -> tuple[int, bool]:
    """The number of year ends to test, and whether any policy runs beyond them."""
    left, length = years_to_run(contract), scenarios.times[-1] + 1e-3
    if years is not None:
        require_count("years", years, 1, 150)
    if min(left, years or left) > length:
        raise InputError(
            f"The scenarios end at {scenarios.times[-1]:g} years and the policies run for "
            f"{left:.4g}: give longer scenarios, or years={max(1, int(length))} to leave out all "
            "later claims."
        )
    whole = max(1, math.ceil(left - 1e-6))
    return min(whole, years or whole), (years or whole) < whole


@functools.partial(jax.jit, static_argnums=(1, 2))
def _tail(values: Array, level: float, group_size: int) -> tuple[Array, Array]:
    """Each scenario's weight in the CTE, and the CTE's error (Manistre and Hancock, 2005)."""
    order, left_out = jnp.argsort(values), level * len(values)
    ranked = np.clip(np.arange(1, len(values) + 1) - left_out, 0, 1)
    edge = values[order[max(math.ceil(left_out - 1e-9) - 1, 0)]]
    error = standard_error(jnp.maximum(values - edge, 0) / (1 - level), group_size)  # type: ignore[arg-type]
    return jnp.zeros_like(values).at[order].set(ranked / ranked.sum()), error


def _allocated(
    book: ProductBook,
    work: Reserver,
    found: Greatest,
    tail: np.ndarray,
    value: float,
    progress: Any,
) -> Table:
    """Each row's cash value, and a share of the rest by what it adds in the unhedged tail."""
    policies, years = book.as_contract(), np.asarray(found.year)
    tail = tail * np.asarray(found.need > found.cash_value)
    (cash, added), seen = np.zeros((2, len(book))), 0
    for paths, market, used in work.blocks():
        weights = np.zeros((work.room, paths.index.shape[1]))
        weights[years[seen : seen + used], np.arange(used)] = tail[seen : seen + used]
        for name, (own_cash, own_added) in by_row(policies, paths, market, weights).items():
            cash[book.group == name] = own_cash
            added[book.group == name] += own_added
        seen += used
        if progress is not None:
            progress(used)
    # A hedge can make a reserve where no policy needed one.
    excess = shared_out(value - cash.sum(), added if (added > 0).any() else cash)
    columns = {"cash_value": cash, "contribution": added, "reserve": cash + excess}
    return Table.of(columns, [str(name) for name in book.id])


def shared_out(amount: float, contributions: np.ndarray) -> np.ndarray:
    """In proportion to those that are positive."""
    positive = np.maximum(contributions, 0)
    return positive * max(amount, 0) / (positive.sum() or 1)


def _why_not_differentiable(contract: Contract) -> str | None:
    if any(x.fund is not None and x.fund.jump_dates for x in policies_in(contract)):
        return (
            "A reserve's derivative would miss part of a step credit's jump: take differences of "
            "reserves on the same scenarios."
        )
    return contract.why_not_differentiable()


def _warn(
    whole: Contract, work: Reserver, first: PathBlock, found: Greatest, value: Any, error: Any
) -> None:
    (paths, market, used), valued, years, scenarios = (
        first,
        work.shaped[0],
        work.room,
        work.scenarios,
    )
    valuing.warn_of_contract(whole, market)
    if not is_eager(whole):
        warn(*missed_jumps(whole, valuing.market_like(scenarios)))
        if takes_step(lambda: needs(valued, paths, market, years)):
            warn(_HAS_STEP)
    elif known(value) is not None and (other := valuing.other_reading(whole, market)) is not None:
        moved = needs(valued, paths, other, years).by_year[: work.years, :used].max(axis=0)
        doubt = float((moved - found.need[:used]).mean())
        valuing.warn_of_curve(scenarios, doubt, float(error), float(value - found.cash_value))
