"""Filon quadrature: a polynomial through smooth values, integrated exactly against a wave.

The cost and the accuracy do not depend on the frequency of the wave.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from numpy.polynomial import legendre

from vajax.numerics.elementary import cos_sin
from vajax.numerics.pairs import Pair

NODES = 16
POINTS, _WEIGHTS = legendre.leggauss(NODES)
# Below this frequency the wave's Taylor series converges without cancellation; above it,
# integration by parts does.
_CROSSOVER = 4.0


@functools.cache
def _matrices() -> tuple[np.ndarray, np.ndarray]:
    """Maps from values to Legendre coefficients, and from those to both series in i·x."""
    degrees = np.arange(NODES)
    to_legendre = legendre.legvander(POINTS, NODES - 1) * _WEIGHTS[:, None] * (degrees + 0.5)
    x, weights = legendre.leggauss(2 * NODES)
    taylor = [
        (weights * x**k) @ legendre.legvander(x, NODES - 1) / math.factorial(k)
        for k in range(2 * NODES)
    ]
    right = [legendre.legval(1, legendre.legder(np.eye(NODES), k)) for k in degrees]
    left = [-((-1.0) ** (degrees + k)) * row for k, row in enumerate(right)]
    # Axes: power; Taylor or by parts; low and high terms, or right and left ends; degree.
    series = np.array(taylor + right + left).reshape(2, 2, NODES, NODES).transpose(2, 0, 1, 3)
    return to_legendre, series


def coefficients(values: Pair) -> Pair:
    """Legendre's, of the polynomial with these values at `POINTS`, both along the last axis."""
    return jax.tree.map(lambda part: part @ _matrices()[0], values)


def wave_integral(g: Pair, frequency: Array, phase: Array) -> Array:
    """The real part of ∫ g(x)·exp(i·(frequency·x + phase)) dx over [−1, 1].

    `g` holds its `coefficients` on its last axis. Its other axes broadcast against
    those of `frequency` and `phase`, which have as many.
    """
    # Two products, not one: rounding in the high derivatives must scale with the high degrees.
    series = tuple(jnp.tensordot(_matrices()[1], part, (-1, -1)) for part in (g.real, g.imag))
    slow = jnp.abs(frequency) < _CROSSOVER
    x = jnp.where(slow, frequency, 1 / jnp.where(slow, 1, frequency))
    low, high = _summed(series, x, slow)
    turn: Any = jnp.where(slow, 0, frequency)
    first, second = low * Pair(*cos_sin(phase + turn)), high * Pair(*cos_sin(phase - turn))
    return jnp.where(slow, first.real + x**NODES * second.real, x * (first.imag + second.imag))


def _horner(series: Any, x: Array, slow: Array, unroll: int) -> list[Pair]:
    """Both halves of the chosen series."""

    def step(sums: list[Pair], rows: Any) -> tuple[list[Pair], None]:
        terms = (Pair(*(jnp.where(slow, r[0, half], r[1, half]) for r in rows)) for half in (0, 1))
        return [Pair(-t.imag, t.real) * x + c for t, c in zip(sums, terms, strict=True)], None

    zeros = jnp.zeros_like(x)
    return lax.scan(step, [Pair(zeros, zeros)] * 2, series, reverse=True, unroll=unroll)[0]


@jax.custom_jvp
def _summed(series: Any, x: Array, slow: Array) -> list[Pair]:
    return _horner(series, x, slow, NODES)


@functools.partial(_summed.defjvp, symbolic_zeros=True)
def _summed_jvp(primals: Any, tangents: Any) -> Any:
    """As a loop, which compiles ten times sooner than the expression's derivatives would."""
    given, slopes = (jax.tree.leaves(x) for x in (primals, tangents))
    moving = {i: x for i, x in enumerate(slopes) if not isinstance(x, SymbolicZero)}

    def looped(moved: dict[int, Array]) -> list[Pair]:
        real, imag, x, slow = (moved.get(i, old) for i, old in enumerate(given))
        return _horner((real, imag), x, slow, 4)

    return jax.jvp(looped, ({i: given[i] for i in moving},), (moving,))
