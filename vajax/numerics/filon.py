"""Filon quadrature: a polynomial through smooth values, integrated exactly against a wave.

The cost and the accuracy do not depend on the frequency of the wave.
"""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from vajax.numerics.elementary import cos_sin

NODES = 16
POINTS, _WEIGHTS = legendre.leggauss(NODES)
# Below this frequency the wave's Taylor series converges without cancellation; above it,
# integration by parts does.
_CROSSOVER = 4.0


@functools.cache
def _matrices() -> tuple[np.ndarray, np.ndarray]:
    """Maps from values to Legendre coefficients, and from those to both series' coefficients."""
    degrees = np.arange(NODES)
    to_legendre = legendre.legvander(POINTS, NODES - 1) * _WEIGHTS[:, None] * (degrees + 0.5)
    x, weights = legendre.leggauss(2 * NODES)
    taylor = [
        1j**k / math.factorial(k) * (weights * x**k) @ legendre.legvander(x, NODES - 1)
        for k in range(2 * NODES)
    ]
    right = [1j ** (k - 1) * legendre.legval(1, legendre.legder(np.eye(NODES), k)) for k in degrees]
    left = [-((-1.0) ** (degrees + k)) * row for k, row in enumerate(right)]
    # Axes: power; Taylor or by parts; low and high terms, or right and left ends; degree.
    series = np.array(taylor + right + left).reshape(2, 2, NODES, NODES).transpose(2, 0, 1, 3)
    return to_legendre, series


def wave_integral(values: Array, frequency: Array, phase: Array) -> Array:
    """The real part of ∫ g(x)·exp(i·(frequency·x + phase)) dx over [−1, 1].

    `values` holds the complex g at `POINTS` on its last axis. Its other axes broadcast against
    those of `frequency` and `phase`, which have as many.
    """
    to_legendre, to_series = _matrices()
    # Two products, not one: rounding in the high derivatives must scale with the high degrees.
    series = jnp.tensordot(to_series, values @ to_legendre, (-1, -1))
    slow = jnp.abs(frequency) < _CROSSOVER
    x = jnp.where(slow, frequency, 1 / jnp.where(slow, 1, frequency))

    # A loop, not an expression: its derivatives then compile ten times sooner.
    def horner_step(sums: list[Array], rows: Array) -> tuple[list[Array], None]:
        pairs: Any = [part[:, half] for half in range(2) for part in (rows.real, rows.imag)]
        return [
            t * x + jnp.where(slow, pair[0], pair[1]) for t, pair in zip(sums, pairs, strict=True)
        ], None

    def turned(real: Array, imaginary: Array, angle: Array) -> Array:
        cos, sin = cos_sin(angle)
        return cos * real - sin * imaginary

    totals: Any = lax.scan(horner_step, [jnp.zeros_like(x)] * 4, series, reverse=True)[0]
    turn: Any = jnp.where(slow, 0, frequency)
    first = turned(totals[0], totals[1], phase + turn)
    second = turned(totals[2], totals[3], phase - turn)
    return jnp.where(slow, first + x**NODES * second, x * (first + second))
