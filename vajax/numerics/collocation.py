"""Differentiating and evaluating the polynomial through values at Hermite or Chebyshev points."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev


@functools.cache
def hermite_collocation(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Hermite nodes of a standard normal, and the matrix that differentiates through them."""
    nodes = np.polynomial.hermite_e.hermegauss(count)[0]
    gaps = nodes[:, None] - nodes + np.eye(count)
    products = gaps.prod(axis=1)
    matrix = products[:, None] / (products * gaps) - np.eye(count)
    return nodes, matrix - np.diag(matrix.sum(axis=1))


@functools.cache
def chebyshev_collocation(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Chebyshev points on [0, 1] with both ends, and matrices that act on values there.

    The first differentiates. The second gives the coefficients that `chebyshev_value` takes.
    """
    x = -np.cos(np.linspace(0, np.pi, count))
    to_series = np.linalg.inv(chebyshev.chebvander(x, count - 1))
    derivative = 2 * chebyshev.chebvander(x, count - 2) @ chebyshev.chebder(to_series)
    return (x + 1) / 2, derivative, to_series


def chebyshev_value(series: Array, x: Array) -> Array:
    """The series (its last axis) at x in [0, 1], by Clenshaw's recurrence."""

    def step(sums: tuple[Array, Array], coefficient: Array) -> tuple[tuple[Array, Array], None]:
        return (coefficient + (4 * x - 2) * sums[0] - sums[1], sums[0]), None

    zeros = jnp.zeros_like(series[..., 0] * x)
    total, later = lax.scan(step, (zeros, zeros), jnp.moveaxis(series, -1, 0), reverse=True)[0]
    return total - (2 * x - 1) * later


@functools.cache
def level_collocation(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For the polynomial through values at the Chebyshev points that has no slope at 0.

    Matrices for its first and second derivatives there, and for its coefficients.
    """
    x, basis = 2 * chebyshev_collocation(count)[0] - 1, np.eye(count + 1)
    first, second = (2**k * chebyshev.chebval(x, chebyshev.chebder(basis, k)).T for k in (1, 2))
    to_series = np.linalg.inv(np.vstack([chebyshev.chebvander(x, count), first[0]]))[:, :count]
    return first @ to_series, second @ to_series, to_series
