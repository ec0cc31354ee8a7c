"""The market: an index, a curve, and how both move."""

from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vajax.models.correlation import Correlation, consistency
from vajax.models.curve import YieldCurve
from vajax.models.equity import Equity, gaussian_cumulant
from vajax.models.rates import Coupling, GaussianRates
from vajax.numerics.checks import RATE, Checked, Range, Rule, quantity, require_type
from vajax.numerics.tracing import known

LEVEL = Range(0, np.inf, "an index level", above_lower=True)


class Market(Checked):
    """An equity index and interest rates under the risk-neutral measure.

    With no `rates` model, rates follow the curve's forwards. With no `correlation`, they are
    independent of the index and its volatility. `dividend_yield` is continuous.
    """

    spot: Array = quantity(LEVEL)
    curve: YieldCurve
    equity: Equity
    rates: GaussianRates | None = None
    correlation: Correlation | None = None
    dividend_yield: Array = quantity(RATE, default=0.0)

    def check_structure(self) -> None:
        require_type("Market.curve", self.curve, YieldCurve, "YieldCurve.flat(0.04)")
        require_type("Market.equity", self.equity, Equity, "BlackScholes(0.2)")
        require_type("Market.rates", self.rates, GaussianRates | None, "HullWhite(0.05, 0.01)")
        require_type(
            "Market.correlation", self.correlation, Correlation | None, "Correlation(0.3, 0.0)"
        )

    def rules(self) -> Iterable[Rule]:
        rho = self.equity.vol_correlation()
        if self.correlation is not None and rho is not None:
            yield consistency(rho, self.correlation)

    @property
    def fixing(self) -> Array:
        """Today's index level as a constant: guarantees struck on it stay put when spot moves."""
        return lax.stop_gradient(self.spot)

    def forward(self, term: Any) -> Array:
        """The forward price of the index for delivery at `term` years."""
        term = jnp.asarray(term, float)
        return self.spot * jnp.exp((self.curve.zero_rate(term) - self.dividend_yield) * term)

    def coupling(self) -> Coupling | None:
        """How rates are tied to the index; None where they are independent by construction."""
        if self.rates is None or self.correlation is None:
            return None
        vol_rate = self.correlation.vol_rate * (self.equity.vol_correlation() is not None)
        return Coupling(self.rates, self.correlation.equity_rate[None], vol_rate[None])

    def cumulant(self, z: Array, term: Array) -> Array:
        """log E[(S(term) / forward)^z] under the measure of the bond that pays at `term`."""
        if (coupling := self.coupling()) is not None:
            return self.equity.rate_cumulant(z, term, coupling)
        alone = self.equity.cumulant(z, term)
        return (
            alone if self.rates is None else alone + gaussian_cumulant(z, self.rates.variance(term))
        )

    def has_cumulant(self) -> bool:
        """Whether `cumulant` is defined for this choice of models."""
        correlated = self.rates is not None and self.correlation is not None
        return self.equity.has("rate_cumulant" if correlated else "cumulant")

    def has_approximate_cumulant(self) -> bool:
        """Whether `cumulant` may be inexact here."""
        if self.rates is None or self.correlation is None:
            return False
        values = [known(self.correlation.equity_rate), known(self.correlation.vol_rate)]
        correlated = any(value is None or value.any() for value in values)
        return correlated and self.equity.is_approximate_with_rates()

    def has_gaussian_rates_under_index(self) -> bool:
        """Whether rates stay Gaussian with the index as numeraire."""
        independent = self.rates is None or self.correlation is None
        return independent or self.equity.has("rates_under_index")

    def rates_under_index(self, term: Array) -> tuple[Array, Array]:
        """The mean and covariance of the rate factors at `term`, with the index as numeraire."""
        if (coupling := self.coupling()) is not None:
            return self.equity.rates_under_index(term, coupling)
        assert self.rates is not None
        covariance = self.rates.factor_covariance(term)
        return jnp.zeros(len(covariance)), covariance

    def mean_short_rate(self, time: Array) -> Array:
        """The short rate where every factor is zero, which is its mean."""
        convexity = 0.0 if self.rates is None else self.rates.bond_variance_rate(time) / 2
        return self.curve.forward_rate(time) + convexity

    def bond(self, time: Array, maturity: Array, factors: tuple[Array, ...]) -> Array:
        """The price at `time` of 1 paid at `maturity`, given the rate factors at `time`."""
        forward = self.curve.discount(maturity) / self.curve.discount(time)
        if self.rates is None:
            return forward
        durations = self.rates.durations(maturity - time)
        exposure = sum(durations[..., i] * factor for i, factor in enumerate(factors))
        return forward * jnp.exp(self.rates.log_bond_adjustment(time, maturity) - exposure)
