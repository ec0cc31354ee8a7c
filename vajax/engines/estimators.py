"""What one block of paths contributes to a price and to its Greeks."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from vajax.contracts.contract import Contract, Grid, Outcome
from vajax.engines.controls import hedge_gains
from vajax.engines.results import Greeks
from vajax.models.market import Market
from vajax.models.market_step import Variant, driver_count
from vajax.models.paths import Paths
from vajax.models.simulation import Simulation, simulate
from vajax.numerics.elementary import floored
from vajax.numerics.moments import Moments
from vajax.numerics.noise import Noise, antithetic_noise, mirrored, pair_means
from vajax.numerics.sobol import bridged
from vajax.numerics.tracing import plus_slope, replace

# Where the index has no noise of its own (rho = ±1, say), gamma is smoothed over this log move.
_LEAST_GAMMA_WIDTH = 1e-3


class Job(NamedTuple):
    """Everything that blocks share."""

    contract: Contract
    market: Market
    grid: Grid
    key: Array
    block_size: int
    control_variates: bool
    uncorrelated_control: bool
    #: At the contract's dates, if it is too dear to work out in every block.
    survival: Array | None
    #: With Sobol points, the blocks in each replication.
    replication_blocks: Any
    conditional: bool


class _Run(NamedTuple):
    """A block's noise run through one market."""

    job: Job
    noise: list[Noise]
    variant: Variant
    simulation: Simulation

    @classmethod
    def of(cls, job: Job, noise: list[Noise]) -> "_Run":
        run = cls(job, noise, Variant(), _simulate(job, noise, Variant()))
        if not job.contract.jumps_with_index(run.simulation.paths):
            return run
        held = run._replace(variant=Variant(hold_index=True))
        return held._replace(simulation=held.again())

    def again(self, **changes: Any) -> Simulation:
        return _simulate(self.job, self.noise, self.variant._replace(**changes))


def _simulate(job: Job, noise: list[Noise], variant: Variant) -> Simulation:
    market, count = job.market, driver_count(job.market)
    simulation = simulate(
        market,
        job.grid.times,
        noise[:count],
        job.grid.stride,
        variant._replace(conditional=job.conditional),
    )
    paths = dataclasses.replace(simulation.paths, survival=job.survival)
    if market.indices is not None:
        # From spot, not from the fixing, so that a move in spot leaves the others where they are.
        first = paths.index.at[0].set(market.spot) * paths.discount
        first = first * jnp.exp(market.dividend_yield * paths.times)[:, None]
        normals = [draw.normal[:: job.grid.stride] for draw in noise[count:]]
        paths = market.indices.along(paths, first, normals)
    return simulation._replace(paths=paths)


def block_simulation(job: Job, number: Array) -> Simulation:
    """A block's scenarios, whatever the contract."""
    return _simulate(job, _noise(job, number), Variant())


def price_block(job: Job, number: Array) -> tuple[Moments]:
    """Moments over the block's antithetic pairs: the parts, then the controls."""
    run = _Run.of(job, _noise(job, number))
    return (_each(job, lambda contract: _moments(run, contract)),)


def greeks_block(arguments: tuple[Job, Array], number: Array) -> tuple[Moments, Moments]:
    """As `price_block`, then the flattened Greeks of the variables summed with given weights."""
    job, weights = arguments
    noise = _noise(job, number)

    def one(contract: Contract, weights: Array) -> tuple[Moments, Moments]:
        @eqx.filter_value_and_grad(has_aux=True)
        def estimate(market: Market) -> tuple[Array, tuple[Moments, Simulation]]:
            run = _Run.of(job._replace(market=market), noise)
            moments = _moments(run, contract)
            return moments.mean @ weights, (moments, run.simulation)

        (value, (moments, simulation)), gradient = estimate(job.market)
        variant = Variant(hold_index=contract.jumps_with_index(simulation.paths))
        gamma = _gamma(_Run(job, noise, variant, simulation), contract)
        greeks = Greeks.of(value, gamma, gradient, job.market, "")
        return moments, Moments.of_one(ravel_pytree(greeks)[0])

    return _each(job, one, weights)


def variable_count(job: Job) -> int:
    """The number of parts and controls."""
    return _shape_of_means(job).shape[-1]


@eqx.filter_jit
def _shape_of_means(job: Job) -> Array:
    # Under jit only to trace once for each kind of job.
    return jnp.zeros(eqx.filter_eval_shape(price_block, job, jnp.int32(0))[0].mean.shape)


def _each(job: Job, function: Callable[..., Any], *arrays: Array) -> Any:
    """`function` of the contract, or of each in an array of them."""
    if not job.contract.shape:
        return function(job.contract, *arrays)
    results = lax.map(lambda row: function(*row), (job.contract.flattened(), *arrays))
    return jax.tree.map(
        lambda node: node._replace(count=node.count[0]) if isinstance(node, Moments) else node,
        results,
        is_leaf=lambda node: isinstance(node, Moments),
    )


