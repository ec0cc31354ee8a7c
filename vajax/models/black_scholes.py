"""Constant volatility."""

from typing import Any

from jax import Array

from vajax.models.equity import Equity, EquityStep, gaussian_cumulant
from vajax.models.rates import Coupling, time_integral
from vajax.numerics.checks import VOLATILITY, quantity
from vajax.numerics.noise import Noise


class BlackScholes(Equity):
    """dS/S = (r − q) dt + sigma dW, with `sigma` a yearly volatility as a decimal."""

    sigma: Array = quantity(VOLATILITY)

    def cumulant(self, z: Array, term: Array) -> Array:
        return gaussian_cumulant(z, self.sigma**2 * term)

    def rate_cumulant(self, z: Array, term: Array, coupling: Coupling) -> Array:
        covariance = self.sigma * time_integral(term, lambda t, left: coupling.equity(left))
        variance = self.sigma**2 * term + 2 * covariance + coupling.variance(term)
        return gaussian_cumulant(z, variance)

    def step(self, state: Any, constants: Array, noise: list[Noise]) -> EquityStep:
        return EquityStep(state, self.sigma**2 * constants, volatility=self.sigma)

    def expected_variance(self, state: Any, start: Array, end: Array) -> Array:
        return self.sigma**2 * (end - start)

    def vega(self, gradient: "BlackScholes") -> Array:
        return gradient.sigma

    def calibration_bounds(self) -> dict[str, tuple[float, float]]:
        return {"sigma": (1e-4, 4.0)}

    def calibration_start(self, short_vol: Array, long_vol: Array) -> dict[str, Any]:
        return {"sigma": (short_vol + long_vol) / 2}
