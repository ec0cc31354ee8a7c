"""Interpolation and differentiation on uneven one-dimensional grids."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev

_FEW_WEIGHTS = 2**15


def interpolated(x: Array, nodes: Array, values: Array) -> Array:
    """`jnp.interp`. A small one is a product with weights, which compiles several times sooner."""
    if x.size * len(nodes) > _FEW_WEIGHTS:
        return jnp.interp(x, nodes, values)
    share = (x[..., None] - nodes[:-1]) / jnp.diff(nodes)
    passed = jnp.where(x[..., None] >= nodes[1:], 1, jnp.where(share < 0, 0, share))
    return values[0] + passed @ jnp.diff(values)


class Stencil(NamedTuple):
    """Positions and weights, along a last axis, that interpolate values on a grid."""

    positions: Array
    weights: Array

    @classmethod
    def cubic(cls, nodes: Array, x: Array) -> "Stencil":
        """The cubic through the four nodes around each x."""
        first = jnp.searchsorted(nodes, lax.stop_gradient(x), method="compare_all") - 2
        positions = jnp.clip(first, 0, len(nodes) - 4)[..., None] + jnp.arange(4)
        near = nodes[positions]
        weights = jnp.ones_like(near)
        for shift in range(1, 4):
            other = jnp.roll(near, shift, axis=-1)
            weights = weights * (x[..., None] - other) / (near - other)
        return cls(positions, weights)

    def apply(self, values: Array, axis: int) -> Array:
        """`values` with `axis` replaced by the axes of the stencil's points."""
        after = (1,) * (values.ndim - axis - 1)
        return sum(
            (
                jnp.take(values, self.positions[..., i], axis, mode="clip")
                * self.weights[..., i].reshape(self.weights.shape[:-1] + after)
                for i in range(4)
            ),
            jnp.zeros(()),
        )


def derivative_weights(nodes: Array, width: int) -> tuple[np.ndarray, Array, Array]:
    """For each node: `width` neighbours' positions, and first- and second-derivative weights."""
    count = len(nodes)
    first = np.clip(np.arange(count) - width // 2, 0, count - width)
    positions = first[:, None] + np.arange(width)
    offsets = nodes[positions] - nodes[:, None]
    scale = offsets[:, -1:] - offsets[:, :1]
    powers = jnp.stack([(offsets / scale) ** k for k in range(width)], axis=1)
    inverse = jnp.linalg.inv(powers)
    return positions, inverse[..., 1] / scale, 2 * inverse[..., 2] / scale**2


def derivative_matrices(nodes: Array, width: int) -> tuple[Array, Array]:
    """`derivative_weights` as two square matrices."""
    positions, first, second = derivative_weights(nodes, width)
    placed = (positions[..., None] == np.arange(len(nodes))).astype(float)
    return jnp.einsum("iw,iwj->ij", first, placed), jnp.einsum("iw,iwj->ij", second, placed)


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
