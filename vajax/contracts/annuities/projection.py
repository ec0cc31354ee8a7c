"""The one projection: a policy's events, run along scenarios."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from vajax.contracts.annuities import events
from vajax.contracts.annuities.events import Flows, State
from vajax.contracts.annuities.growth import fund_growth, move_to_spot
from vajax.contracts.annuities.terms import Terms
from vajax.contracts.contract import Outcome
from vajax.contracts.period import Period
from vajax.contracts.riders.rider import Maturity, is_main
from vajax.kernels.subclasses import own_rules
from vajax.kernels.tracing import replace
from vajax.models.market import Market
from vajax.models.simulation.paths import Paths

_Policy = TypeVar("_Policy", bound=Terms)


class Inputs(NamedTuple):
    """What the world does in a period, or in many along a leading axis."""

    period: Period
    growth: Array
    #: The deflator at its end; and at its start, for a policy that has flows then.
    discount: Array
    opening_discount: Array | None = None
    annuity_price: Array | None = None

    @classmethod
    def of(
        cls, policy: Terms, paths: Paths, market: Market, period: Period, growth: Array
    ) -> "Inputs":
        rider, discount = policy.exercised_rider, paths.discount
        prices = rider and rider.annuity_prices(policy.holder, paths, market, period)
        return cls(
            period,
            growth,
            discount[1:],
            discount[:-1] if policy.has_opening_flows else None,
            prices,
        )


class Course(NamedTuple):
    """Where a projection starts, and the periods that it runs through."""

    start: State
    periods: Period

    @classmethod
    def from_today(cls, policy: Terms, paths: Paths) -> "Course":
        return cls(events.start(policy), periods(policy, paths.times, paths.survival))


class Projection(NamedTuple):
    """Present values by part, and the history behind them with a leading axis of periods."""

    values: dict[str, Array]
    #: The state at the start of each period, and after the last.
    before: State
    end: State
    flows: Flows
    maturity: Flows

    @property
    def from_start(self) -> State:
        """The state today and after each period."""
        return jax.tree.map(lambda x, last: jnp.concatenate([x, last[None]]), self.before, self.end)

    @property
    def after(self) -> State:
        return jax.tree.map(lambda x: x[1:], self.from_start)


def periods(policy: Terms, times: Array, alive: Array | None = None) -> Period:
    """The periods between `times`, in years from today. `alive` replaces the expected survival."""
    death = jnp.zeros(len(times) - 1)
    if policy.life is not None:
        death = chances_of_death(policy.life.kernel_survival(times) if alive is None else alive)
    return Period(policy.duration + times[1:], jnp.diff(times), death)


def chances_of_death(alive: Array) -> Array:
    """In each period, for a life alive at its start."""
    living = alive[:-1] > jnp.finfo(alive.dtype).tiny ** 0.3
    return 1 - jnp.where(living, alive[1:], 0) / jnp.where(living, alive[:-1], 1)


def as_of_spot(policy: _Policy, market: Market) -> _Policy:
    """The policy with today's account, and no `index_level`."""
    if policy.index_level is None:
        return policy
    account = events.start(policy).account * move_to_spot(policy, market)
    return replace(policy, account=account, index_level=None)


def project(
    policy: Terms,
    paths: Paths,
    market: Market,
    growth: Array | None = None,
    course: Course | None = None,
) -> Projection:
    """Run the policy along scenarios at its own dates. Compilation drops any unused history.

    `growth` takes the place of `fund_growth`, and `course` that of the policy's own from today.
    """
    start, calendar = course or Course.from_today(policy, paths)
    growth = fund_growth(policy, paths, market, calendar) if growth is None else growth
    inputs = Inputs.of(policy, paths, market, calendar, growth)
    progress = Progress.widened(policy, start, jax.tree.map(lambda x: x[0], inputs[:3]))
    progress, before, flows = progress.through(policy, inputs)
    values, maturity = progress.matured(policy, paths, market)
    return Projection(values, before, progress.state, flows, maturity)


