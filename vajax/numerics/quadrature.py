"""Fixed Gaussian quadrature rules."""

import functools

import numpy as np


@functools.cache
def gauss_legendre(nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights on [0, 1]."""
    points, weights = np.polynomial.legendre.leggauss(nodes)
    return (points + 1) / 2, weights / 2


@functools.cache
def graded(nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights on [0, 1], crowded at both ends to resolve fast decays and roots."""
    x, weights = gauss_legendre(nodes)
    return x * x * (3 - 2 * x), 6 * x * (1 - x) * weights
