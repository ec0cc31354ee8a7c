"""The Heston model's characteristic function, alone and with correlated Gaussian rates."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from vajax.models.equity import gaussian_cumulant
from vajax.models.rates import Coupling, time_integral
from vajax.numerics.elementary import (
    complex_root,
    decay_integral,
    floored,
    log1p_ratio,
    root,
)
from vajax.numerics.tracing import with_slope_of

# With no mean reversion and no vol of vol the Riccati equation has no roots to expand about.
_LEAST_KAPPA = 1e-8


class Parameters(NamedTuple):
    kappa: Array
    theta: Array
    xi: Array
    rho: Array


def riccati(model: Parameters, z: Array, term: Array) -> tuple[Array, Array]:
    """A and B in log E[M^z] = A + B·v0.

    This is the branch-safe form of Albrecher et al. (2007), with each division by xi or by the
    discriminant cancelled by hand.
    """
    kappa = with_slope_of(jnp.maximum(model.kappa, _LEAST_KAPPA), model.kappa)
    source = z * (z - 1)
    speed = kappa - model.rho * model.xi * z
    discriminant = complex_root(speed * speed - model.xi**2 * source)
    limit = source / (speed + discriminant)
    span = decay_integral(discriminant, term)
    bend = model.xi**2 * limit * span / 2
    constant = kappa * model.theta * limit * (term - span * log1p_ratio(bend))
    return constant, source * span / (2 + 2 * bend)


def mean_volatility(model: Parameters, v0: Array, time: Array) -> Array:
    """E[√v(time)], exact for all parameters.

    Integrates √v = ∫(1 − exp(−s·v))·s^(−3/2) ds / 2√π against the Laplace transform of v.
    """
    spacing = 0.2
    grid = spacing * np.arange(-21, 22)
    s, weights = np.exp(2 * np.sinh(grid)), 2 * spacing * np.cosh(grid) * np.exp(-np.sinh(grid))
    span = decay_integral(model.kappa, time)
    from_start, from_level = v0 * jnp.exp(-model.kappa * time), model.kappa * model.theta * span
    mean = floored(from_start + from_level, 1e-14)
    spread = (model.xi**2 * span / (2 * mean))[..., None] * s
    start_share = (from_start / mean)[..., None]
    exponent = s * (start_share / (1 + spread) + (1 - start_share) * log1p_ratio(spread))
    return root(mean) * (-jnp.expm1(-exponent) @ weights) / (2 * math.sqrt(math.pi))


def with_mean_volatility(
    model: Parameters, v0: Array, z: Array, term: Array, coupling: Coupling
) -> Array:
    """The cumulant with √v replaced by its mean wherever it meets rates.

    The approximation is Grzelak and Oosterlee's (2011). As they state it, it can add a negative
    Gaussian variance and then has no Fourier integral. Here a negative addition scales the
    variance process down instead, and the vol-rate term saturates, so it always decays.
    """
    covariance = time_integral(
        term, lambda t, left: mean_volatility(model, v0, t) * coupling.equity(left)
    )
    added = coupling.variance(term) + 2 * covariance
    own = model.theta * term + (v0 - model.theta) * decay_integral(model.kappa, term)
    scale = floored(1 + jnp.where(added < 0, added, 0) / floored(own, 1e-14), 1e-8)
    scaled = model._replace(theta=model.theta * scale, xi=model.xi * jnp.sqrt(scale))
    constant, slope = riccati(scaled, z, term)

    def vol_rate_integrand(t: Array, left: Array) -> Array:
        weight = mean_volatility(model, v0, t) * coupling.vol(left)
        return weight * riccati(model, z[..., None], left)[1]

    vol_rate = model.xi * (z - 1) * time_integral(term, vol_rate_integrand, nodes=8)
    vol_rate = vol_rate / jnp.sqrt(1 + vol_rate.real**2 + vol_rate.imag**2)
    return constant + slope * v0 * scale + gaussian_cumulant(z, floored(added, 0)) + vol_rate
