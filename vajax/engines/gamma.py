"""A simulation's gamma, which differentiating twice along the path would get wrong.

A pathwise gamma misses every kink. But given the paths of volatility and rates, the index's own
noise is normal, and moving spot is the same as shifting it. So the pathwise delta is differentiated
through that normal's density: by the difference of two paths, one each side of its mean, with all
other noise held (Giles's, 2009, vibrato estimator, in the weak form of Pflug, 1996).

The wider the normal, the quieter the result, so it takes in the noise up to the first kink that
matters. A policy's earlier flows feel only part of that shift. Every other path adds the rest.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from vajax.contracts.annuities.annuity import Policy
from vajax.contracts.annuities.stretches import Stretches
from vajax.contracts.contract import Contract, Grid
from vajax.contracts.period import date_tolerance
from vajax.engines.block_runs import Run, stacked_parts
from vajax.engines.jumping_payoffs import widens_others
from vajax.kernels.tracing import replace
from vajax.models.indices import LEAST_RESIDUAL
from vajax.models.simulation.market_step import MarketConstants, Move, driver_count, move
from vajax.models.simulation.paths import Shift
from vajax.models.simulation.simulator import State
from vajax.numerics.arrays import latest_rows
from vajax.numerics.elementary import floored, root
from vajax.numerics.noise import Noise

# Where the index has no noise of its own (rho = ±1, say), gamma is smoothed over this log move.
_LEAST_WIDTH = 1e-3
#: A shift over more variance than this makes a policy's early flows noisy.
_MOST_VARIANCE = 0.3
#: No shift is over more variance than this.
_WIDEST = 2.0
_UNUSED_STEP = 2**30
_SIDES = np.array([[1.0], [-1.0]])


class _Own(NamedTuple):
    """The index's own noise over some time from today."""

    variance: Array
    noise: Array

    @property
    def width(self) -> Array:
        return jnp.sqrt(floored(self.variance, _LEAST_WIDTH**2))

    @property
    def log_return(self) -> Array:
        return self.noise - self.variance / 2


def block_gamma(run: Run, contract: Contract) -> Array:
    """The mean over a block's paths."""
    market = run.job.market
    if run.job.conditional:
        return _conditional_gamma(run, contract) / market.spot**2
    spare = _spare_noise(run)
    if market.indices is not None and contract.reads_other_indices(run.simulation.paths):
        samples = _beside_other_indices(run, contract)
    elif run.jumps.in_index:
        samples = _of_a_jump(run, contract, spare[0].normal)
    else:
        estimator = _of_local_volatility if market.equity.has("observe") else _of_kinks
        samples = estimator(run, contract, jnp.sqrt(-2 * jnp.log(spare[0].uniform.astype(float))))
    return samples.mean() / market.spot**2


def _spare_noise(run: Run) -> list[Noise]:
    return [jax.tree.map(lambda x: x[0], x) for x in run.source(_UNUSED_STEP, jnp.zeros(2))]


def _of_kinks(run: Run, contract: Contract, rayleigh: Array) -> Array:
    first, whole = _own_noise(run, _horizon(run, contract))
    span, (first, whole) = whole.variance, _thinned(run, first, whole)
    # Under the index's own measure, so that a payoff linear in it adds no noise.
    logs = whole.width**2 / 2 + _SIDES * whole.width * rayleigh
    moves, weights = logs - whole.log_return, jnp.exp(-logs) / whole.width
    shift = Shift(moves)
    if isinstance(contract, Policy):
        later = whole.variance - first.variance
        is_spread = later > 1e-5 * floored(whole.variance, _LEAST_WIDTH**2)
        later = jnp.where(is_spread, later, 1)
        width = first.width * jnp.sqrt(floored(whole.variance, _LEAST_WIDTH**2) / later)
        drawn = (first.noise * whole.variance - whole.noise * first.variance) / later
        adds_rest = is_spread & (np.arange(len(rayleigh)) % 2 == 1)
        bend = jnp.where(adds_rest, _SIDES * width * rayleigh - drawn, -moves * is_spread)
        shift = Shift(jnp.where(adds_rest, 0, moves), bend, jnp.where(is_spread, span, 1))
        weights = (1 + is_spread) * jnp.where(adds_rest, 1 / width, weights)
    up, down = weights * _deltas(run, contract, shift)
    return (up - down) / math.sqrt(2 * math.pi)


def _thinned(run: Run, first: _Own, whole: _Own) -> tuple[_Own, _Own]:
    """On a path of so much variance that a shift would overflow, the same share of each step's."""
    share = _WIDEST / floored(whole.variance, _WIDEST)
    normals = run.source(_UNUSED_STEP + 2, jnp.zeros(3))[0].normal
    early = root(first.variance) * normals[0]
    apart = early, early + root(whole.variance - first.variance) * normals[1]
    one, other = (
        _Own(share * own.variance, share * own.noise + jnp.sqrt(share * (1 - share)) * noise)
        for own, noise in zip((first, whole), apart, strict=True)
    )
    return one, other


