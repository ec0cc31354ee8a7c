"""Filon quadrature: a polynomial through smooth values, integrated exactly against a wave.

The cost and the accuracy do not depend on the frequency of the wave.
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre

from vajax.numerics.elementary import cos_sin, horner

NODES = 16
POINTS, _WEIGHTS = legendre.leggauss(NODES)
# Below this frequency the wave's Taylor series converges without cancellation; above it,
# integration by parts does.
_CROSSOVER = 4.0
_TAYLOR_TERMS = 30


@functools.cache
def _matrices() -> tuple[np.ndarray, np.ndarray]:
    """Maps from values to Legendre coefficients, and from those to both series' coefficients."""
    degrees = np.arange(NODES)
    to_legendre = legendre.legvander(POINTS, NODES - 1) * _WEIGHTS[:, None] * (degrees + 0.5)
    x, weights = legendre.leggauss(NODES + _TAYLOR_TERMS)
    taylor = [
        1j**k / math.factorial(k) * (weights * x**k) @ legendre.legvander(x, NODES - 1)
        for k in range(_TAYLOR_TERMS)
    ]
    right = [1j ** (k - 1) * legendre.legval(1, legendre.legder(np.eye(NODES), k)) for k in degrees]
    left = [-((-1.0) ** (degrees + k)) * row for k, row in enumerate(right)]
    series = np.stack(taylor + right + left, axis=-1)
    # Real forms, acting on real parts followed by imaginary parts.
    return np.kron(np.eye(2), to_legendre), np.block(
        [[series.real, series.imag], [-series.imag, series.real]]
    )


def wave_integral(values: Array, frequency: Array, phase: Array) -> Array:
    """The real part of ∫ g(x)·exp(i·(frequency·x + phase)) dx over [−1, 1].

    `values` holds the complex g at `POINTS` on its last axis. The other axes broadcast against
    `frequency` and `phase`.
    """
    to_legendre, to_series = _matrices()
    # Two products, not one: rounding in the high derivatives must scale with the high degrees.
    series = (jnp.concatenate([values.real, values.imag], axis=-1) @ to_legendre) @ to_series
    rows = list(jnp.moveaxis(series, -1, 0))
    real, imaginary = rows[: len(rows) // 2], rows[len(rows) // 2 :]

    def turned(start: int, count: int, x: Array, angle: Array) -> Array:
        cos, sin = cos_sin(angle)
        span = slice(start, start + count)
        return cos * horner(real[span], x) - sin * horner(imaginary[span], x)

    slow = jnp.abs(frequency) < _CROSSOVER
    period = 1 / jnp.where(slow, _CROSSOVER, frequency)
    by_taylor = turned(0, _TAYLOR_TERMS, jnp.where(slow, frequency, 0), phase)
    right = turned(_TAYLOR_TERMS, NODES, period, phase + frequency)
    left = turned(_TAYLOR_TERMS + NODES, NODES, period, phase - frequency)
    return jnp.where(slow, by_taylor, period * (right + left))
