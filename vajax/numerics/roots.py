"""Finding the first zero of a function that is costly to evaluate."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_MOST_EVALUATIONS = 60


class _Search(NamedTuple):
    count: Any
    trial: Any
    previous: Any
    previous_value: Any
    #: The function is positive at `low`, and negative at `high` unless that is still infinite.
    low: Any
    high: Any
    root: Any
    done: Any


def first_zero(
    function: Callable[[Array], Array],
    step: float,
    limit: float,
    tolerance: float,
    traced: bool,
) -> Array:
    """The least x in [0, limit] where `function` is zero, or NaN if it finds none.

    Secant steps, kept inside a bracket once there is one. From the left of a convex function they
    never pass the first zero. Unless `function` closes over `traced` values, the loop runs in
    Python so that `function` may use threads.
    """
    # Each of JAX's operations on a known value would be compiled, in every process.
    arrays: Any = jnp if traced else np

    def improve(search: _Search) -> _Search:
        x, first = search.trial, search.count == 0
        value = arrays.asarray(function(x))
        low = arrays.where(value > 0, x, search.low)
        high = arrays.where(value > 0, search.high, x)
        secant = x - value * (x - search.previous) / (value - search.previous_value)
        fallback = arrays.where(arrays.isfinite(high), (low + high) / 2, 2 * x + step)
        inside = ~first & (secant >= low) & (secant <= high)
        proposal = arrays.where(inside, secant, fallback)
        # A secant's error is about the product of its last two steps, over the function's scale.
        shrinkage = arrays.where(inside, arrays.abs(x - search.previous) / step, 1).clip(1e-3, 1)
        error = arrays.abs(proposal - x) * shrinkage
        found = (value == 0) | (~first & (error < tolerance))
        hopeless = arrays.isnan(value) | ((x == 0) & (value < 0)) | ((x >= limit) & (value > 0))
        root = arrays.where(found & ~hopeless, arrays.where(value == 0, x, proposal), np.nan)
        trial = arrays.minimum(proposal, limit)
        return _Search(search.count + 1, trial, x, value, low, high, root, found | hopeless)

    zero, count = arrays.zeros((), jnp.result_type(float)), arrays.zeros((), int)
    search = _Search(count, zero, zero, zero, zero, zero + np.inf, zero + np.nan, zero > 0)
    with np.errstate(all="ignore"):
        return jax.device_put(_root(improve, search, _MOST_EVALUATIONS, traced))


class _Walk(NamedTuple):
    count: Any
    trial: Any
    #: Each is (x, value). The value has the other sign at `far`, which is NaN until there is one.
    last: Any
    far: Any
    root: Any
    done: Any


def first_crossing(
    function: Callable[[Array], Array], trials: Array, tolerance: Array, traced: bool
) -> Array:
    """Where `function` first changes sign along the `trials`, or NaN if it does not.

    It may rise, fall or jump, and a trial at which it is NaN is passed over. The gap between two
    trials is closed by Chandrupatla's (1997) mix of bisection and inverse quadratic steps.
    """
    nowhere = jnp.full(2, jnp.nan, trials.dtype)
    walk = _Walk(jnp.zeros((), int), trials[0], nowhere, nowhere, nowhere[0], jnp.zeros((), bool))

    def improve(walk: _Walk) -> _Walk:
        return _step(walk, function(walk.trial), trials, tolerance)

    return _root(improve, walk, len(trials) + _MOST_EVALUATIONS, traced)


@jax.jit
def _step(walk: _Walk, value: Array, trials: Array, tolerance: Array) -> _Walk:
    here, crossed = jnp.stack([walk.trial, value]), jnp.sign(value) * walk.last[1] < 0
    far, dropped = jnp.where(crossed, walk.last, walk.far), jnp.where(crossed, walk.far, walk.last)
    (a, fa), (b, fb), (c, fc) = here, far, dropped
    across, up = (a - b) / (c - b), (fa - fb) / (fc - fb)
    is_smooth = (up**2 < across) & ((1 - up) ** 2 < 1 - across)
    quadratic = fa / (fc - fb) * (fc / (fa - fb) + (c - a) / (b - a) * fb / (fc - fa))
    linear = jnp.where(jnp.isnan(c), jnp.clip(fa / (fa - fb), 0.1, 0.9), 0.5)
    step = jnp.where(is_smooth, quadratic, linear) * (b - a)
    is_open, count = jnp.isnan(b), walk.count + 1
    tolerance += 2 * jnp.finfo(trials.dtype).eps * jnp.abs(a)
    found = (value == 0) | (~jnp.isnan(value) & (jnp.abs(step) <= tolerance))
    hopeless = jnp.where(is_open, count >= len(trials), jnp.isnan(value))
    root = jnp.where(found, jnp.where(value == 0, a, a + step), jnp.nan)
    trial = jnp.where(is_open, trials[jnp.minimum(count, len(trials) - 1)], a + step)
    last = jnp.where(jnp.isnan(value), walk.last, here)
    return _Walk(count, trial, last, far, root, found | hopeless)


def _root(improve: Callable[[Any], Any], search: Any, most: int, traced: bool) -> Array:
    def unfinished(search: Any) -> Array:
        return ~search.done & (search.count < most)

    if traced:
        return lax.while_loop(unfinished, improve, search).root
    while unfinished(search):
        search = improve(search)
    return search.root
