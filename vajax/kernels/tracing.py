"""Telling known values from traced ones, and controlling what autodiff sees."""

from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax._src.core import trace_state_clean
from jax.core import Tracer

from vajax.kernels.user_code import captured_tracers
from vajax.numerics.types import PyTree

Tree = TypeVar("Tree")


def known(value: Any) -> np.ndarray | None:
    """The value as a NumPy array, or None under `jit` or `vmap`. `grad` does not hide it."""
    if isinstance(value, Tracer):
        value = lax.stop_gradient(value)
    return None if isinstance(value, Tracer) else np.asarray(value)


def is_eager(tree: PyTree) -> bool:
    """Whether work on `tree` would run now, and not be staged, batched or differentiated."""
    if any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree)):
        return False
    if captured_tracers(tree):
        return False
    return trace_state_clean() or not isinstance(lax.neg(np.float32(0)), Tracer)


def frozen(tree: Tree) -> Tree:
    """The same values, as constants to autodiff."""
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if eqx.is_array(leaf) else leaf, tree)


def with_slope_of(value: Any, slope_source: Array) -> Array:
    """`value`, with the derivatives of `slope_source`."""
    return lax.stop_gradient(value) + (slope_source - lax.stop_gradient(slope_source))


@jax.custom_jvp
def plus_slope(value: Array, weight: Array, source: Array) -> Array:
    """`value`, with `weight` times the derivative of `source` added to its own.

    Unless it is differentiated, neither `weight` nor `source` is computed.
    """
    return value


@plus_slope.defjvp
def _plus_slope_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    return primals[0], tangents[0] + primals[1] * tangents[2]


def stored(value: Array) -> Array:
    """`value`, worked out once. XLA repeats cheap operations in every consumer, but no division."""
    return value / jnp.where(value == value, 1, jnp.nan)


@jax.custom_jvp
def junction(value: Array) -> Array:
    """`value`, with its derivative worked out once however many formulas use it. See `stored`."""
    return value


junction.defjvps(lambda tangent, _, value: tangent / jnp.where(value == value, 1, jnp.nan))


def replace(tree: Tree, **fields: Any) -> Tree:
    """A copy of a module with some fields changed and no checks run."""
    return eqx.tree_at(
        lambda module: [getattr(module, name) for name in fields],
        tree,
        list(fields.values()),
        is_leaf=lambda node: node is None,
    )
