"""The first stage of a simulation: one block's noise, run through a market."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vajax.contracts.annuities import stretches
from vajax.contracts.annuities.stretches import Stretches
from vajax.contracts.contract import Contract, Grid, Jumps, Outcome
from vajax.engines.jumping_payoffs import holding_index, holding_others, widens_others
from vajax.kernels.tracing import frozen, plus_slope
from vajax.models.market import Market
from vajax.models.simulation.market_step import Variant, driver_count
from vajax.models.simulation.paths import Paths, Shift
from vajax.models.simulation.simulator import Simulation, State, simulation_at, walk
from vajax.models.simulation.timeline import AllDates, Timeline
from vajax.numerics.arrays import latest_rows
from vajax.numerics.elementary import single
from vajax.numerics.noise import Noise, Stream, halves, mirrored
from vajax.numerics.sobol import Bridge

Carry = TypeVar("Carry")


class SimulationJob(NamedTuple):
    """Everything that blocks share."""

    contract: Contract
    market: Market
    #: With `Stretches`, a block's paths have a leading axis of them.
    grid: Grid | Timeline
    key: Array
    block_size: int
    control_variates: bool
    uncorrelated_control: bool
    #: At the contract's dates, if it is too dear to work out in every block.
    survival: Array | None
    #: With Sobol points, the blocks in each replication.
    replication_blocks: Array | None
    conditional: bool
    #: Whether each two steps share the noise that one step has on a grid twice as coarse.
    splits_noise: bool = False


#: A block's noise for the steps between some times, given how many steps came before.
Source = Callable[[Array | int, Array], list[Noise]]


class Run(NamedTuple):
    """A block's noise run through one market."""

    job: SimulationJob
    source: Source
    variant: Variant
    jumps: Jumps
    simulation: Simulation

    @classmethod
    def of(cls, job: SimulationJob, source: Source) -> "Run":
        run = cls(job, source, Variant(), Jumps(), _simulate(job, source, Variant(), Jumps()))
        jumps = job.contract.jumps(run.simulation.paths)
        if not any(jumps):
            return run
        holds_every_step = bool(jumps.in_index) and job.market.equity.has("observe")
        return run._replace(jumps=jumps).again(hold_index=holds_every_step)

    def again(self, **changes: Any) -> "Run":
        variant = self.variant._replace(**changes)
        simulation = _simulate(self.job, self.source, variant, self.jumps)
        return self._replace(variant=variant, simulation=simulation)

    def outcome(
        self, contract: Contract, market: Market, shift: Shift | None = None
    ) -> tuple[Outcome, Paths]:
        """The second stage, with any `shift` of the index; and paths to hedge on."""
        grid, simulation = self.job.grid, self.simulation
        if isinstance(grid, Stretches):
            return stretches.outcome(contract.annuity, grid, simulation, market, shift)  # type: ignore[attr-defined]
        paths = simulation.paths
        moved = paths if shift is None else shift.of(paths, simulation.own_variance)
        return contract.outcome(moved, market), paths


def _draws_by_period(job: SimulationJob) -> int:
    """One for each further index, and then one for each fund with a tracking error."""
    indices = job.market.indices
    return (0 if indices is None else len(indices.spots)) + job.contract.fund_drivers


