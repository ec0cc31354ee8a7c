"""What the earlier date's policies were expected to become by the later one."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from vajax.checks.notices import warn
from vajax.contracts.annuities.growth import from_levels, fund_memory, later_growth, standing_still
from vajax.contracts.funds.allocation import Allocation
from vajax.contracts.period import Period, date_tolerance
from vajax.kernels.tracing import replace
from vajax.month_end.ageing import aged, why_lost
from vajax.month_end.history import History
from vajax.month_end.matching import Pair
from vajax.month_end.rows import for_each, take


class Course(NamedTuple):
    """What becomes of a pair's earlier policies."""

    opening: Any
    #: Had the market stood still, and the counts that the true history leaves.
    unmoved: Any
    expected: np.ndarray
    #: The survivors: with no move, after that of rates, after that of equity too, and as they are.
    stages: tuple[Any, Any, Any, Any]
    actual: np.ndarray
    flows: list[tuple[str, float]]


def course_of(pair: Pair, usual: float, histories: tuple[History, History, History]) -> Course:
    """In the `histories`, nothing moves; only rates do; and everything does."""
    opening, count, years = pair.before.policy, pair.before.count, usual + 0 * pair.before.count
    years[pair.stays] = np.where(pair.years > date_tolerance(), pair.years, 0)
    policies, expected, flows = [opening] * 3, count, list[tuple[str, float]]()
    if years.any():
        *_, last = results = [aged(opening, years, history) for history in histories]
        if last.is_lost.any():
            warn(f"{why_lost(opening)} So a part of `time` shows under `policy data`.")
        has_matured = last.is_mature & ~pair.stays
        policies, expected = [x.policy for x in results], count * last.in_force * ~has_matured
        flows += last.totals(count, has_matured)
    rows = pair.stand_ins
    unmoved, with_rates, moved = (take(x, rows) for x in policies)
    if pair.after is None:
        return Course(opening, policies[0], expected, (unmoved,) * 4, 0 * count, flows)
    later = pair.after.policy
    ours, theirs = moved.index_level, later.index_level
    if not moved.is_credited and ours.shape[1:] == theirs.shape[1:] and (ours != theirs).any():
        # An account that is given as of spot on one date, and the same again, has not moved.
        is_still = (years[rows] == 0) & (moved.account == later.account)
        moved = for_each(_as_of, (moved, theirs, is_still), histories[-1])
    stages = unmoved, with_rates, moved, later
    return Course(opening, policies[0], expected, stages, pair.after.count * pair.stays, flows)


def _as_of(row: tuple[Any, Array, Array], market: Any) -> Any:
    """The same policy, with its account as of other levels."""
    policy, level, is_still = row
    instant, zero = from_levels(policy.index_level, standing_still(level)), jnp.zeros(1)
    period = Period(policy.duration + zero, zero, zero)
    growth, memory = later_growth(policy, instant, market, period, fund_memory(policy))
    fund, account = policy.fund, policy.account * jnp.where(is_still, 1, growth.reshape(()))
    if isinstance(fund, Allocation):
        fund = replace(fund, shares=jnp.where(is_still, fund.shares, memory[:, 0]))
    return replace(policy, fund=fund, account=account, index_level=level)
