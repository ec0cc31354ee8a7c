"""The Heston model's characteristic function."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from vajax.kernels.tracing import with_slope_of
from vajax.numerics.pairs import Pair, log1p_ratio, mean_decay, quotient, root

# With no mean reversion and no vol of vol the Riccati equation has no roots to expand about.
_LEAST_KAPPA = 1e-8


class Parameters(NamedTuple):
    kappa: Array
    theta: Array
    xi: Array
    rho: Array


def riccati(model: Parameters, z: Any, term: Array, last: Any = None) -> tuple[Array, Array]:
    """A and B in log E[M(term)^z·exp(last·v(term))] = A + B·v0.

    This is the branch-safe form of Albrecher et al. (2007), with each division by xi or by the
    discriminant cancelled by hand.
    """
    kappa = with_slope_of(jnp.maximum(model.kappa, _LEAST_KAPPA), model.kappa)
    z = Pair.of(z)
    source = z * (z - 1)
    speed = z * (-model.rho * model.xi) + kappa
    discriminant = root(speed * speed - source * model.xi**2)
    limit = quotient(source, speed + discriminant)
    span = mean_decay(discriminant * term) * term
    gap, numerator, half = limit, source * span * 0.5, model.xi**2 / 2
    if last is not None:
        last = Pair.of(last)
        gap = limit - last
        numerator = numerator - last * (span * (discriminant + limit * half) - 1)
    bend = gap * span * half
    constant = (limit * term - gap * span * log1p_ratio(bend)) * (kappa * model.theta)
    return constant.joined(), quotient(numerator, bend + 1).joined()