def block_source(job: SimulationJob, number: Array) -> Source:
    drivers, grid = driver_count(job.market) + _draws_by_period(job), job.grid
    stream = Stream.of(jax.random.fold_in(job.key, number), drivers, job.block_size)

    def plain(first: Array | int, times: Array) -> list[Noise]:
        return stream.noise(first, len(times) - 1)

    def split(first: Array | int, times: Array) -> list[Noise]:
        key = jax.random.fold_in(jax.random.fold_in(job.key, number), 1)
        spare = Stream.of(key, count := driver_count(job.market), job.block_size)
        whole, rest = (x.noise(first // 2, len(times) // 2) for x in (stream, spare))
        # A period takes one step's draw as its own, which must stay the same on the finer grid.
        by_period = jax.tree.map(lambda x: x.repeat(2, axis=0), whole[count:])
        return [*map(halves, whole, rest), *by_period]

    if job.splits_noise:
        return split
    if job.replication_blocks is None:
        return plain
    bridge = Bridge(len(grid.times) - 1 if isinstance(grid, Grid) else grid.steps)
    replication, position = jnp.divmod(number, job.replication_blocks)
    scramble = jax.random.fold_in(jax.random.fold_in(job.key, replication), 1)
    points = bridge.points(scramble, position * (job.block_size // 2), drivers, job.block_size // 2)

    def less_moves(gaps: Array, _: Any, first: Array | int, times: Array) -> tuple[Array, None]:
        return gaps - bridge.moves(plain(first, times), first), None

    gaps = _along(grid, less_moves, points)[0]
    return lambda first, times: bridge.shifted(plain(first, times), first, gaps)


def _along(
    grid: Grid | Timeline, step: Callable[[Carry, Any, Any, Array], tuple[Carry, Any]], start: Carry
) -> tuple[Carry, Any]:
    """Fold over stretches. `step` is given one's number, the steps before it, and its times."""
    if isinstance(grid, Grid):
        return step(start, 0, 0, grid.times)
    if grid.trips is None:
        return step(start, 0, 0, grid.times(0))

    def one(carry: tuple[Array, Carry], _: None) -> tuple[tuple[Array, Carry], Any]:
        number, state = carry
        state, made = step(state, number, number * grid.length * grid.stride, grid.times(number))
        return (number + 1, state), made

    (_, end), stacked = grid.trips.scan(one, (jnp.asarray(np.int32(0)), start))
    return end, stacked


class _Rows(NamedTuple):
    """The state at some dates, and the `_draws_by_period` for the period up to each."""

    states: State
    normals: list[Array]


class _Carried(NamedTuple):
    state: State
    #: With uneven steps: the rows of all the dates, or for a policy that of the last one so far.
    kept: _Rows | None
    #: The further indices, deflated.
    others: Array | None


def _simulate(job: SimulationJob, source: Source, variant: Variant, jumps: Jumps) -> Simulation:
    market, count, grid = job.market, driver_count(job.market), job.grid
    variant = variant._replace(conditional=job.conditional)
    finished = functools.partial(_finished, market, variant, jumps)

    def stretch(carried: _Carried, number: Any, first: Any, times: Array) -> tuple[_Carried, Any]:
        noise, is_today, own = source(first, times), first == 0, variant
        if isinstance(variant.kick, Array):
            own = variant._replace(kick=variant.kick * is_today)
        given = market, times, noise[:count], grid.stride, own, carried.state, is_today
        end, states = walk(*given, with_start=carried.kept is None)
        rows = _Rows(_needed(grid, states), [draw.normal[:: grid.stride] for draw in noise[count:]])
        dates, kept = times[:: grid.stride], None
        if isinstance(grid, Timeline) and grid.cuts is not None:
            positions = grid.shown(number)
            rows = latest_rows(
                carried.kept, rows, grid.cuts.end(positions) - number * grid.length - 1
            )
            if isinstance(grid, AllDates):
                return _Carried(end, rows, carried.others), None
            dates, kept = grid.dates(positions), jax.tree.map(lambda x: x[-1:], rows)
        made, others = finished(dates, rows, carried.others, is_today)
        return _Carried(end, kept, others), made

    start = _start(job, variant)
    end, made = _along(grid, stretch, start)
    if isinstance(grid, AllDates):
        made = finished(grid.every_date, end.kept, start.others, True)[0]
    elif isinstance(grid, Stretches):
        made = made._replace(score=end.state.score)
    return made._replace(paths=dataclasses.replace(made.paths, survival=job.survival))


def _start(job: SimulationJob, variant: Variant) -> _Carried:
    grid, indices, zeros = job.grid, job.market.indices, jnp.zeros(job.block_size)
    today = State.today(job.market, job.block_size, variant)
    others = None if indices is None else indices.spots[:, None] + zeros
    if isinstance(grid, Grid) or grid.cuts is None:
        return _Carried(today, None, others)
    size = len(grid.every_date) if isinstance(grid, AllDates) else 1
    row = _Rows(_needed(grid, today), [single(zeros)] * _draws_by_period(job))
    return _Carried(
        today, jax.tree.map(lambda x: jnp.broadcast_to(x, (size, *x.shape)), row), others
    )


def _needed(grid: Grid | Timeline, states: State) -> State:
    """Going backward, each series that is carried costs time even if nothing reads it."""
    if not isinstance(grid, Stretches):
        return states
    return states._replace(score=None, own_variance=single(frozen(states.own_variance)))


def _finished(
    market: Market,
    variant: Variant,
    jumps: Jumps,
    dates: Array,
    rows: Any,
    others: Array | None,
    is_today: Array | bool,
) -> tuple[Simulation, Array | None]:
    """The scenarios on these dates; and the further indices, deflated, on the last."""
    made = simulation_at(market, dates, rows.states, variant, is_today)
    if jumps.in_index and not variant.hold_index:
        made = holding_index(made, jumps.in_index)
    normals = [x[1 - len(dates) :] for x in rows.normals]
    count = 0 if others is None else len(others)
    normals, of_funds = normals[:count], normals[count:]
    if of_funds:
        noise = jnp.pad(jnp.stack(of_funds, axis=1), ((1, 0), (0, 0), (0, 0)))
        made = made._replace(paths=dataclasses.replace(made.paths, fund_noise=noise))
    if others is None:
        return made, None
    paths, others = with_others(market, made.paths, normals, others, is_today, jumps)
    made = made._replace(paths=paths)
    if jumps.in_others:
        made = holding_others(market, made, normals, jumps.in_others)
    return made, others


def with_others(
    market: Any,
    paths: Paths,
    normals: list[Array],
    start: Array,
    is_today: Array | bool,
    jumps: Jumps,
) -> tuple[Paths, Array]:
    # From spot, not from the fixing, so that a move in spot leaves the others where they are.
    first = paths.index.at[0].set(jnp.where(is_today, market.spot, paths.index[0]))
    first = first * paths.discount * jnp.exp(market.dividend_yield * paths.times)[:, None]
    indices, shocks = market.indices, [jnp.diff(x, axis=0) for x in paths.rate_shocks]
    bonds = indices.bond_growth(market.rates, shocks, jnp.diff(paths.times))
    shared = indices.shared_growth(first[1:] / first[:-1], bonds)
    deflated = indices.along(shared, paths.times, normals, start, widens_others(market, jumps))
    others = deflated / paths.discount[:, None]
    others = others.at[0].set(jnp.where(is_today, lax.stop_gradient(others[0]), others[0]))
    return dataclasses.replace(paths, others=others), deflated[-1]


def stacked_parts(contract: Contract, outcome: Outcome, paths: Paths) -> Array:
    shape = paths.index.shape[1:]
    return jnp.stack([jnp.broadcast_to(outcome.parts[key], shape) for key in contract.part_names])


def scored(samples: Array, score: Array | None) -> Array:
    """The samples, with sound derivatives."""
    if score is None:
        return samples
    # The baseline is the mean of the other pairs, which this pair's score cannot know.
    others = samples.sum(axis=-1, keepdims=True) - samples - mirrored(samples)
    return plus_slope(samples, samples - others / (samples.shape[-1] - 2), score)
