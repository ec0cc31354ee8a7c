"""Everyday work on arrays, in forms that compile to little."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_FEW_WEIGHTS = 2**15


def row(values: Array, position: Any) -> Array:
    """`values[position]` for a traced position that is not negative, as one slice."""
    return lax.dynamic_index_in_dim(values, position, keepdims=False, allow_negative_indices=False)


def at(tree: Any, position: Array | int) -> Any:
    return jax.tree.map(lambda x: row(x, position), tree)


def put(tree: Any, new: Any, position: Array) -> Any:
    def one(values: Array, new: Array) -> Array:
        return lax.dynamic_update_index_in_dim(
            values, new, position, 0, allow_negative_indices=False
        )

    return jax.tree.map(one, tree, new)


def latest_rows(old: Any, new: Any, rows: Array) -> Any:
    """These rows of each array in `new`, but `old` for those that came before its first."""

    def one(old: Array, new: Array) -> Array:
        taken = new.at[jnp.clip(rows, 0, len(new) - 1)].get(mode="promise_in_bounds")
        return jnp.where((rows >= 0).reshape(-1, *[1] * (new.ndim - 1)), taken, old)

    return jax.tree.map(one, old, new)


def together(function: Callable[[Array], Array], *arguments: Any) -> list[Array]:
    """An elementwise function of each argument, in one call so that it compiles once."""
    sizes = [jnp.size(x) for x in arguments]
    values = function(jnp.concatenate([jnp.ravel(x) for x in arguments]))
    pieces = zip(lax.split(values, sizes), arguments, strict=True)
    return [piece.reshape(jnp.shape(x)) for piece, x in pieces]


def interpolated(x: Array, nodes: Array, values: Array) -> Array:
    """`jnp.interp`. A small one is a product with weights, which compiles several times sooner."""
    if x.size * len(nodes) > _FEW_WEIGHTS:
        return jnp.interp(x, nodes, values)
    share = (x[..., None] - nodes[:-1]) / jnp.diff(nodes)
    passed = jnp.where(x[..., None] >= nodes[1:], 1, jnp.where(share < 0, 0, share))
    return values[0] + passed @ jnp.diff(values)


def refined(times: Any, stride: int) -> Any:
    """The times, in NumPy or JAX, with each gap cut into `stride` steps."""
    arrays: Any = jnp if isinstance(times, Array) else np
    positions = arrays.arange((len(times) - 1) * stride + 1) / stride
    return arrays.interp(positions, arrays.arange(len(times)), times)
