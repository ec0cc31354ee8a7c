"""`roll_forward`: a policy or a book after it has lived through a history of the market."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vajax.checks.errors import InputError
from vajax.checks.notices import warn
from vajax.contracts.annuities import events, projection
from vajax.contracts.annuities.annuity import Policy
from vajax.contracts.annuities.flows import State
from vajax.contracts.annuities.growth import from_levels, fund_memory, later_growth
from vajax.contracts.annuities.stretches import Stretches
from vajax.contracts.period import date_tolerance
from vajax.kernels.subclasses import is_users, own_rules
from vajax.kernels.tracing import replace
from vajax.models.curves.curve import YieldCurve
from vajax.models.market import Market
from vajax.month_end.history import History
from vajax.month_end.resuming import in_later_year, resumed, with_fund
from vajax.month_end.rows import (
    Subject,
    as_group,
    as_policy,
    checked_subject,
    for_each,
    rows_of,
    take,
)
from vajax.numerics.types import Numbers, PyTree
from vajax.portfolio.assumptions import Assumptions
from vajax.portfolio.product_book import ProductBook
from vajax.valuation.cautions import warn_of_slips

_ALLOWANCE = (
    "A policy in force starts with its whole yearly allowance and free corridor, so those rolled "
    "forward here forget what they have used in this policy year."
)


class RolledForward(NamedTuple):
    """A policy or a book on a later date.

    `in_force` is the expected number of policies that are left; a book's `count` has each row's.
    `flows` are the insurer's on the way, by part and undiscounted. Claims are positive.
    """

    contract: Any
    in_force: float
    flows: dict[str, float]


class Aged(NamedTuple):
    """For one policy of each row. One that reaches its term is still in force, and unpaid."""

    policy: Any
    in_force: Any
    flows: dict[str, Any]
    at_maturity: dict[str, Any]
    #: Whether the later policy lacks something that it cannot do without; or its used allowance.
    is_lost: Any
    forgets: Any

    @property
    def is_mature(self) -> np.ndarray:
        return self.policy.duration > self.policy.term - date_tolerance()

    def totals(self, count: np.ndarray, has_matured: np.ndarray) -> Iterator[tuple[str, float]]:
        for flows, weights in ((self.flows, count), (self.at_maturity, count * has_matured)):
            # An indexed annuity's opening account is a part of its value, but no payment.
            yield from ((k, (weights * x).sum()) for k, x in flows.items() if k != "account")


def roll_forward(
    contract: Subject,
    market: Market,
    times: Numbers,
    index: Numbers | Sequence[Sequence[float]],
    rates: Numbers | YieldCurve | Sequence[YieldCurve] | None = None,
    *,
    assumptions: Assumptions | None = None,
) -> RolledForward:
    """The policy or book at the last of `times`, which are years from the date of `market`.

    `index` has the index's level at each time, or with several indices a row of levels. `rates` has
    a `YieldCurve` for each time, or a continuous short rate that shifts the market's curve in
    parallel; by default the curve stays. Deaths, lapses and withdrawals are as expected.

    The result has the later `contract`, the expected number `in_force`, and the insurer's `flows`
    by part. A book comes back as a book of products, less the rows that have matured.
    """
    subject = checked_subject("roll_forward", contract, market, assumptions)
    warn_of_slips(subject if isinstance(subject, Policy) else subject.as_contract(), market)
    history = History.of(market, times, index, rates)
    years, groups, flows = history.times[-1:], {}, dict[str, float]()
    counts = np.zeros(1 if isinstance(subject, Policy) else len(subject))
    stays = counts > 0
    for name, rows in rows_of(subject).items():
        later = aged(rows.policy, years, history)
        if later.is_lost.any():
            raise InputError(f"{why_lost(rows.policy)} Give the later policy by hand.")
        warn(*[_ALLOWANCE] * bool(later.forgets.any()))
        is_over = later.is_mature + np.zeros(len(rows.count), bool)
        # A policy alone may stand at its term, as it may in a valuation.
        if isinstance(subject, Policy):
            is_over = rows.policy.duration + years > rows.policy.term + date_tolerance()
        for part, amount in later.totals(rows.count, is_over):
            flows[part] = flows.get(part, 0.0) + float(amount)
        counts[rows.places], stays[rows.places] = rows.count * later.in_force, ~is_over
        if len(left := np.flatnonzero(~is_over)):
            survivors = in_later_year(take(later.policy, left), float(years[0]))
            groups[name] = survivors, counts[rows.places[left]]
    if not groups:
        raise InputError(
            f"times end at {years[0]:g} years, when every policy has matured: give earlier times."
        )
    if isinstance(subject, Policy):
        return RolledForward(as_policy(groups[""][0]), float(counts[0]), flows)
    labels = subject.labels.take(stays)
    labels = dataclasses.replace(labels, count=counts[stays], group=subject.group[stays])
    made = {name: as_group(*own, subject.groups[name].years) for name, own in groups.items()}
    return RolledForward(ProductBook.of(made, labels), float(counts[stays].sum()), flows)


def aged(policy: Any, years: np.ndarray, history: History) -> Aged:
    """Rows of policies, each of which goes through the whole history in its own `years`."""
    if any(getattr(rider, "barrier", None) is not None for rider in policy.riders):
        raise InputError(
            "A policy with a barrier cannot be rolled forward, since it does not record whether "
            "rates have crossed it: take differences of `price`."
        )
    # The first and the last may be parts of periods.
    periods = math.ceil(years.max() * policy.dates_per_year) + 1
    return for_each(_aged, (policy, years), history, periods)


def why_lost(policy: Any) -> str:
    if policy.starting_ages is not None:
        return "Some holders reach one of the `starting_ages`, which splits the policy in two."
    return (
        "A rider, base or fund of your own remembers something that its fields cannot hold. Only "
        "a base whose state is one amount, with a field `current`, can be rolled forward."
    )


def _aged(row: tuple[Any, Array], history: History, periods: int) -> Aged:
    policy, years = row
    history = replace(history, times=history.times * years / history.times[-1])
    dates = Stretches.of(policy, 1).dates(jnp.arange(periods + 1))
    # A sliver of a period after one of the policy's dates would repeat that date's events.
    dates = jnp.where(dates > years - date_tolerance(), years, dates).at[0].set(0)
    market: Any = history
    paths, calendar = history.paths(dates), projection.periods(policy, dates)
    given = from_levels(policy.index_level, paths), market, calendar, fund_memory(policy)
    growth, memory = later_growth(policy, *given)
    start, solvent = events.start(policy), policy
    if (basis := policy.market_risk_benefit) is not None:
        solvent = replace(policy, market_risk_benefit=replace(basis, own_credit=jnp.zeros(())))
    result = projection.project(solvent, paths, market, growth, projection.Course(start, calendar))
    end = jax.tree.map(
        lambda like, x: x.reshape(jnp.shape(like)),
        *(x._replace(cohorts=None) for x in (start, result.end)),
    )
    later = resumed(policy, end, dates[-1])
    is_lost, forgets = _unrecorded(policy, later, end)
    if is_users(type(policy.fund)):
        is_lost |= _differ(memory, fund_memory(later))
    levels = jnp.append(paths.index[-1], jnp.zeros(0) if paths.others is None else paths.others[-1])
    later = with_fund(later, memory, levels, market, dates[-1])
    during, opening = result.flows.parts, result.flows.opening
    flows = {name: jnp.sum(during.get(name, 0.0)) for name in policy.part_names}
    for name, amounts in opening.parts.items() if opening else ():
        flows[name] += jnp.sum(amounts)
    at_maturity = jax.tree.map(jnp.sum, result.maturity.parts)
    return Aged(later, end.in_force, flows, at_maturity, is_lost, forgets)


def _unrecorded(policy: Any, later: Any, end: State) -> tuple[Array, Array]:
    """`Aged.is_lost` and `Aged.forgets`: where the later policy would start otherwise."""
    again, is_lost, forgets = events.start(later), jnp.array(False), jnp.array(False)
    for rider, *states in zip(policy.riders, end.riders, again.riders, strict=True):
        if own_rules(rider) is not None:
            is_lost |= _differ(*states, but=("restarted", "is_fixed", "taken", "room"))
    if policy.withdrawals is not None or policy.withdrawal_rider is not None:
        ours, theirs = ((x.riders, x.sales) for x in (end, again))
        forgets = _differ(ours, theirs, but=("restarted", "is_fixed", "rate"))
    if (plan := policy.starting_ages) is not None:
        first, last = (plan.ages > x.life.age - date_tolerance() for x in (policy, later))
        is_lost |= (first & ~last & (plan.shares > 0)).any()
    return is_lost, forgets


def _differ(one: PyTree, other: PyTree, but: tuple[str, ...] = ()) -> Array:
    pairs = zip(jax.tree.leaves_with_path(one), jax.tree.leaves(other), strict=True)
    gaps = [
        ~jnp.allclose(x, y, rtol=1e-5)
        for (path, x), y in pairs
        if not any(getattr(key, "name", None) in but for key in path)
    ]
    return jnp.array([False, *gaps]).any()
