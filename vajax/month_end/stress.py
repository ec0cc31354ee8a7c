"""`stress`: a policy or a book revalued under named shocks, on the same random numbers."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from vajax.checks.arguments import as_floats, require_type
from vajax.checks.errors import InputError
from vajax.checks.fields import recheck
from vajax.checks.notices import warn
from vajax.contracts.annuities.many import as_contract
from vajax.engines.engine import Engine
from vajax.engines.monte_carlo import MonteCarlo
from vajax.kernels.tracing import replace
from vajax.models.market import Market
from vajax.month_end.paired import Batches, Held, checked
from vajax.month_end.shifted_curve import NODES
from vajax.month_end.stress_market import stressed_market
from vajax.month_end.stress_policies import on_surrender, stressable, stressed, unfelt
from vajax.month_end.stress_shocks import Stress
from vajax.portfolio.assumptions import Assumptions
from vajax.portfolio.book import Book
from vajax.portfolio.product_book import ProductBook
from vajax.portfolio.runner import value_portfolio
from vajax.portfolio.totals import total_by_fold
from vajax.results.table import Table
from vajax.valuation.error_bars import missed_jumps

BASE = "base"
_WAYS_AT_ONCE = 4


def stress(
    contract: Held | Book,
    market: Market,
    stresses: Mapping[str, Stress],
    engine: Engine | None = None,
    *,
    assumptions: Assumptions | None = None,
    first_order: bool = True,
) -> Table:
    """A row "base", and one for each stress of a policy, a book, a put or a call. All are in money.

    The columns are `value`, its `change` from the base, the `stderr` of that change, the
    `first_order` estimate of it from the gradient, `value_stderr` and `first_order_stderr`. Every
    run has the same random numbers. `assumptions` are for a book in a built-in layout.
    """
    _require_stresses(stresses)
    require_type("first_order", first_order, bool, "False")
    held, engine = checked("stress", contract, market, engine, assumptions)
    ready = stressable(held, market)
    base = _Case.of(ready, market, Stress())
    cases = {}
    # All are made before any is valued, so that a bad one is refused at once.
    for name, shocks in stresses.items():
        try:
            cases[name] = _Case.of(ready, market, shocks)
        except InputError as error:
            raise InputError(f"In the stress {name!r}, {error}") from None
        warn(*unfelt(held, name, shocks))
    if first_order and (reason := as_contract(held).why_not_differentiable()):
        warn(f"There are no first-order estimates. {reason}")
        first_order = False
    if first_order and isinstance(engine, MonteCarlo):
        warn(*missed_jumps(as_contract(held), market))

    moving = _moving((as_contract(ready), market), [base, *cases.values()]) if first_order else []
    whole = _Run.of(base, engine)
    rows = base.by_row(engine) if any(x.only_if_worse for x in stresses.values()) else None
    moves = {BASE: np.zeros_like(whole.values)}
    # The stresses that hit every policy share one base, and so their derivatives.
    runs: list[tuple[_Run, dict[str, _Case]]] = [(whole, {})]
    for name, case in cases.items():
        (start, own), moves[name] = runs[0], moves[BASE]
        if stresses[name].only_if_worse:
            # Rounding must not pick policies that the stress does not touch.
            hurt = case.by_row(engine) - rows > 1e-12 * abs(rows)  # type: ignore[arg-type]
            if not hurt.any():
                continue
            if not hurt.all():
                runs.append((_Run.of(base.only(hurt), engine), {}))
                case, (start, own) = case.only(hurt), runs[-1]
        moves[name], own[name] = _Run.of(case, engine).values - start.values, case
    slopes = dict.fromkeys(moves, moves[BASE])
    for start, own in runs if first_order else ():
        slopes |= dict(zip(own, start.estimates(list(own.values()), moving), strict=True))

    changes, estimates = (np.array(list(x.values())) for x in (moves, slopes))
    (value, value_error), (change, error), (estimate, estimate_error) = map(
        whole.batches.estimate, (whole.values + changes, changes, estimates)
    )
    columns = {"value": value, "change": change, "stderr": error, "first_order": estimate}
    columns |= {"value_stderr": value_error, "first_order_stderr": estimate_error}
    wanted = {name: x for name, x in columns.items() if first_order or "first" not in name}
    return Table.of(wanted, list(moves))


def _require_stresses(stresses: Any) -> None:
    example = '{"crash": Stress(equity=-0.4)}'
    require_type("stresses", stresses, Mapping, example)
    for name, shocks in stresses.items():
        require_type("A stress's name", name, str, '"crash"')
        require_type(f"stresses[{name!r}]", shocks, Stress, "Stress(equity=-0.4)")
        recheck(shocks)
    if BASE in stresses and repr(stresses[BASE]) != repr(Stress()):
        raise InputError(f"{BASE!r} is the row with no stress: give yours another name.")


class _Case(NamedTuple):
    """Its value is that of the `shares` of each row, and `cash` for those who have left."""

    held: Held
    market: Market
    shares: np.ndarray
    cash: np.ndarray

    @classmethod
    def of(cls, held: Held, market: Market, shocks: Stress) -> "_Case":
        held, market = stressed(held, shocks), stressed_market(market, shocks)
        recheck(as_contract(held), market)
        leaving = liability = np.zeros(len(held) if isinstance(held, ProductBook) else 1)
        if asked := float(shocks.mass_lapse):
            leaving, liability = on_surrender(held, market)
        return cls(held, market, 1 - asked * leaving, asked * liability)

    def only(self, rows: np.ndarray) -> "_Case":
        return self._replace(shares=self.shares * rows, cash=self.cash * rows)

    def by_row(self, engine: Engine) -> np.ndarray:
        values: Any
        if isinstance(self.held, ProductBook):
            assert isinstance(engine, MonteCarlo)
            values = value_portfolio(self.held, self.market, engine, greeks=False).policies["value"]
        else:
            values = engine.price(self.held, self.market).value
        return self.shares * np.asarray(values) + self.cash

    def weighted(self) -> tuple[Held, Market, Any]:
        """With the shares in a book's counts, or for one contract as a factor."""
        book = self.held
        if not isinstance(book, ProductBook):
            return book, self.market, as_floats(self.shares[0])
        groups = {
            name: replace(x, count=as_floats(np.asarray(x.count) * self.shares[book.group == name]))
            for name, x in book.groups.items()
        }
        return replace(book, groups=groups), self.market, as_floats(1.0)

    def inputs(self, base: "_Case") -> list[Any]:
        """The leaves of `weighted`, with any curve as a shift of that of the base."""
        held, market, factor = self.weighted()
        own, curve = market.curve, base.market.curve
        shift = np.asarray(own.zero_rate(NODES)) - np.asarray(curve.zero_rate(NODES))
        market = replace(market, curve=replace(curve, rates=as_floats(shift)))
        return jax.tree.leaves((as_contract(held), market, factor))


