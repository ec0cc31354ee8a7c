"""Following cohorts through simulated death rates, by year of age and calendar year."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from vajax.checks.fields import validity
from vajax.checks.ranges import YEARS
from vajax.kernels.compiling import jit
from vajax.mortality.history import CENTRAL_RATE
from vajax.numerics.noise import antithetic_noise
from vajax.numerics.types import PyTree

if TYPE_CHECKING:
    from vajax.mortality.projected import ProjectedMortality

HORIZON = int(YEARS.upper)
#: Years simulated between looks at whether more are needed.
_STRETCH = 5


def yearly_normals(
    key: Array, step: Array | int, drivers: int, paths: int, paired: bool = False
) -> Array:
    """Normals [drivers, paths] for one year: independent, or `paired` antithetically."""
    count = paths if paired else 2 * paths
    (noise,) = antithetic_noise(jax.random.fold_in(key, step), drivers, 1, count)
    return noise.normal[:, :paths].astype(float)


@jit
def expected_survival(model: "ProjectedMortality", age: Array, years: Array) -> Array:
    """Mean survival, from one table of the forces that give it at whole ages and years."""

    def average(alive: Array, forces: Array) -> tuple[Array, Array]:
        # Rescaling to a mean of 1 each year keeps the oldest cohorts from underflowing.
        alive = alive * jnp.exp(-forces)
        share = alive.mean(axis=1)
        return alive / share[:, None], -jnp.log(share)

    cohorts, paths = jnp.arange(len(model.rates) + 1), model.scenarios
    alive = jnp.ones((len(cohorts), paths))
    forces = _follow(model, cohorts, years, jax.random.key(0), paths, True, average, alive)
    cohort, fraction = _place(model, age)
    return jnp.exp(-_hazard(forces[..., None], cohort, fraction, years)[..., 0]) * validity(model)


@jit
def sampled_survival(
    model: "ProjectedMortality", age: Array, times: Array, key: Array, paths: int
) -> Array:
    """Survival [times, paths] in independent scenarios."""
    cohort, fraction = _place(model, age)
    cohorts = cohort + jnp.arange(2)
    forces = _follow(model, cohorts, times, key, paths, False, lambda _, force: ((), force), ())
    return jnp.exp(-_hazard(forces, 0, fraction, times)) * validity(model)


def _place(model: "ProjectedMortality", age: Array) -> tuple[Array, Array]:
    """The index of the age last birthday, and the time since. That is NaN outside the model."""
    offset, count = age - model.first_age, len(model.rates)
    cohort = jnp.clip(jnp.floor(offset).astype(int), 0, count - 1)
    return cohort, jnp.where((offset >= 0) & (offset < count), offset - cohort, jnp.nan)


def _hazard(forces: Array, cohort: Any, fraction: Array, years: Array) -> Array:
    """The integral [..., paths] of forces [years, cohorts, paths] along a life.

    Each year, it is in one cohort's cell until its birthday, and then in the next cohort's.
    """
    whole = jnp.clip(jnp.floor(years).astype(int), 0, len(forces) - 1)
    past = jnp.cumsum(forces, axis=0) - forces
    fraction, part = fraction[..., None], (years - whole)[..., None]
    older = jnp.where(part >= 1 - fraction, part - (1 - fraction), 0)
    return (
        (1 - fraction) * past[whole, cohort]
        + fraction * past[whole, cohort + 1]
        + (part - older) * forces[whole, cohort]
        + older * forces[whole, cohort + 1]
    )


def _forces(model: "ProjectedMortality", log_rates: Array, rows: Array) -> Array:
    """Rates [rows, paths] at ages that are counted from the first and may lie beyond the last."""
    inside = jnp.clip(rows, 0, len(log_rates) - 1)
    logs, rise = log_rates[inside], model.old_age_slope * (rows - inside)[:, None]
    extended = jnp.minimum(logs + rise, jnp.maximum(logs, 0))
    return jnp.exp(jnp.minimum(extended, math.log(CENTRAL_RATE.upper)))


def _follow(
    model: "ProjectedMortality",
    cohorts: Array,
    times: Array,
    key: Array,
    paths: int,
    paired: bool,
    visit: Callable[[Any, Array], tuple[Any, Array]],
    tally: PyTree,
) -> Array:
    """Stack what `visit(tally, forces)` gives in each year from today. Years not needed are 0."""
    gap = model.today - model.last_year - 1
    needed = _largest(jnp.floor(jnp.nan_to_num(times)).astype(int).max(initial=0))

    def year(carry: PyTree, elapsed: Array) -> tuple[Any, Array]:
        normal = yearly_normals(key, elapsed + gap + 1, model.drivers, paths, paired)
        state, log_rates = model.step(carry[0], normal)
        forces = jnp.where(elapsed < 0, 0, _forces(model, log_rates, cohorts + elapsed))
        tally, result = visit(carry[1], forces)
        return (state, tally), result

    def run(carry: PyTree, years: Array) -> tuple[Any, Array]:
        return lax.scan(jax.checkpoint(year, prevent_cse=False), carry, years)

    def skip(carry: PyTree, years: Array) -> tuple[Any, Array]:
        return carry, jnp.zeros((_STRETCH, *shape))

    def stretch(carry: PyTree, years: Array) -> tuple[Any, Array]:
        return lax.cond(years[0] <= needed, run, skip, carry, years)

    shape = jax.eval_shape(visit, tally, jnp.zeros((len(cohorts), paths)))[1].shape
    years = jnp.arange(_STRETCH * math.ceil((gap + HORIZON) / _STRETCH)) - gap
    start = model.start(yearly_normals(key, 0, model.drivers, paths, paired)), tally
    stretches = years.reshape(-1, _STRETCH)
    results = lax.scan(jax.checkpoint(stretch, prevent_cse=False), start, stretches)[1]
    return results.reshape(-1, *shape)[gap:]


@jax.custom_batching.custom_vmap
def _largest(count: Array) -> Array:
    """`count`, or under `vmap` its largest, so that a batch of lives shares one simulation."""
    return count


_largest.def_vmap(lambda size, batched, counts: (_largest(counts.max()), False))
