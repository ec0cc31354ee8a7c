"""`reserve`: the mean of the largest starting assets that the scenarios call for."""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vajax.checks.arguments import as_count, as_static_float, require_count, require_type
from vajax.checks.errors import InputError
from vajax.checks.guards import guarded
from vajax.checks.keys import checked_seed
from vajax.checks.notices import warn
from vajax.checks.refusals import Refusal, once_differentiable, refusing
from vajax.contracts.annuities.annuity import Policy
from vajax.contracts.annuities.many import Holding, Policies, policies_in
from vajax.contracts.contract import Contract
from vajax.kernels.discontinuity import takes_step
from vajax.kernels.tracing import frozen, is_eager, known
from vajax.portfolio.assumptions import Assumptions
from vajax.portfolio.book import Book
from vajax.portfolio.product_book import ProductBook
from vajax.reserves.books import with_assumptions
from vajax.reserves.needs import Needs, by_row, needs
from vajax.results.figures import Panel, Result, figures_panel
from vajax.results.table import Table
from vajax.results.tails import Estimate, require_tail, standard_error, tail_expectation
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


class Reserve(Result):
    """A reserve in money, the separate account included, and its standard error.

    `by_scenario` has each scenario's own reserve, which is at least today's `cash_value`. If asked
    for, `by_policy` has each row's `cash_value`, its `contribution` and its share, `reserve`.
    """

    value: Array
    stderr: Array
    by_scenario: Array
    account: Array
    cash_value: Array
    by_policy: Table | None
    level: float = eqx.field(static=True)
    _basis: str = eqx.field(static=True)
    _group_size: int = eqx.field(static=True)

    def cte(self, level: float) -> Estimate:
        """The reserve at another level, such as 0.98 for capital, from the same scenarios."""
        if (values := known(self.by_scenario)) is None or not is_eager(self):
            raise InputError("Reserve.cte works on known values: give the level to `reserve`.")
        return tail_expectation(values, level, self._group_size)

    def panels(self) -> list[Panel]:
        figures = {
            "reserve": (self.value, self.stderr),
            "account": (self.account, 0.0),
            "cash value": (self.cash_value, 0.0),
            "reserve less cash value": (self.value - self.cash_value, self.stderr),
        }
        return [figures_panel(f"Unhedged CTE {100 * self.level:g}% of {self._basis}", figures)]


def reserve_options(*, level: float = 0.7, years: int | None = None, seed: int = 0) -> None:
    """The keys of a job's [reserve]."""


def reserve(
    contract: Contract | Holding,
    scenarios: Scenarios,
    level: float = 0.7,
    *,
    assumptions: Assumptions | None = None,
    years: int | None = None,
    by_policy: bool = False,
    seed: int = 0,
    progress: Callable[[int], Any] | None = None,
) -> Reserve:
    """The mean of the largest share 1 − `level` of the scenarios' reserves, with no hedge.

    A scenario's reserve is the least starting assets that leave no deficiency at any year end, for
    all the policies together, and at least their cash value. Assets outside the separate account
    earn and borrow at the scenario's short rate. Mortality is as expected. It is differentiable in
    the contract's numbers, and is not a statutory reserve.

    `years` ends the projection early, and leaves out all that follows. `by_policy` allocates a
    book's reserve to its rows, in a second pass. `assumptions` and `seed` are as in `losses`.
    `progress` is called with each number of scenarios done, in each pass.
    """
    require_type("scenarios", scenarios, Scenarios, "generate_scenarios(market, premia=...)")
    require_type("by_policy", by_policy, bool, "True")
    require_tail(level := as_static_float(level), scenarios.count)
    book, whole = _policies(contract, scenarios, assumptions, by_policy)
    is_traced = not is_eager(whole)
    if by_policy and is_traced:
        raise InputError("by_policy works on known values: omit it under jit, vmap and grad.")
    horizon, is_cut = _horizon(whole, scenarios, as_count(years))
    valued, padding = valuing.in_shared_shape(whole, False)
    key = jax.random.key(checked_seed("seed", seed))

    def blocks() -> Iterable[PathBlock]:
        for block in valuing.path_blocks(
            whole, scenarios, key, padding, horizon if is_cut else None
        ):
            yield block
            if progress is not None:
                progress(block.used)

    found = _Greatest.of(once_differentiable(valued, _NO_SECOND), blocks(), horizon)
    values = jnp.maximum(found.need, found.cash_value)
    if (figures := known(values)) is not None and not np.isfinite(figures).all():
        scenario = 1 + int(np.argmin(np.isfinite(figures)))
        raise InputError(f"The reserve in scenario {scenario} is not finite: check the contract.")
    weights, error = _tail(frozen(values), level, scenarios.group_size)
    value, shares = found.cash_value + weights @ (values - found.cash_value), None
    if book is not None and by_policy:
        shares = _allocated(book, blocks(), found, np.asarray(weights), horizon)
    _warn(whole, valued, scenarios, found, value, error)
    measure = " risk-neutral" * (scenarios.info.get("measure") == RISK_NEUTRAL)
    basis = f"{scenarios.count:,}{measure} scenarios" + f", cut off at {horizon} years" * is_cut
    numbers = value, error, values, found.account, found.cash_value
    result = Reserve(*numbers, shares, level, basis, scenarios.group_size)
    if not is_traced:
        return result
    refusals = {"stderr": Refusal(_NO_ERROR_SLOPE, whole)}
    if (reason := _why_not_differentiable(whole)) is not None:
        refusals |= dict.fromkeys(("value", "by_scenario"), Refusal(reason, whole))
    return refusing(guarded(result, whole), refusals)