def _moving(unstressed: tuple[Held, Market], cases: list[_Case]) -> list[int]:
    """The positions of the inputs that stresses can move. Others' derivatives may be refused."""
    kept = {id(x) for x in jax.tree.leaves((unstressed, cases[0].market.curve.times))}
    inputs = (enumerate(case.inputs(cases[0])) for case in cases)
    return sorted({i for leaves in inputs for i, x in leaves if id(x) not in kept})


class _Run(NamedTuple):
    """A case's value in each batch."""

    case: _Case
    batches: Batches
    values: np.ndarray

    @classmethod
    def of(cls, case: _Case, engine: Engine) -> "_Run":
        held, market, factor = case.weighted()
        batches = Batches.of(engine, held, market)
        values = np.asarray(factor) * np.asarray(batches.values(held, market))
        return cls(case, batches, values + case.cash.sum())

    def estimates(self, cases: list[_Case], moving: list[int]) -> np.ndarray:
        """Of the changes to other cases: the gradient times the moves of the `moving` inputs."""
        if not cases:
            return np.zeros(0)
        before, *after = (x.inputs(self.case) for x in (self.case, *cases))
        moves = {i: np.array([x[i] for x in after]) - np.asarray(before[i]) for i in moving}
        slopes = self._of_a_book if isinstance(self.case.held, ProductBook) else self._of_one
        return slopes(moves) + np.array([[x.cash.sum()] for x in cases])

    def _of_one(self, moves: dict[int, np.ndarray]) -> np.ndarray:
        leaves, layout = jax.tree.flatten(self.case.weighted())

        @jax.grad
        def gradient(moved: dict[int, Any], batch: int) -> Any:
            given = dict(enumerate(leaves)) | moved
            held, market, factor = jax.tree.unflatten(layout, given.values())
            return factor * self.batches.values(held, market, batch).sum()

        point = {i: leaves[i] for i in moves}
        each = jax.device_get([gradient(point, i) for i in range(len(self.values))])
        slopes = [[np.tensordot(x, own[i], own[i].ndim) for i, x in moves.items()] for own in each]
        return np.sum(slopes, axis=1).T

    def _of_a_book(self, moves: dict[int, np.ndarray]) -> np.ndarray:
        """A few ways at a time, so that any number of stresses shares compiled code."""
        held, market, _ = self.case.weighted()
        engine: Any = self.batches.engine
        given, count = (as_contract(held), market), len(next(iter(moves.values())))
        parts = [
            total_by_fold(*given, engine, {i: x[ways % count] for i, x in moves.items()})[1:]  # type: ignore[arg-type]
            for ways in np.arange(count + -count % _WAYS_AT_ONCE).reshape(-1, _WAYS_AT_ONCE)
        ]
        return np.vstack(parts)[:count]
