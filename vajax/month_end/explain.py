"""`explain`: the change in value between two dates, by cause."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from vajax.checks.arguments import require_choice
from vajax.checks.errors import InputError
from vajax.contracts.annuities.annuity import Policy
from vajax.contracts.annuities.many import as_contract, policies_in
from vajax.engines.engine import Engine
from vajax.engines.monte_carlo import MonteCarlo
from vajax.kernels.tracing import replace
from vajax.models.curves.curve import YieldCurve
from vajax.models.market import Market
from vajax.month_end.causes import CAUSES, Inputs, Line, gaps
from vajax.month_end.courses import Course, course_of
from vajax.month_end.history import History, levels_in, tenors_of, zero_rates_at
from vajax.month_end.market_risk_benefits import gaap_lines, own_credit
from vajax.month_end.matching import ids_in, pairs_of, years_between
from vajax.month_end.paired import Batches, checked
from vajax.month_end.rows import Subject, checked_subject, shared
from vajax.month_end.walk import Walk
from vajax.portfolio.assumptions import Assumptions
from vajax.portfolio.product_book import ProductBook
from vajax.results.table import Table

Position = tuple[Subject, Market] | tuple[Subject, Market, Assumptions | None]


class Explanation(NamedTuple):
    """Figures by batch of paths."""

    batches: Batches
    opening: np.ndarray
    closing: np.ndarray
    changes: dict[str, Any]
    #: The insurer's expected flows between the dates, by part; and the interest on 1.
    flows: dict[str, float]
    interest: float
    is_market_risk_benefit: bool

    def table(self, layout: str = "causes") -> Table:
        changes = self.changes
        if layout == "us-gaap":
            changes = gaap_lines(changes, self.opening * self.interest, self.flows)
        figures = np.array(np.broadcast_arrays(self.opening, *changes.values()))
        values = self.batches.estimate(figures.cumsum(axis=0)[1:])[0]
        change, stderr = self.batches.estimate([*figures[1:], self.closing - self.opening])
        columns = {"change": change, "stderr": stderr, "value": np.append(values, values[-1])}
        return Table.of(columns, [*changes, "total"])


def explain(
    before: Position,
    after: Position,
    engine: Engine | None = None,
    *,
    order: Sequence[str] | None = None,
    times: Sequence[float] = (),
    index: Sequence[Any] = (),
    layout: str = "causes",
) -> Table:
    """The change in value from one (contract, market) to another, with a row for each cause.

    A contract is a policy or a book, whose rows are matched by id. A book in a built-in layout may
    have its `Assumptions` as a third item. The time that has passed is read from the durations.
    The columns are the `change`, its `stderr`, and the `value` after that row.

    Market and assumption effects are integrals of the gradient along the straight path between the
    two, and have no order. With an `order`, the causes named are instead revalued one after
    another, and then the rest. `times` and `index` give the index's history between the dates, as
    for `roll_forward`. `layout="us-gaap"` gives the roll-forward of a `MarketRiskBenefit`.
    """
    return explanation(before, after, engine, order, times, index, layout).table(layout)


def explanation(
    before: Position,
    after: Position,
    engine: Engine | None,
    order: Sequence[str] | None = None,
    times: Sequence[float] = (),
    index: Sequence[Any] = (),
    layout: str = "causes",
) -> Explanation:
    (old, market), (new, later) = _checked("before", before), _checked("after", after)
    _require_comparable(old, market, new, later)
    require_choice("layout", layout, ("causes", "us-gaap"))
    steps = _in_order(order)
    pairs = pairs_of(old, (market, later), new)
    years = years_between(pairs, ids_in(old))
    policies = (*policies_in(as_contract(old)), *policies_in(as_contract(new)))
    is_benefit = [x.market_risk_benefit is not None for x in policies]
    if layout == "us-gaap" and (years < 0 or not all(is_benefit)):
        raise InputError(
            "layout = 'us-gaap' is for policies that each have a `market_risk_benefit`, with the "
            "earlier date first: give MarketRiskBenefit(fee_ratio), or use `lock_fee_ratio`."
        )
    if years < 0:
        back = explanation(after, before, engine, order, times, index)
        undone = {name: -x for name, x in back.changes.items()}
        return Explanation(back.batches, back.closing, back.opening, undone, {}, 0.0, False)
    engine = _engine(engine, (old, market), (new, later))
    histories = _histories(market, later, years, times, index)
    courses = [course_of(pair, years, histories) for pair in pairs]
    rows = ["time", "exits", *(x for x in steps if x != "own credit" or any(is_benefit))]
    changes: dict[str, Any] = dict.fromkeys([*rows, "new business", "unexplained"], 0.0)

    opening, unmoved = (
        Inputs(tuple(getattr(x, name) for x in courses), shared(market))
        for name in ("opening", "unmoved")
    )
    line, survivors = _line(courses, market, later)
    walk = Walk(engine, old, pairs, [opening, unmoved, line.start, line.at(np.ones(len(CAUSES)))])
    first, actual = walk.to(opening, [x.before.count for x in pairs]), [x.actual for x in courses]
    batches = walk.batches
    changes["time"] = walk.to(unmoved, [x.expected for x in courses])
    changes["exits"] = walk.to(unmoved, actual)
    if gaps(survivors, timed := survivors.taking(line.end, "time")) != {}:
        changes["time"] += walk.to(timed, actual)
    done: list[str] = []
    # The integral of one cause alone is a difference of values.
    if order is None and len(line.moves) > 1:
        effects, rest = walk.along(line, actual)
        changes |= dict(zip(line.moves, effects, strict=True)) | {"unexplained": rest}
        done = [x for x in line.moves if x not in line.jumps]
    for cause in (x for x in steps if x not in done and x in (*line.moves, *line.jumps)):
        done.append(cause)
        changes[cause] += walk.to(line.after(done), actual)
    closing = walk.value
    if isinstance(new, ProductBook) and len(new) > sum(x.stays.sum() for x in pairs):
        closing = np.asarray(Batches.of(engine, new, later).values(new, later))
        changes["new business"] = closing - walk.value

    flows = dict[str, float]()
    for name, amount in (pair for x in courses for pair in x.flows):
        flows[name] = flows.get(name, 0.0) + amount
    rate = np.mean(histories[-1].zero_rates[[0, -1], 0]) + own_credit(x.before for x in pairs)
    interest = np.expm1(rate * years)
    return Explanation(batches, first, closing, changes, flows, interest, all(is_benefit))


def _line(courses: list[Course], market: Market, later: Market) -> tuple[Line, Inputs]:
    """With the survivors as they were expected to be, had the market stood still."""
    unmoved, with_rates, moved, actual = zip(*(x.stages for x in courses), strict=True)
    start, end = map(shared, _on_same_nodes(market, later))
    bonds = start
    if market.indices is not None:
        spots = np.where(_is_bond(market), levels_in(later), levels_in(market))[None, 1:]
        bonds = replace(start, indices=replace(start.indices, spots=spots))
    last = Inputs(actual, end)
    first, *stages = (
        Inputs(*x).taking(last, "time")
        for x in ((unmoved, start), (with_rates, bonds), (moved, bonds))
    )
    line = Line.of(first, list(zip(("rates", "equity"), stages, strict=True)), last)
    return line._replace(end=Inputs(actual, shared(later))), Inputs(unmoved, shared(market))


def _on_same_nodes(*markets: Market) -> Iterable[Market]:
    curves = [x.curve for x in markets]
    kinds = {(type(x), x.extrapolation, np.asarray(x.times).tobytes()) for x in curves}
    if len(kinds) == 1 or any(type(x) is not YieldCurve for x in curves):
        return markets
    times = np.union1d(*(x.times for x in curves))
    if any(x.extrapolation != "flat-zero" for x in curves):
        times = tenors_of(curves)
    return [replace(x, curve=YieldCurve(times, zero_rates_at(x.curve, times))) for x in markets]


def _is_bond(market: Market) -> np.ndarray:
    """For each index, whether its move is put down to rates."""
    if market.indices is None or market.indices.durations is None:
        return np.zeros(len(levels_in(market)), bool)
    return np.append(0, market.indices.durations) > 0


def _histories(
    market: Market, later: Market, years: float, times: Any, index: Any
) -> tuple[History, History, History]:
    """In which nothing moves; only rates do; and everything does."""
    whole = History.of(market, years or 1.0, levels_in(later)[None], later.curve)
    if np.size(times) or np.size(index):
        given = History.of(market, times, index)
        if given.times[-1] > years + 0.01:
            raise InputError(
                f"times end at {given.times[-1]:g}, but the durations are {years:g} years apart: "
                "give years from the earlier date, up to the later."
            )
        inside = given.times < years
        times = np.append(given.times[inside], years)
        rates = whole.zero_rates[0] + (times / years)[:, None] * np.diff(whole.zero_rates, axis=0)
        levels = np.vstack([given.levels[inside], whole.levels[-1]])
        whole = replace(whole, times=times, levels=levels, zero_rates=rates)
    levels, rates = (np.broadcast_to(x[0], x.shape) for x in (whole.levels, whole.zero_rates))
    with_rates = replace(whole, levels=np.where(_is_bond(market), whole.levels, levels))
    return replace(whole, levels=levels, zero_rates=rates), with_rates, whole


def _checked(name: str, given: Any) -> tuple[Policy | ProductBook, Market]:
    if not isinstance(given, tuple | list) or len(given) not in (2, 3):
        raise InputError(f"{name} is a {type(given).__name__}: give (contract, market).")
    return checked_subject("explain", *given), given[1]


def _require_comparable(old: Any, market: Market, new: Any, later: Market) -> None:
    if isinstance(old, Policy) != isinstance(new, Policy):
        raise InputError("explain was given a policy and a book: give two of one kind.")
    names = [x.indices and x.indices.names for x in (market, later)]
    if names[0] != names[1]:
        raise InputError(
            f"The markets' indices are {names[0]} and {names[1]}: give the same on both dates."
        )


def _in_order(order: Sequence[str] | None) -> list[str]:
    if order is not None and (isinstance(order, str) or not isinstance(order, Sequence)):
        raise InputError(f'order = {order!r} is not valid: give a list, as ["rates", "equity"].')
    for cause in order or ():
        if cause not in CAUSES or list(order or ()).count(cause) > 1:
            raise InputError(
                f"order has {cause!r}: give any of {', '.join(CAUSES)}, once each. Time and exits "
                "always come first, and new business last."
            )
    return list(dict.fromkeys([*(order or ()), *CAUSES]))


def _engine(engine: Engine | None, *ends: tuple[Any, Market]) -> Engine:
    """One that values both ends, after their warnings."""
    first = checked("explain", *ends[0], engine, None)[1]
    for own in (first, checked("explain", *ends[1], engine and first, None)[1]):
        if not any(own.refusal(as_contract(x), market) for x, market in ends):
            return own
    return MonteCarlo()
