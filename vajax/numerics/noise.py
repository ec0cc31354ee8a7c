"""Antithetic noise, drawn in single precision because that is several times faster."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax


class Noise(NamedTuple):
    """Draws as uniforms on (0, 1) and as the normals that they map to."""

    uniform: Array
    normal: Array


def antithetic_noise(key: Array, steps: int, drivers: int, paths: int) -> list[Noise]:
    """One `Noise` of shape [steps, paths] a driver. Path i + paths/2 mirrors path i.

    A step's draws do not depend on how many steps follow it, nor a driver's on how many drivers.
    """
    noise = []
    for driver in range(drivers):
        bits = jax.random.bits(jax.random.fold_in(key, driver), (steps, paths // 2), jnp.uint32)
        # Midpoints of 2²³ cells: symmetric, exact in float32, and never 0 or 1.
        uniform = ((bits >> 9).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-23
        normal = 2**0.5 * lax.erf_inv(2 * uniform - 1)
        noise.append(Noise(jnp.hstack([uniform, 1 - uniform]), jnp.hstack([normal, -normal])))
    return noise


def mirrored(values: Array) -> Array:
    """Each path's antithetic partner, along the last axis."""
    return jnp.roll(values, values.shape[-1] // 2, axis=-1)


def pair_means(values: Array) -> Array:
    """The mean of each antithetic pair, along the last axis. These are independent."""
    first, second = jnp.split(values, 2, axis=-1)
    return (first + second) / 2