def _of_local_volatility(run: Run, contract: Contract, rayleigh: Array) -> Array:
    """Spot also changes the first step's law. Half of its variance is set apart, and does not."""
    drawn, normal = _first_step(run, jnp.zeros(()))
    width = _Own(drawn.own_variance / 2, normal).width

    def without_that(log_move: Array) -> Array:
        step = _first_step(run, log_move)[0]
        rest = root(step.own_variance - drawn.own_variance / 2)
        return log_move + step.log_return + (rest - step.own_size) * normal

    # A table is straight between its nodes, so its curvature shows only over the step's reach.
    reach = 2 * width.min()
    moved, slopes = jax.vmap(_with_slope(without_that))(reach * np.array([-1, 0, 1]))
    centre, slope, curvature = moved[1], slopes[1], (slopes[2] - slopes[0]) / (2 * reach)
    logs = width**2 / 2 + _SIDES * width * rayleigh
    deltas = _deltas(run, contract, Shift(centre + width**2 / 2 + logs - drawn.log_return))
    up, down = deltas * jnp.exp(-logs)
    through_delta = (curvature - slope + slope**2) * (up + down) / 2
    return slope**2 * (up - down) / (width * math.sqrt(2 * math.pi)) + through_delta


def _first_step(run: Run, log_move: Array) -> tuple[Move, Array]:
    """From a moved spot; and its own normal."""
    market, grid = run.job.market, run.job.grid
    times = (grid.times if isinstance(grid, Grid) else grid.times(0))[:2]
    noise = run.source(0, times)[: driver_count(market)]
    draws, constants = jax.tree.map(lambda x: x[0], (noise, MarketConstants.of(market, times)))
    start = State.today(replace(market, spot=market.spot * jnp.exp(log_move)), run.job.block_size)
    return move(market, run.variant, draws, start[:2], constants), draws[0].normal


def _of_a_jump(run: Run, contract: Contract, normal: Array) -> Array:
    """The pathwise delta misses the jump too, so both derivatives fall on the density."""
    own = _own_noise(run, _horizon(run, contract))[1]
    logs = own.width * normal * np.array([[1], [0], [-1]]) - own.width**2 / 2
    up, level, down = _totals(run, contract, logs - own.log_return)
    in_log = (up - 2 * level + down) * (normal**2 - 1) / own.width - (up - down) * normal
    return in_log / (2 * own.width)


def _beside_other_indices(run: Run, contract: Contract) -> Array:
    pair = MirrorPair.of(run)
    if not run.jumps.in_index:
        return (pair.delta_weights * _deltas(run, contract, Shift(pair.moves[:2]))).sum(axis=0)
    totals = _totals(run, contract, pair.moves)
    return (pair.value_weights * (totals[:2] - totals[2])).sum(axis=0)


class MirrorPair(NamedTuple):
    """Each path, and its mirror image in the first period's own noise.

    Any other indices must stay still, so the density is that of this noise given theirs. It is
    nearly normal, and each of the two has its true share.
    """

    #: Of the log index: none, to the image, and to the centre between them.
    moves: Array
    #: Gamma times spot squared is the pair's weighted sum of deltas in the log index, or of values.
    delta_weights: Array
    value_weights: Array

    @classmethod
    def of(cls, run: Run) -> "MirrorPair":
        own, spare = _own_noise(run, None)[0], _spare_noise(run)
        drawn = own.noise + jnp.sqrt(floored(_LEAST_WIDTH**2 - own.variance, 0)) * spare[0].normal
        of_others = None if run.job.market.indices is None else _others_normals(run, spare)

        def normals(noise: Array) -> Array:
            rest = [] if of_others is None else [of_others(noise - drawn)]
            return jnp.vstack([noise / own.width, *rest])

        def log_density(noise: Array) -> Array:
            return -(normals(noise) ** 2).sum(axis=0) / 2

        at_zero, slopes = _with_slope(normals)(jnp.zeros_like(drawn))
        centre = -(at_zero * slopes).sum(axis=0) / (slopes**2).sum(axis=0)
        pair = jnp.stack([drawn, 2 * centre - drawn])
        (logs, scores), (_, curvatures) = jax.vmap(_with_slope(_with_slope(log_density)))(pair)
        shares, moves = jax.nn.softmax(logs, axis=0), jnp.vstack([pair, centre]) - drawn
        return cls(moves, -shares * (scores + 1), shares * (curvatures + scores**2 + scores))


