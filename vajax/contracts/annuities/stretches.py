"""A policy's time in stretches of a fixed number of steps, so that its term is only data.

A stretch is filled up with periods of no length, in which nothing happens.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vajax.checks.ranges import YEARS
from vajax.checks.refusals import undifferentiable
from vajax.contracts.annuities import events, projection
from vajax.contracts.annuities.annuity import Policy
from vajax.contracts.annuities.events import Flows, State
from vajax.contracts.annuities.growth import from_levels, fund_memory, later_growth
from vajax.contracts.annuities.projection import Inputs, Progress
from vajax.contracts.annuities.terms import Terms
from vajax.contracts.contract import HEDGE_DATES, Contract, Outcome, hedge_dates, step_count
from vajax.contracts.period import Period, date_tolerance
from vajax.kernels.blocks.work import Trips
from vajax.kernels.compiling import jit
from vajax.kernels.subclasses import changed_rules, users_nodes_in
from vajax.kernels.tracing import known, replace
from vajax.models.equity.base import FINEST, Fineness
from vajax.models.market import Market
from vajax.models.simulation.paths import Paths, Shift
from vajax.models.simulation.simulator import Simulation
from vajax.models.simulation.timeline import STEPS_IN_STRETCH, Cuts, Timeline
from vajax.mortality.life import Life
from vajax.numerics.arrays import latest_rows
from vajax.numerics.types import PyTree

Seen = TypeVar("Seen")
#: A longer stretch wastes more on a short term, and a shorter one more on calls.
_MOST_STEPS, _MOST_YEARS = 60, 20
_LEAST_ROOM = 8
#: Rules that see one period at a time.
_BY_PERIOD = frozenset(
    {"name", "rank", "value", "roll", "step_up", "credit", "after_withdrawal", "on_death"}
    | {"base", "guarantee", "adjusted", "unknown_past", "step_ups_per_year", "dates_per_year"}
    | {"renewal", "allowance", "is_due", "planned", "penalty_on", "probability", "paid"}
)
_NO_DERIVATIVE = (
    "VariableAnnuity.term and duration set the number of periods, so they have no derivative: "
    "take differences of prices."
)


def runs_in_stretches(contract: Contract) -> bool:
    """Unless a user's rule might read the whole path, or need the duration as a plain number."""
    if isinstance(contract, Policy) and (fund := contract.annuity.fund) and fund.jump_dates:
        return False
    return isinstance(contract, Policy) and has_rules_by_period(contract)


def has_rules_by_period(contract: Contract) -> bool:
    kinds = (kind for kind, _ in users_nodes_in(jax.tree.structure(contract)))
    return all(changed_rules(kind) <= _BY_PERIOD for kind in kinds)


