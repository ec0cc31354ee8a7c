"""Constant volatility."""

from typing import Any, ClassVar

from jax import Array

from vajax.models.equity import Equity, EquityStep, gaussian_cumulant
from vajax.models.rates import Coupling, time_integral
from vajax.numerics.checks import VOLATILITY, quantity
from vajax.numerics.noise import Noise


class BlackScholes(Equity):
    """dS/S = (r − q) dt + sigma dW, with `sigma` a yearly volatility as a decimal."""

    sigma: Array = quantity(VOLATILITY)

    is_lognormal: ClassVar[bool] = True

    def cumulant(self, z: Array, term: Array) -> Array:
        return gaussian_cumulant(z, self.sigma**2 * term)

    def rate_cumulant(self, z: Array, term: Array, coupling: Coupling) -> Array:
        covariance = self.sigma * time_integral(term, lambda t, left: coupling.equity(left))
        variance = self.sigma**2 * term + 2 * covariance + coupling.variance(term)
        return gaussian_cumulant(z, variance)

    def rates_under_index(self, term: Array, coupling: Coupling) -> tuple[Array, Array]:
        mean = self.sigma * coupling.equity_rate * coupling.rates.bond_volatilities(term)
        return mean, coupling.rates.factor_covariance(term)

    def diffusion(self, state: Any, time: Array) -> tuple[Any, Any, Any]:
        return self.sigma, 0.0, 0.0

    def step(self, state: Any, constants: Array, noise: list[Noise]) -> EquityStep:
        return EquityStep(state, self.sigma**2 * constants, volatility=self.sigma)

    def expected_variance(self, state: Any, start: Array, end: Array) -> Array:
        return self.sigma**2 * (end - start)

    def vega(self, gradient: "BlackScholes") -> Array:
        return gradient.sigma

    def calibration_bounds(self) -> dict[str, tuple[float, float]]:
        return {"sigma": (1e-4, 4.0)}

    @staticmethod
    def calibration_start(short_vol: Array, long_vol: Array) -> dict[str, Any]:
        return {"sigma": (short_vol + long_vol) / 2}