def _noise(job: Job, number: Array) -> list[Noise]:
    key = jax.random.fold_in(job.key, number)
    others = 0 if job.market.indices is None else len(job.market.indices.spots)
    drivers = driver_count(job.market) + others
    noise = antithetic_noise(key, len(job.grid.times) - 1, drivers, job.block_size)
    if job.replication_blocks is None:
        return noise
    replication, position = jnp.divmod(number, job.replication_blocks)
    scramble = jax.random.fold_in(jax.random.fold_in(job.key, replication), 1)
    return bridged(noise, scramble, position * (job.block_size // 2))


def _stacked(contract: Contract, outcome: Outcome, paths: Paths) -> Array:
    shape = paths.index.shape[1:]
    return jnp.stack([jnp.broadcast_to(outcome.parts[key], shape) for key in contract.part_names])


def _moments(run: _Run, contract: Contract) -> Moments:
    market, paths = run.job.market, run.simulation.paths
    outcome = contract.outcome(paths, market)
    samples = [_stacked(contract, outcome, paths)]
    if run.job.control_variates:
        samples.append(hedge_gains(outcome, paths, market))
    if run.job.uncorrelated_control:
        paths, market = run.again(uncorrelated=True).paths, replace(market, correlation=None)
        outcome = contract.outcome(paths, market)
        if run.job.control_variates:
            samples.append(hedge_gains(outcome, paths, market))
        samples.append(_stacked(contract, outcome, paths).sum(axis=0))
    return Moments.of(pair_means(_scored(jnp.vstack(samples), run.simulation.score)))


def _total(contract: Contract, paths: Paths, market: Market, level: Any) -> Array:
    """On each path, with the index multiplied by `level` after today."""
    outcome = contract.outcome_after_move(paths, market, level)
    return _stacked(contract, outcome, paths).sum(axis=0)


def block_paths(job: Job, number: Array) -> tuple[Paths, Callable[[Array], Array]]:
    """A block's scenarios, and a function that gives samples from them sound derivatives."""
    simulation = _Run.of(job, _noise(job, number)).simulation
    return simulation.paths, lambda samples: _scored(samples, simulation.score)


def _scored(samples: Array, score: Array | None) -> Array:
    if score is None:
        return samples
    # The baseline is the mean of the other pairs, which this pair's score cannot know.
    others = samples.sum(axis=-1, keepdims=True) - samples - mirrored(samples)
    return plus_slope(samples, samples - others / (samples.shape[-1] - 2), score)


def _gamma(run: _Run, contract: Contract) -> Array:
    """The likelihood-ratio derivative of the pathwise delta.

    A pathwise gamma misses every kink. But moving spot is the same as shifting the first step's
    normal, whose density is smooth. Each path is run with that normal and with its negative, all
    later noise held, which is Giles's (2009) vibrato estimator in antithetic form.
    """
    market, simulation = run.job.market, run.simulation
    if run.job.conditional:
        return _conditional_gamma(contract, simulation.paths, market)
    size, normal = simulation.first_size, simulation.first_normal
    width = jnp.maximum(size, _LEAST_GAMMA_WIDTH)
    # Rescaled by this, the first step's own noise is replaced by its mean.
    noiseless = jnp.exp(size**2 / 2 - size * normal)

    def total(level: Array) -> Array:
        if market.equity.has("observe"):
            return _total(contract, run.again(kick=jnp.log(noiseless * level)).paths, market, 1.0)
        return _total(contract, simulation.paths, market, noiseless * level)

    def delta(shift: Array) -> Array:
        # Under the index's own measure, so that a payoff linear in it adds no noise.
        level = jnp.exp(width**2 / 2 + shift)
        return jax.jvp(total, (level,), (jnp.ones_like(level),))[1]

    if run.variant.hold_index:
        # The pathwise delta misses the jump too, so both derivatives fall on the density.
        shifts = width * normal * jnp.array([[1], [0], [-1]]) - width**2 / 2
        up, level, down = lax.map(lambda shift: total(jnp.exp(shift)), shifts)
        in_log = (up - 2 * level + down) * (normal**2 - 1) / width - (up - down) * normal
        return jnp.mean(in_log / (2 * width)) / market.spot**2
    up, down = jax.vmap(delta)(jnp.stack([width * normal, -width * normal]))
    return jnp.mean((up - down) * normal / (2 * width)) / market.spot**2


def _conditional_gamma(contract: Contract, paths: Any, market: Market) -> Array:
    """Black's formula has no kink, so here the second derivative along the path is right."""
    smooth = replace(paths, undrawn_variance=floored(paths.undrawn_variance, _LEAST_GAMMA_WIDTH**2))

    def slope(level: Array) -> Array:
        return jax.jvp(lambda x: _total(contract, smooth, market, x), (level,), (one,))[1]

    one = jnp.ones(())
    return jax.jvp(slope, (one,), (one,))[1].mean() / market.spot**2
