"""A policy a month at a time, though its own dates may be further apart or nearer."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.interpreters.partial_eval import dce_jaxpr

from vajax.checks.errors import InputError
from vajax.contracts.annuities import events
from vajax.contracts.annuities.annuity import VariableAnnuity
from vajax.contracts.annuities.flows import State
from vajax.contracts.annuities.growth import from_levels, fund_memory, later_growth
from vajax.contracts.annuities.many import Calendar, with_own_noise
from vajax.contracts.annuities.projection import Inputs, Progress
from vajax.contracts.period import Period
from vajax.contracts.riders.rider import Maturity
from vajax.hedging.buckets import Buckets, Bumped
from vajax.hedging.world import World
from vajax.kernels.tracing import replace
from vajax.models.simulation.paths import Paths
from vajax.numerics.arrays import row
from vajax.numerics.types import PyTree


class Tick(NamedTuple):
    """One month, or none if two of the policy's dates see the same month's market."""

    #: In months: when the policy's period began, and the tick's own ends.
    opened: Array
    start: Array
    end: Array
    period: Period
    is_first_period: Array
    ends_period: Array


def ticks_of(calendar: Calendar, room: int) -> tuple[Tick, Array]:
    """Along a leading axis of `room`, and how many are real."""
    months, numbers = calendar.months, jnp.arange(room)
    totals = jnp.cumsum(jnp.maximum(jnp.diff(months), 1))
    which = jnp.minimum(jnp.searchsorted(totals, numbers, side="right"), calendar.last)
    to_go = jnp.maximum(totals[which] - 1 - numbers, 0)
    ends, period = months[which + 1] - to_go, jax.tree.map(lambda x: x[which], calendar.periods)
    starts = jnp.append(0, ends[:-1])
    return Tick(months[which], starts, ends, period, which == 0, to_go == 0), totals[calendar.last]


class Marks(NamedTuple):
    """The fund's growth since the period began, to a tick's start and to its end."""

    before: Array
    after: Array
    #: At the start: the slopes of its log in each log index, and in each bucket's rates.
    by_index: Array
    by_bucket: Array


class Walker(NamedTuple):
    """A policy in a world. Each `bumps` [buckets, paths] is zero, and is there to differentiate."""

    policy: VariableAnnuity
    world: World
    buckets: Buckets

    @property
    def market(self) -> Any:
        return Bumped(self.world.curves, self.buckets)

    @property
    def no_bumps(self) -> Array:
        return jnp.zeros((len(self.buckets.starts), self.world.moments.index.shape[1]))

    def paths(self, months: Any, bumps: Array) -> Paths:
        """With the bumps on the last of these months."""
        paths = with_own_noise(self.policy.fund_drivers, self.world.paths)
        if isinstance(months, tuple):
            paths = jax.tree.map(lambda x: jnp.stack([row(x, month) for month in months]), paths)
        else:
            paths = paths.at(months)
        is_last = (np.arange(len(months)) == len(months) - 1)[:, None]
        return replace(paths, rate_factors=(*paths.rate_factors, *(is_last * x for x in bumps)))

    def start(self) -> tuple[State, PyTree]:
        """The state today, and its fund's memory."""
        policy, ones = self.policy, jnp.ones_like(self.no_bumps[0])
        like = Period(*[jnp.zeros(())] * 3), ones, ones
        state = Progress.widened(policy, events.start(policy), like).state
        return state, jax.tree.map(lambda x: x * ones, fund_memory(policy))

    def marks(self, tick: Tick, memory: PyTree) -> tuple[Marks, PyTree]:
        def to_start(moves: Array, bumps: Array) -> Array:
            return self._growth(tick, tick.start, False, memory, moves, bumps)[0]

        still = jnp.zeros_like(self.world.moments.levels[0]), self.no_bumps
        before, back = jax.vjp(to_start, *still)
        after, later = self._growth(tick, tick.end, tick.ends_period, memory, *still)
        later = jax.tree.map(lambda new, old: jnp.where(tick.ends_period, new, old), later, memory)
        return Marks(before, after, *back(1 / before)), later

    def _growth(
        self, tick: Tick, month: Array, is_due: Any, memory: PyTree, moves: Array, bumps: Array
    ) -> tuple[Array, PyTree]:
        paths, policy = self.paths((tick.opened, month), bumps), self.policy
        scales = jnp.stack([jnp.ones_like(moves), 1 + moves])
        others, noise = paths.others, paths.fund_noise
        paths = replace(
            paths,
            index=paths.index * scales[:, 0],
            others=None if others is None else others * scales[:, 1:],
            # A period's tracking error is drawn when it ends.
            fund_noise=None if noise is None else noise * is_due,
        )
        paths = jax.tree.map(
            lambda x, y: y if x is y else jnp.where(tick.is_first_period, x, y),
            from_levels(policy.index_level, paths),
            paths,
        )
        periods = jax.tree.map(lambda x: x[None], tick.period)
        growth, memory = later_growth(policy, paths, self.market, periods, memory)
        return growth[0], memory

    def advance(
        self, tick: Tick, state: State, growth: Array, bumps: Array
    ) -> tuple[tuple[State, Array], Array]:
        """The state after the period and its flows' present value; and its opening flows'."""
        policy, paths = self.policy, self.paths((tick.opened, tick.end), bumps)
        periods = jax.tree.map(lambda x: x[None], tick.period)
        inputs = Inputs.of(policy, paths, self.market, periods, growth[None])
        values = dict.fromkeys(policy.part_names, jnp.zeros(()))
        progress, flows = Progress(state, values).after(
            policy, jax.tree.map(lambda x: x[0], inputs), jnp.asarray(True)
        )
        zeros = jnp.zeros_like(growth)
        opening = sum(flows.opening.parts.values(), zeros) if flows.opening else zeros
        return (progress.state, sum(progress.values.values(), zeros)), opening * paths.discount[0]

    def at_term(self, months: Array, state: State, bumps: Array) -> Array:
        """The present value of the flows at maturity."""
        paths = self.paths(months, bumps)

        def paid(levels: tuple[Array, Any]) -> Array:
            seen = replace(paths, index=levels[0], others=levels[1])
            flows = events.mature(self.policy, state, Maturity(self.market, seen, self.policy.life))
            return paths.discount[-1] * sum(flows.parts.values())

        levels = paths.index, paths.others
        if any(dce_jaxpr(jax.make_jaxpr(paid)(levels).jaxpr, True)[1]):
            raise InputError(
                "A rider's at_maturity reads the index, and a book's hedge follows only accounts "
                "and rates: hedge the book without that product."
            )
        return paid(levels)