class _Greatest(NamedTuple):
    """By scenario, the greatest need and the position of its year."""

    need: Array
    year: Array
    account: Array
    cash_value: Array
    first: PathBlock
    horizon: int

    @classmethod
    def of(cls, contract: Contract, blocks: Iterable[PathBlock], horizon: int) -> "_Greatest":
        peaks, first = [], None
        for block in blocks:
            found: Needs = needs(contract, block.paths, block.market, _rounded(horizon))
            by_year = found.by_year[:horizon, : block.used]
            # Waiting keeps the reading of blocks from running far ahead of their projection.
            peaks.append(jax.block_until_ready((by_year.max(axis=0), by_year.argmax(axis=0))))
            first = first or (found.account, found.cash_value, block)
        need, year = map(jnp.concatenate, zip(*peaks, strict=True))
        return cls(need, year, *first, horizon)  # type: ignore[misc, call-arg]


def _rounded(years: int) -> int:
    """Up, so that nearby terms share compiled code."""
    return 2 ** (years - 1).bit_length()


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
    book: ProductBook, blocks: Iterable[PathBlock], found: _Greatest, tail: np.ndarray, horizon: int
) -> Table:
    """Each row's cash value, and a share of the rest by what it adds in the tail's worst years."""
    policies, years = book.as_contract(), np.asarray(found.year)
    tail = tail * np.asarray(found.need > found.cash_value)
    (cash, added), seen = np.zeros((2, len(book))), 0
    for paths, market, used in blocks:
        weights = np.zeros((_rounded(horizon), paths.index.shape[1]))
        weights[years[seen : seen + used], np.arange(used)] = tail[seen : seen + used]
        for name, (own_cash, own_added) in by_row(policies, paths, market, weights).items():
            cash[book.group == name] = own_cash
            added[book.group == name] += own_added
        seen += used
    columns = {"cash_value": cash, "contribution": added, "reserve": cash + shared_out(added)}
    return Table.of(columns, [str(name) for name in book.id])


def shared_out(contributions: np.ndarray) -> np.ndarray:
    """Their sum, in proportion to those that are positive."""
    positive = np.maximum(contributions, 0)
    return positive * max(contributions.sum(), 0) / (positive.sum() or 1)


def _why_not_differentiable(contract: Contract) -> str | None:
    if any(x.fund is not None and x.fund.jump_dates for x in policies_in(contract)):
        return (
            "A reserve's derivative would miss part of a step credit's jump: take differences of "
            "reserves on the same scenarios."
        )
    return contract.why_not_differentiable()


def _warn(
    whole: Contract,
    valued: Contract,
    scenarios: Scenarios,
    found: _Greatest,
    value: Any,
    error: Any,
) -> None:
    (paths, market, used), years = found.first, _rounded(found.horizon)
    valuing.warn_of_contract(whole, market)
    if not is_eager(whole):
        warn(*missed_jumps(whole, valuing.market_like(scenarios)))
        if takes_step(lambda: needs(valued, paths, market, years)):
            warn(_HAS_STEP)
    elif known(value) is not None and (other := valuing.other_reading(whole, market)) is not None:
        moved = needs(valued, paths, other, years).by_year[: found.horizon, :used].max(axis=0)
        doubt = float((moved - found.need[:used]).mean())
        valuing.warn_of_curve(scenarios, doubt, float(error), float(value - found.cash_value))
