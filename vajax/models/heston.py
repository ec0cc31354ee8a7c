"""Heston's stochastic variance."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from vajax.models import heston_scheme, heston_transform
from vajax.models.equity import Equity, EquityStep
from vajax.models.heston_transform import Parameters
from vajax.models.rates import Coupling
from vajax.numerics.checks import CORRELATION, Range, quantity
from vajax.numerics.elementary import decay_integral
from vajax.numerics.noise import Noise

VARIANCE = Range(0, 3.5, "a yearly variance (0.04 for a volatility of 20%)", decimal=True)
SPEED = Range(0, 200, "a speed of mean reversion per year")
VOL_OF_VOL = Range(0, 15, "a volatility of volatility", decimal=True)


class Heston(Equity):
    """dS/S = (r − q) dt + √v dW₁ and dv = kappa·(theta − v) dt + xi·√v dW₂ (Heston, 1993).

    `v0` and `theta` are yearly variances, `kappa` is per year, and `rho` is the correlation of
    W₁ and W₂. The variance may touch zero: nothing here needs Feller's condition.
    """

    v0: Array = quantity(VARIANCE)
    kappa: Array = quantity(SPEED)
    theta: Array = quantity(VARIANCE)
    xi: Array = quantity(VOL_OF_VOL)
    rho: Array = quantity(CORRELATION)

    drivers: ClassVar[int] = 1

    @property
    def _parameters(self) -> Parameters:
        return Parameters(self.kappa, self.theta, self.xi, self.rho)

    def cumulant(self, z: Array, term: Array) -> Array:
        constant, slope = heston_transform.riccati(self._parameters, z, term)
        return constant + slope * self.v0

    def rate_cumulant(self, z: Array, term: Array, coupling: Coupling) -> Array:
        return heston_transform.with_mean_volatility(self._parameters, self.v0, z, term, coupling)

    def is_approximate_with_rates(self) -> bool:
        return True

    def initial_state(self) -> Array:
        return self.v0

    def step_constants(self, start: Array, dt: Array) -> heston_scheme.Constants:
        return heston_scheme.step_constants(self._parameters, dt)

    def step(self, state: Array, constants: Any, noise: list[Noise]) -> EquityStep:
        return heston_scheme.step(state, constants, noise[0])

    def diffusion(self, state: Array, time: Array) -> tuple[Any, Any, Any]:
        volatility = jnp.sqrt(state)
        return volatility, self.kappa * (self.theta - state), self.xi * volatility

    def state_nodes(self, count: int, horizon: Array) -> Array:
        level = jnp.maximum(jnp.maximum(self.v0, self.theta), 1e-4)
        # The variance has an exponential tail of this scale.
        tail = self.xi**2 * decay_integral(self.kappa, horizon) / 2
        highest = 1.5 * level + 5 * jnp.sqrt(2 * level * tail) + 10 * tail
        reach = jnp.arcsinh(2 * jnp.sqrt(highest / level))
        return level / 4 * jnp.sinh(jnp.linspace(0, reach, count)) ** 2

    def vol_correlation(self) -> Array:
        return self.rho

    def expected_variance(self, state: Array, start: Array, end: Array) -> Array:
        years = end - start
        return self.theta * years + (state - self.theta) * decay_integral(self.kappa, years)

    def vega(self, gradient: "Heston") -> Array:
        return 2 * jnp.sqrt(self.v0) * gradient.v0

    def calibration_bounds(self) -> dict[str, tuple[float, float]]:
        return {
            "v0": (1e-6, 3.0),
            "kappa": (1e-3, 50.0),
            "theta": (1e-6, 3.0),
            "xi": (1e-4, 10.0),
            "rho": (-0.999, 0.999),
        }

    @staticmethod
    def calibration_start(short_vol: Array, long_vol: Array) -> dict[str, Any]:
        return {"v0": short_vol**2, "kappa": 2.0, "theta": long_vol**2, "xi": 0.7, "rho": -0.6}