class Stretches(Timeline):
    """The dates of `period_ends`, worked out where they are needed."""

    trips: Trips
    duration: Array
    term: Array
    per_year: Array
    #: The dates of the policy's calendar that have passed, after issue.
    passed: Array
    #: Enough stretches for an array by date: one of a few sizes.
    room: int = eqx.field(static=True, default=0)
    #: The share alive at each date, if it is too dear to work out in every block.
    survival: Array | None = None

    @classmethod
    def of(
        cls, policy: Terms, steps_per_year: int, fineness: Fineness | None = None
    ) -> "Stretches":
        per_year = policy.dates_per_year
        stride = step_count(1 / per_year, steps_per_year)
        steps = _MOST_STEPS if fineness is None else STEPS_IN_STRETCH
        length = max(1, min(steps // stride, _MOST_YEARS * per_year))
        duration: Any = policy.duration
        term: Any = policy.term
        if isinstance(term, jax.Array):
            duration, term = undifferentiable((duration, term), _NO_DERIVATIVE)
        arrays: Any = jnp
        if known(duration) is not None and known(term) is not None:
            arrays, duration, term = np, known(duration), known(term)
        passed = arrays.floor((duration + date_tolerance()) * per_year)
        periods = arrays.ceil((term - date_tolerance()) * per_year) - passed
        longest = math.ceil(YEARS.upper * per_year)
        periods = periods.astype(np.int32).clip(1, longest)
        count, longest = -(-periods // length), int(periods) if arrays is np else longest
        trips = Trips(count, -(-longest // length))
        floats = (arrays.asarray(x, float) for x in (duration, term, per_year, passed))
        even = cls(periods, trips, None, length, stride, *floats)  # type: ignore[call-arg]
        if fineness is None:
            return even
        cuts = Cuts.of(even.dates(np.arange(FINEST + 2), arrays), stride, fineness, length)
        trips = cuts.trips(periods, length, stride, (longest, longest / per_year))
        return dataclasses.replace(even, cuts=cuts, trips=trips)

    def with_room(self) -> "Stretches":
        room = max(_LEAST_ROOM, 2 ** (self.trips.most - 1).bit_length())
        return dataclasses.replace(self, room=room)

    def with_survival(self, life: Life) -> "Stretches":
        roomy = self.with_room()
        # The number of trips is no concern of this kernel's.
        return replace(roomy, survival=_survival(life, replace(roomy, trips=None)))

    def dates(self, positions: Any, arrays: Any = jnp) -> Array:
        inside = (self.passed + positions) / self.per_year
        dates = arrays.where(positions < self.periods, inside, self.term) - self.duration
        return arrays.where(positions > 0, dates, 0)

    def shown(self, number: Array | int) -> Array:
        """The last date before the stretch, and those in it. The last repeats to fill it up."""
        positions = self.reached(number) + np.arange(self.length + 1, dtype=np.int32)
        return jnp.minimum(positions, self.reached(number + 1))


@jit
def _survival(life: Life, stretches: Stretches) -> Array:
    return life.kernel_survival(stretches.dates(jnp.arange(stretches.room * stretches.length + 1)))


class Stretch(NamedTuple):
    """A policy's way through one."""

    #: The position of its first date.
    first: Array
    paths: Paths
    before: State
    flows: Flows
    progress: Progress


def fold(
    policy: Terms,
    stretches: Stretches,
    simulation: Simulation,
    market: Market,
    see: Callable[[Seen, Stretch], Seen],
    start: Callable[[Progress], Seen],
    shift: Shift | None = None,
) -> tuple[Progress, Seen]:
    """Run the policy along a stacked `simulation`, and let `see` gather from each stretch."""
    state, memory, scenarios = (
        events.start(policy),
        fund_memory(policy),
        simulation.paths,
    )
    factor = None if shift is None else jnp.exp(shift.move)
    if factor is not None and policy.fund is None and not policy.rules_to_simulate:
        # Moving the account is the same, and leaves the scenarios' arrays as they are.
        state, factor = state._replace(account=state.account * factor), None
    zero, growth, discount = (
        jnp.zeros(shape) for shape in ((), scenarios.index.shape[2:], scenarios.discount.shape[2:])
    )
    progress = Progress.widened(policy, state, (Period(zero, zero, zero), growth, discount))
    barrier = next((x for rider in policy.riders if (x := getattr(rider, "barrier", None))), None)
    if barrier is not None:
        progress = progress._replace(clear=discount + 1)

    def step(carry: PyTree, given: tuple[Paths, Array]) -> tuple[Any, None]:
        (number, progress, memory, seen), (paths, own_variance) = carry, given
        first, alive = jnp.minimum(stretches.reached(number), stretches.periods), stretches.survival
        if alive is not None:
            alive = alive[jnp.minimum(stretches.shown(number), stretches.periods)]
        periods = projection.periods(policy, paths.times, alive)
        bent = paths if shift is None else shift.bent(paths, own_variance, number == 0)
        moved = from_levels(policy.index_level, bent)
        if factor is not None:
            moved = replace(moved, index=moved.index.at[0].divide(factor))
        moved = jax.tree.map(lambda x, y: y if x is y else jnp.where(number, y, x), moved, bent)
        growth, memory = later_growth(policy, moved, market, periods, memory)
        inputs = Inputs.of(policy, paths, market, periods, growth)
        progress, before, flows = progress.through(policy, inputs, number == 0)
        if barrier is not None:
            progress = progress._replace(clear=progress.clear * barrier.chance_clear(market, paths))
        seen = see(seen, Stretch(first, paths, before, flows, progress))
        return (number + 1, progress, memory, seen), None

    carry = np.int32(0), progress, jax.tree.map(lambda x: x + growth, memory), start(progress)
    given = scenarios, simulation.own_variance
    _, progress, _, seen = stretches.trips.scan(step, carry, given)[0]
    return progress, seen


def outcome(
    policy: Terms, stretches: Stretches, simulation: Simulation, market: Market, shift: Shift | None
) -> tuple[Outcome, Paths]:
    """`Contract.outcome`, and the paths at just the dates that the control variates look at."""
    scenarios = simulation.paths
    dates = hedge_dates(stretches.periods)

    def start(progress: Progress) -> PyTree:
        paths = jax.tree.map(lambda x: jnp.zeros((len(dates), *x.shape[2:]), x.dtype), scenarios)
        return paths, jax.tree.map(lambda x: jnp.zeros((HEDGE_DATES, *x.shape)), progress.state)

    def see(seen: Any, stretch: Stretch) -> Any:
        rows = dates - stretch.first
        paths = latest_rows(seen[0], stretch.paths, rows)
        return paths, latest_rows(seen[1], stretch.before, rows[:-1])

    progress, (paths, states) = fold(policy, stretches, simulation, market, see, start, shift)
    values = progress.matured(policy, paths, market)[0]
    exposures = projection.exposures(policy, states)
    return projection.hedged_outcome(policy, paths, values, *exposures), paths
