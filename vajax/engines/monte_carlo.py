"""The Monte Carlo engine: blocks of antithetic paths, with hedges as control variates."""

import functools
import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from vajax.checks.arguments import (
    CHOSEN_STEPS,
    as_count,
    as_static_float,
    is_unstated,
    require_count,
    require_type,
)
from vajax.checks.fields import Converted, validity
from vajax.checks.keys import checked_key
from vajax.checks.ranges import Range
from vajax.checks.refusals import Refusal, once_differentiable
from vajax.checks.rules import require_static
from vajax.contracts.annuities.annuity import AnyTermAnnuity
from vajax.contracts.annuities.stretches import Stretches, runs_in_stretches
from vajax.contracts.contract import Contract, Grid
from vajax.contracts.options.european import European
from vajax.engines.block_runs import SimulationJob
from vajax.engines.controls import MOST_CONTROLS, regression_weights
from vajax.engines.engine import Engine
from vajax.engines.estimators import greeks_block, price_block
from vajax.engines.fourier import Fourier
from vajax.engines.results import GREEK_UNITS, Greeks, Valuation
from vajax.kernels.blocks.summing import sum_blocks
from vajax.kernels.blocks.work import Span, Work
from vajax.kernels.compiling import jit, tuned_for_small_arrays
from vajax.kernels.subclasses import overrides, own_rules
from vajax.kernels.tracing import frozen, replace
from vajax.models.market import Market
from vajax.models.simulation.timeline import AllDates, Timeline
from vajax.numerics.moments import Moments
from vajax.numerics.sobol import BITS
from vajax.numerics.types import Seed

MOST_STEPS_PER_YEAR = 10_000
_TOLERANCE = Range(0, math.inf, "an error in the contract's money", above_lower=True)
_LARGEST_BLOCK = 1024
_MOST_BLOCK_CELLS = 2**21
# A Greek's standard error comes from the scatter of block means, so there must be enough blocks.
_WANTED_BLOCKS = 64
_REPLICATIONS, _LEAST_REPLICATION = 16, 512
_ROUGH_FROM, _LEAST_ROUGH = 50_000, 4096
_PILOT_START = 2**30
#: Spans, and a block's paths and steps.
Blocks = tuple[tuple[Span, ...], int, int]
_SECOND_DERIVATIVE = (
    "A second derivative through MonteCarlo, or a derivative of one of its Greeks, would miss the "
    "payoff's kinks: use greeks(...).gamma, use Fourier() if it can value the contract, or take "
    "differences of `greeks` with one key."
)
_ERRORS = ("stderr", "parts_stderr", "expected_stderr", "present_stderr")
_ERROR_SLOPE = (
    "A standard error has no derivative here. To report one from a function that is "
    "differentiated, read it from jax.lax.stop_gradient(result)."
)