class Progress(NamedTuple):
    """A policy's state, and the present values of its flows so far."""

    state: State
    values: dict[str, Array]
    #: The chance that rates have stayed clear of any barrier, where paths come in stretches.
    clear: Array | None = None

    @classmethod
    def widened(cls, policy: Terms, state: State, like: tuple[Period, Array, Array]) -> "Progress":
        """The start in its lasting shapes, so that what no path changes stays a scalar.

        `like` is a period, and a growth and a deflator of the right shapes.
        """
        inputs = Inputs(*like, like[2], policy.exercised_rider and like[2])
        shapes, before = jax.eval_shape(lambda: cls(state, {})), None
        while before != (before := jax.tree.map(jnp.shape, shapes)):
            shapes = jax.eval_shape(functools.partial(_advance, policy), shapes, inputs)[0]
        # Cohorts lead and paths follow.
        cohorts = jax.tree.map(
            lambda x, like: jnp.expand_dims(x, range(x.ndim, like.ndim)),
            state.cohorts,
            shapes.state.cohorts,
        )
        first = cls(state._replace(cohorts=cohorts), dict.fromkeys(shapes.values, jnp.zeros(())))
        return jax.tree.map(lambda x, like: jnp.full(like.shape, x, like.dtype), first, shapes)

    def through(
        self,
        policy: Terms,
        inputs: Inputs,
        is_today: Array | bool = True,
    ) -> tuple["Progress", State, Flows]:
        """After many periods; with the state before each, and its flows."""
        is_real = (inputs.period.length > 0).at[0].max(is_today)
        step = jax.checkpoint(functools.partial(_advance, policy), prevent_cse=False)

        def recorded(progress: Progress, given: Any) -> tuple[Progress, tuple[State, Flows]]:
            # Outside the checkpoint, the states serve the derivative too and are stored once.
            later, flows = progress.after(policy, *given, step=step)
            return later, (progress.state, flows)

        progress, history = lax.scan(recorded, Progress(*self), (inputs, is_real))
        return progress, *history

    def after(
        self, policy: Terms, inputs: Inputs, is_real: Array, step: Callable[..., Any] | None = None
    ) -> tuple["Progress", Flows]:
        """One period, which unless it `is_real` only fills up a loop."""
        step = step or functools.partial(_advance, policy)
        if own_rules(policy) is None:
            return step(self, inputs)
        # A user's rule need not allow for a period of no length.
        length = jnp.where(is_real, inputs.period.length, 1 / 365)
        later, flows = step(self, inputs._replace(period=inputs.period._replace(length=length)))
        later = jax.tree.map(functools.partial(jnp.where, is_real), later, self)
        return later, jax.tree.map(lambda x: jnp.where(is_real, x, 0), flows)

    def matured(
        self, policy: Terms, paths: Paths, market: Market
    ) -> tuple[dict[str, Array], Flows]:
        """The whole present values, if the term is the last date of `paths`; and the flows then."""
        maturity = events.mature(
            policy, self.state, Maturity(market, paths, policy.life, clear=self.clear)
        )
        return _add(self.values, maturity, paths.discount[-1]), maturity


def _advance(policy: Terms, progress: Progress, inputs: Inputs) -> tuple[Progress, Flows]:
    period, growth, discount, opening_discount, price = inputs
    later, flows = events.advance(policy, progress.state, period, growth, annuity_price=price)
    values = _add(progress.values, flows, discount)
    if flows.opening is not None:
        values = _add(values, flows.opening, opening_discount)  # type: ignore[arg-type]
    return Progress(later, values, progress.clear), flows


def _add(values: dict[str, Array], flows: Flows, discount: Array) -> dict[str, Array]:
    return values | {name: values.get(name, 0) + discount * x for name, x in flows.parts.items()}


def forward_paths(policy: Terms, market: Market) -> Paths:
    """The one scenario in which the index and rates follow today's forwards."""
    times = jnp.asarray(policy.dates)
    index = market.forward(times).at[0].set(market.fixing)
    discount, others = market.curve.discount(times)[:, None], None
    if market.indices is not None:
        spots = market.indices.spots[:, None]
        others = (spots / discount[:, None]).at[0].set(lax.stop_gradient(spots))
    return Paths(times, index[:, None], discount, others=others)


def outcome(policy: Terms, paths: Paths, market: Market, course: Course | None = None) -> Outcome:
    """Present values on each path, with the account and the guarantee to hedge by."""
    result = project(policy, paths, market, course=course)
    return hedged_outcome(policy, paths, result.values, *exposures(policy, result.before))


def exposures(policy: Terms, history: State) -> tuple[Array, Array]:
    """The account and the largest of the main guarantees in force, by date."""
    states = jax.tree.map(by_date, history)
    pairs = zip(policy.riders, states.riders, strict=True)
    bases = [rider.value(own) for rider, own in pairs if is_main(rider, policy.riders)]
    guarantee = functools.reduce(jnp.maximum, bases or [jnp.zeros(())])
    return states.account * states.in_force, guarantee * states.in_force


def hedged_outcome(
    policy: Terms, paths: Paths, values: dict[str, Array], asset: Array, guarantee: Array
) -> Outcome:
    if policy.index_level is not None and policy.fund is None:
        # The first hedge is for the account after its move.
        asset = asset.at[0].multiply(paths.index[0, 0] / policy.index_level.ravel()[0])
    return Outcome(values, asset, guarantee, paths.times[-1])


def by_date(history: Array) -> Array:
    """A history as [dates, paths], or as one column if it is the same on all paths."""
    return history.reshape(len(history), -1)
