"""The Schöbel-Zhu characteristic function, with correlated Gaussian rates (van Haastrecht, 2011).

The cumulant is A + C·σ₀ + D·σ₀²/2. σ² is a square-root process, so D is Heston's solution. C solves
a linear equation in closed form, and the part of A that rates add is a quadrature.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from vajax.kernels.tracing import with_slope_of
from vajax.models.equity.base import gaussian_cumulant
from vajax.models.equity.heston_transform import Parameters, riccati
from vajax.models.rates.gaussian import Coupling, time_integral
from vajax.numerics import pairs
from vajax.numerics.elementary import decay_integral, exp, log

# The terms that rates add divide twice by a root that vanishes with kappa and xi.
_LEAST_KAPPA = 1e-6
_TIME_NODES = 32


class Quadratic(NamedTuple):
    """constant + linear·σ + square·σ²/2."""

    constant: Array
    linear: Array
    square: Array

    def at(self, sigma: Array) -> Array:
        return self.constant + sigma * (self.linear + self.square * sigma / 2)

    def log_mean_exp(self, mean: Array, variance: Array) -> Array:
        """log E[exp(this)] for a normal σ."""
        shrink, slope = 1 - self.square * variance, self.linear + self.square * mean
        return self.at(mean) + slope**2 * variance / (2 * shrink) - log(shrink + 0j) / 2


class _Roots(NamedTuple):
    speed: Array
    root: Array
    #: (1 − exp(−root·τ)) / root, exp(−root·τ), and the scale of the linear equation's solution.
    span: Array
    decay: Array
    scale: Array

    @classmethod
    def of(cls, model: Parameters, z: Array, left: Array) -> "_Roots":
        speed = model.kappa - model.rho * model.xi * z
        root = pairs.root(pairs.Pair.of(speed**2 - model.xi**2 * z * (z - 1))).joined()
        span = decay_integral(root, left)
        decay = 1 - root * span
        return cls(speed, root, span, decay, (1 + decay**2 + speed * span * (1 + decay)) / 2)


def solve(model: Parameters, z: Array, term: Array, coupling: Coupling | None) -> Quadratic:
    """The cumulant as a function of the initial volatility."""
    model = model._replace(kappa=with_slope_of(jnp.maximum(model.kappa, _LEAST_KAPPA), model.kappa))
    kappa, theta, xi, rho = model
    source, pull = z * (z - 1), kappa * theta
    constant, half_square = riccati(
        Parameters(2 * kappa, xi**2 / (2 * kappa), 2 * xi, rho), z, term
    )
    r = _Roots.of(model, z, term)
    settled = r.span * ((1 + r.decay) / 2 + r.speed * r.span) / r.scale
    constant = constant + source / 2 * (pull / r.root) ** 2 * (term - settled)
    linear = _linear(model, z, r)
    if coupling is None:
        return Quadratic(constant, linear, 2 * half_square)

    def added(_: Array, left: Array) -> Array:
        along = z[..., None]
        r = _Roots.of(model, along, left)
        own, extra = _linear(model, along, r), _linear_from_rates(model, along, left, r, coupling)
        drift = xi * coupling.effects(along, left)[1]
        return pull * extra + drift * (own + extra) + xi**2 * extra * (own + extra / 2)

    constant += time_integral(term, added, _TIME_NODES) + gaussian_cumulant(
        z, coupling.variance(term)
    )
    return Quadratic(
        constant, linear + _linear_from_rates(model, z, term, r, coupling), 2 * half_square
    )


def _linear(model: Parameters, z: Array, r: _Roots) -> Array:
    return z * (z - 1) * model.kappa * model.theta * r.span**2 / (2 * r.scale)


def _linear_from_rates(
    model: Parameters, z: Array, left: Array, r: _Roots, coupling: Coupling
) -> Array:
    reversion, sigma, _ = coupling.rates.factors()
    durations, total = coupling.rates.durations(left), jnp.zeros(())
    for i, a in enumerate(reversion):
        # The bond's duration integrated against the growing and the falling exponential.
        duration, slower = durations[..., i], jnp.where(r.root.real > a, a, r.root)
        between = exp(-slower * left) * decay_integral(r.root + a - 2 * slower, left)
        growing = (duration - between) / r.root
        falling = r.decay * (decay_integral(r.root + a, left) - duration * r.decay) / r.root
        odd = (
            r.speed * coupling.equity_rate[i]
            + model.xi * (z - coupling.discounting[i]) * coupling.vol_rate[i]
        )
        total += sigma[i] * (
            coupling.equity_rate[i] * (growing + falling) + odd * (growing - falling) / r.root
        )
    return z * (z - 1) * total / (2 * r.scale)