class MonteCarlo(Engine):
    """Simulates any contract in any market, with a standard error on every figure.

    `paths` counts both members of an antithetic pair and is rounded up to whole blocks, of 1,024
    at most. `key` is a JAX key or a seed: the same one gives the same result on any cores.

    Steps are monthly at the longest, and shorter near today and where the model is harsh. Give
    `steps_per_year` for even steps no longer than 1/`steps_per_year` or a policy's own periods.

    `control_variates` are the gains of simple hedges. `uncorrelated_control` adds van Haastrecht's
    (2011): the same contract with rates independent of equity, which `Fourier()` must price.

    `sobol` draws scrambled Sobol points through a Brownian bridge, in 16 to 32 independent
    replications whose scatter gives the standard errors. `conditional`, for puts and calls,
    integrates the index's own noise by Black's formula, given the paths of volatility and rates.

    With a `tolerance`, in money, steps are refined and paths added until the value's standard error
    and step bias come to about that together. `paths` and `steps_per_year` are then the least.
    """

    paths: int = eqx.field(static=True, converter=as_count, default=100_000)
    steps_per_year: int = eqx.field(static=True, converter=as_count, default=CHOSEN_STEPS)
    key: Converted[Array, Seed] = eqx.field(
        converter=functools.partial(checked_key, "MonteCarlo.key"), default=0
    )
    control_variates: bool = eqx.field(static=True, default=True, kw_only=True)
    uncorrelated_control: bool = eqx.field(static=True, default=False, kw_only=True)
    sobol: bool = eqx.field(static=True, default=False, kw_only=True)
    conditional: bool = eqx.field(static=True, default=False, kw_only=True)
    tolerance: float | None = eqx.field(
        static=True, converter=as_static_float, default=None, kw_only=True
    )
    _chooses_steps: bool = eqx.field(static=True, init=False, repr=False)

    name: ClassVar[str] = "monte-carlo"
    failure: ClassVar[str] = (
        "a payoff is not finite on some path, or a step holds too many jumps, or there are none "
        "to differentiate. Check the inputs' units, or give more steps_per_year"
    )

    def __post_init__(self) -> None:
        # The default equals 12, so without this `jit` would take one engine for the other.
        self._chooses_steps = is_unstated(self.steps_per_year)

    def check_structure(self) -> None:
        require_count("MonteCarlo.paths", self.paths, 2, 10**10)
        require_count("MonteCarlo.steps_per_year", self.steps_per_year, 1, MOST_STEPS_PER_YEAR)
        if self.tolerance is not None:
            require_static("MonteCarlo.tolerance", self.tolerance, _TOLERANCE)
        require_type("MonteCarlo.control_variates", self.control_variates, bool, "False")
        for name in ("uncorrelated_control", "sobol", "conditional"):
            require_type(f"MonteCarlo.{name}", getattr(self, name), bool, "True")
        if self.sobol:
            require_count(
                "MonteCarlo.paths, with sobol,", self.paths, 2, _REPLICATIONS * 2 ** (BITS + 1)
            )

    def refusal(self, contract: Contract, market: Market) -> str | None:
        if not market.equity.has("step"):
            return f"{type(market.equity).__name__} has no simulation step"
        if self.control_variates and (reason := _unhedgeable(market)) is not None:
            return f"{reason}, so hedges need not gain nothing: give control_variates=False"
        if self.uncorrelated_control:
            if not market.is_correlated or market.foreign is not None:
                return "uncorrelated_control needs `rates`, a `correlation` and no `foreign` curve"
            if (reason := Fourier().refusal(contract, _uncorrelated(market))) is not None:
                return f"uncorrelated_control needs an exact price, but {reason}"
        if self.conditional:
            if not isinstance(contract, European) or market.equity.has("observe"):
                return "conditional is for puts and calls, in a model that is not local volatility"
            if (reason := own_rules(contract)) is not None:
                return f"conditional is for plain puts and calls, and {reason}"
            if self.uncorrelated_control or market.indices is not None:
                return "conditional does not go with uncorrelated_control or further indices"
        return contract.why_not_simulated()

    def price(self, contract: Contract, market: Market) -> Valuation:
        job, main, pilot = self.plan(contract, market)
        # The pilot is a sum of its own, so that a gradient under `jit` need not run the other.
        (trial,) = sum_blocks(Work(price_block, *pilot), frozen(job))
        (sample,) = (trial,) if main == pilot else sum_blocks(Work(price_block, *main), job)
        exact = None
        if self.uncorrelated_control:
            exact = Fourier().price(contract, _uncorrelated(job.market)).value
        return _price(job.contract, job.market, sample, trial, exact)

    def greeks(self, contract: Contract, market: Market) -> Greeks:
        job, main, pilot = self.plan(contract, market)
        # The pilot goes through the Greeks' kernel too: that costs less than compiling another.
        elements = (math.prod(contract.shape),) if contract.shape else ()
        unknown = np.zeros((*elements, len(contract.part_names) + MOST_CONTROLS))
        trial, _ = sum_blocks(Work(greeks_block, *pilot), (frozen(job), unknown))
        weights, total = _weights(trial, len(contract.part_names), unknown)
        sample, blocks = sum_blocks(Work(greeks_block, *main), (job, total))
        if not self.uncorrelated_control:
            return _greeks(job.contract, job.market, sample, weights, None, blocks)
        exact = Fourier().greeks(contract, _uncorrelated(job.market))
        greeks = _greeks(job.contract, job.market, sample, weights, exact.value, blocks)
        return _with_control(greeks, exact, -weights.sum(axis=-2)[..., -1].reshape(contract.shape))

    def without_derivative(self, contract: Contract, market: Market) -> dict[str, Refusal]:
        inputs = contract, market
        errors = dict.fromkeys(_ERRORS, Refusal(_ERROR_SLOPE, inputs))
        return errors | dict.fromkeys(
            (*GREEK_UNITS, "gradient"), Refusal(_SECOND_DERIVATIVE, inputs)
        )

    def rough(self) -> "MonteCarlo | None":
        if self.sobol or self.paths < _ROUGH_FROM:
            return None
        return _Rough(**{name: x for name, x in vars(self).items() if name[0] != "_"})

    def plan(
        self, contract: Contract, market: Market, is_whole: bool = False
    ) -> tuple[SimulationJob, Blocks, Blocks]:
        """What all blocks share; those of each replication; and those of the controls' pilot.

        A policy runs in stretches, unless its paths are wanted whole.
        """
        contract, market = once_differentiable((contract, market), _SECOND_DERIVATIVE)
        life: Any = getattr(contract, "life", None)
        survival = None
        is_random = life is not None and life.mortality.is_random
        fineness = (
            market.equity.fineness() if self._chooses_steps and contract.follows_index else None
        )
        grid: Grid | Timeline
        if is_whole or not runs_in_stretches(contract):
            grid = (
                contract.grid(self.steps_per_year) if fineness is None else contract.coarsest_grid()
            )
            steps = least_steps = len(grid.times)
            survival = _survival(life, grid) if is_random else None
            if fineness is not None:
                grid = AllDates.of(grid.dates, grid.stride, fineness)
                steps = grid.most_steps
        else:
            policy = contract.annuity  # type: ignore[attr-defined]
            contract = AnyTermAnnuity.of(policy)
            grid = Stretches.of(policy, self.steps_per_year, fineness)
            # Blocks must not depend on the steps chosen, which `jit` may hide.
            steps, least_steps = (
                grid.most_steps,
                Stretches.of(policy, self.steps_per_year).most_steps,
            )
            grid = grid.with_survival(life) if is_random else grid
        most = self._replication_size if self.sobol else self.paths / _WANTED_BLOCKS
        most = min(most, _LARGEST_BLOCK, _MOST_BLOCK_CELLS / least_steps)
        size = 2 ** int(math.log2(max(8, most)))
        job = SimulationJob(
            contract,
            market,
            grid,
            self.key,
            size,
            self.control_variates,
            self.uncorrelated_control,
            survival,
            np.int32(self._replication_size // size) if self.sobol else None,  # type: ignore[arg-type]
            self.conditional,
        )
        has_controls = self.control_variates or self.uncorrelated_control
        pilot_paths = np.clip(self.paths // 32, 2048, 16384) if has_controls else 1
        pilot = Span(_PILOT_START, math.ceil(pilot_paths / size))
        return job, (self._spans(size), size, steps), ((pilot,), size, steps)

    @property
    def _replication_size(self) -> int:
        """Sobol points are balanced in powers of two."""
        return 2 ** int(math.log2(max(self.paths / _REPLICATIONS, _LEAST_REPLICATION)))

    def _spans(self, block_size: int) -> tuple[Span, ...]:
        if not self.sobol:
            return (Span(0, max(8, math.ceil(self.paths / block_size))),)
        each = self._replication_size // block_size
        count = max(_REPLICATIONS, math.ceil(self.paths / self._replication_size))
        return tuple(Span(i * each, each) for i in range(count))


class _Rough(MonteCarlo):
    """The first few of the same blocks, as their own pilot. It has a slight bias, and no slopes."""

    def plan(
        self, contract: Contract, market: Market, is_whole: bool = False
    ) -> tuple[SimulationJob, Blocks, Blocks]:
        job, ((span,), size, steps), _ = super().plan(contract, market, is_whole)
        blocks = (Span(0, max(span.size // 24, _LEAST_ROUGH // size)),), size, steps
        return job, blocks, blocks


@jit
def _survival(life: Any, grid: Grid) -> Array:
    return life.survival(grid.dates)


@tuned_for_small_arrays
def _weights(pilot: Moments, parts: int, room: Any) -> tuple[Array, Array]:
    """Those of each part; and of the whole value, in the shape that the kernel was compiled for."""
    weights = regression_weights(pilot.at(0), parts)
    return weights, room.at[..., : weights.shape[-1]].set(weights.sum(axis=-2))


@tuned_for_small_arrays
def _price(
    contract: Contract, market: Market, sample: Moments, pilot: Moments, exact: Array | None
) -> Valuation:
    weights = regression_weights(pilot.at(0), len(contract.part_names))
    return _valuation(contract, market, sample.pooled(), weights, exact)


def _valuation(
    contract: Contract, market: Market, sample: Moments, weights: Array, exact: Array | None
) -> Valuation:
    if exact is not None:
        centred = sample.mean.at[..., -1].add(-exact.reshape(sample.mean.shape[:-1]))
        sample = sample._replace(mean=centred)
    valid, names = validity(contract, market), contract.part_names
    weights = valid * jnp.concatenate([weights, weights.sum(axis=-2, keepdims=True)], axis=-2)
    values = jnp.einsum("...pv,...v->p...", weights, sample.mean)
    variances = jnp.einsum("...pv,...vw,...pw->p...", weights, sample.variance_of_mean, weights)
    values = values.reshape(-1, *contract.shape)
    errors = frozen(jnp.sqrt(jnp.maximum(variances, 0)).reshape(values.shape))
    parts, parts_errors = (dict(zip(names, x[:-1], strict=True)) for x in (values, errors))
    return Valuation(values[-1], errors[-1], parts, parts_errors, MonteCarlo.name)


@tuned_for_small_arrays
def _greeks(
    contract: Contract,
    market: Market,
    sample: Moments,
    weights: Array,
    exact: Array | None,
    blocks: Moments,
) -> Greeks:
    valuation, blocks = (
        _valuation(contract, market, sample.pooled(), weights, exact),
        blocks.pooled(),
    )
    arrays, zero = eqx.filter(market, eqx.is_inexact_array), jnp.zeros(())
    unravel = ravel_pytree(Greeks.of(zero, zero, arrays, arrays, MonteCarlo.name))[1]
    for _ in contract.shape:
        unravel = jax.vmap(unravel)
    valid, shape = validity(contract, market), (*contract.shape, -1)
    greeks = unravel(valid * blocks.mean.reshape(shape))
    errors = unravel(valid * jnp.sqrt(blocks.variance_of_mean).reshape(shape))
    return replace(greeks, value=valuation.value, stderr=replace(errors, value=valuation.stderr))


def _unhedgeable(market: Market) -> str | None:
    changed = overrides(type(market)) & {"forward", "bond"}
    return f"{type(market).__name__} has its own `{min(changed)}`" if changed else None


def _uncorrelated(market: Market) -> Market:
    return replace(market, correlation=None)


@tuned_for_small_arrays
def _with_control(greeks: Greeks, exact: Greeks, weight: Array) -> Greeks:
    """Add back the exact first derivatives of a control that was subtracted `weight` times."""

    def add(ours: Array, theirs: Array) -> Array:
        return ours + weight.reshape(weight.shape + (1,) * (ours.ndim - weight.ndim)) * theirs

    gradient = jax.tree.map(add, _uncorrelated(greeks.gradient), exact.gradient)
    names = ("delta", "vega", "rho", "rho_with_bonds")
    slopes = {x: jax.tree.map(add, getattr(greeks, x), getattr(exact, x)) for x in names}
    gradient = replace(gradient, correlation=greeks.gradient.correlation)
    return replace(greeks, gradient=gradient, **slopes)