def _others_normals(run: Run, spare: list[Noise]) -> Callable[[Array], Array]:
    """Those that would keep the other indices where they are, after a move of the log index."""
    market: Any = run.job.market
    paths: Any = run.simulation.paths
    ends = paths.times, paths.discount, paths.index, paths.others, *paths.rate_shocks
    years, discount, index, others, *shocks = (x[0] for x in _at(run, _first_date(run)[None], ends))
    bonds = market.indices.bond_growth(market.rates, shocks, years)
    growth = index * discount * jnp.exp(market.dividend_yield * years) / market.spot
    loadings, size = market.indices.residual_loadings(), jnp.sqrt(floored(years, 1e-9))
    # Noise in the loadings' least width, unless the others were drawn with it.
    blur = LEAST_RESIDUAL * size * jnp.stack([x.normal for x in spare[-len(others) :]])
    seen = jnp.log(others * discount / market.indices.spots[:, None])
    seen = seen if widens_others(market, run.jumps) else seen + blur
    seen = seen + ((size * loadings) ** 2).sum(axis=1, keepdims=True) / 2

    def normals(move: Array) -> Array:
        shared = jnp.log(market.indices.shared_growth(growth * jnp.exp(move), bonds))
        return solve_triangular(size * loadings, seen - shared, lower=True)

    return normals


def _with_slope(function: Any) -> Any:
    """Of a function that works path by path."""
    return lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))


def _total(run: Run, contract: Contract, shift: Shift) -> Array:
    if run.job.market.equity.has("observe"):
        others = run.simulation.paths.others
        run = run.again(kick=shift.move)
        paths = replace(run.simulation.paths, others=others)
        run, moved = run._replace(simulation=run.simulation._replace(paths=paths)), None
    else:
        moved = shift
    return stacked_parts(contract, *run.outcome(contract, run.job.market, moved)).sum(axis=0)


def _totals(run: Run, contract: Contract, moves: Array) -> Array:
    return _for_each(run, lambda shift: _total(run, contract, shift), Shift(moves))


def _deltas(run: Run, contract: Contract, shifts: Shift) -> Array:
    """In the log index, on each path after each shift."""

    def delta(shift: Shift) -> Array:
        return _with_slope(lambda x: _total(run, contract, shift._replace(move=x)))(shift.move)[1]

    return _for_each(run, delta, shifts)


def _for_each(run: Run, function: Any, shifts: Shift) -> Array:
    def one(move: Array, bend: Array | None) -> Array:
        return function(shifts._replace(move=move, bend=bend))

    if run.job.market.equity.has("observe") and isinstance(run.job.grid, Stretches):
        # Stacked stretches cannot be batched.
        return jnp.stack([one(move, None) for move in shifts.move])
    return jax.vmap(one)(shifts.move, shifts.bend)


def _horizon(run: Run, contract: Contract) -> Array:
    equity, years = run.job.market.equity, contract.years_to_kink(run.simulation.paths)
    if not isinstance(contract, Policy):
        return jnp.asarray(years)
    start, years = jnp.zeros(()), jnp.maximum(years, 1e-6)
    variance = equity.expected_variance(equity.initial_state(), start, years)
    own = variance * (1 - equity.vol_correlation_over(start, years) ** 2)
    return years * _MOST_VARIANCE / floored(own, _MOST_VARIANCE)


def _own_noise(run: Run, horizon: Array | None) -> tuple[_Own, _Own]:
    """Up to the first date, and to the last one by the `horizon`.

    Where the volatility depends on the index, only the first step's noise is normal.
    """
    simulation = run.simulation
    if run.job.market.equity.has("observe"):
        step, normal = _first_step(run, jnp.zeros(()))
        first = _Own(step.own_variance, step.own_size * normal)
        return first, first
    date = _first_date(run)
    times = jnp.stack([date, date if horizon is None else jnp.maximum(horizon, date)])
    variances, noises = _at(run, times, (simulation.own_variance, simulation.own_noise))
    variances, noises = variances.astype(float), noises.astype(float)
    return _Own(variances[0], noises[0]), _Own(variances[1], noises[1])


def _first_date(run: Run) -> Array:
    grid = run.job.grid
    return grid.dates(1) if isinstance(grid, Stretches) else run.simulation.paths.times[1]


def _at(run: Run, times: Array, series: tuple[Array, ...]) -> tuple[Array, ...]:
    """The rows for the last dates by some times."""

    def latest(old: Any, given: tuple[Array, Any]) -> tuple[Any, None]:
        rows = (given[0] <= times[:, None] + date_tolerance()).sum(axis=1) - 1
        return latest_rows(old, given[1], rows), None

    grid, given = run.job.grid, (run.simulation.paths.times, series)
    if not isinstance(grid, Stretches):
        return latest(jax.tree.map(lambda x: x[:1], series), given)[0]
    zeros = jax.tree.map(lambda x: jnp.zeros((len(times), *x.shape[2:]), x.dtype), series)
    return grid.trips.scan(latest, zeros, given)[0]


def _conditional_gamma(run: Run, contract: Contract) -> Array:
    """Black's formula has no kink, so here the second derivative along the path is right."""
    paths: Any = run.simulation.paths
    paths = replace(paths, undrawn_variance=floored(paths.undrawn_variance, _LEAST_WIDTH**2))
    smooth = run._replace(simulation=run.simulation._replace(paths=paths))
    total = _with_slope(_with_slope(lambda x: _total(smooth, contract, Shift(x)).mean()))
    (_, slope), (_, curvature) = total(jnp.zeros(()))
    return curvature - slope
