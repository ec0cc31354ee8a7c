"""The market: an index, a curve, and how both move."""

from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vajax.models.correlation import Correlation
from vajax.models.curve import YieldCurve
from vajax.models.equity import Cumulant, Equity, gaussian_cumulant
from vajax.models.rates import Coupling, GaussianRates
from vajax.numerics.checks import RATE, Checked, Range, Rule, quantity, require_type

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
        if self.correlation is not None:
            self.correlation.check_factors(self.rates)

    def rules(self) -> Iterable[Rule]:
        if self.correlation is not None:
            yield from self.correlation.consistency(self.equity.vol_correlation(), self.rates)

    @property
    def is_correlated(self) -> bool:
        """Whether rates are random and a correlation is given, even of zero."""
        return self.rates is not None and self.correlation is not None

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
        equity_rate, vol_rate = self.correlation.by_factor(self.rates)
        return Coupling(
            self.rates, equity_rate, vol_rate * (self.equity.vol_correlation() is not None)
        )

    def cumulant(
        self, term: Array, line: float = 0.5, approximation: str | None = None
    ) -> Cumulant:
        """z ↦ log E[(S(term) / forward)^z] under the measure of the bond that pays at `term`.

        `term` has a last axis of length 1, along which z will vary on the line Re z = `line`.
        """
        if (coupling := self.coupling()) is None:
            variance = jnp.zeros(()) if self.rates is None else self.rates.variance(term)
            return lambda z: self.equity.cumulant(z, term) + gaussian_cumulant(z, variance)
        if approximation is None:
            return self.equity.with_rates(term, coupling, line)
        return self.equity.approximated_with_rates(term, coupling, approximation)

    def forward_cumulant(self, start: Array, term: Array) -> Cumulant:
        """The same for the return S(term) / S(start) over its own mean."""
        if self.rates is None:
            return lambda z: self.equity.forward_cumulant(z, start, term)
        at_start, coupling = self.rates.log_bond_variance(start, term), self.coupling()
        if coupling is None:
            variance = at_start + self.rates.variance(term - start)
            return lambda z: (
                self.equity.forward_cumulant(z, start, term) + gaussian_cumulant(z, variance)
            )
        return lambda z: (
            self.equity.forward_with_rates(z, start, term, coupling)
            + gaussian_cumulant(z, at_start)
        )

    def has_cumulant(self, forward_start: bool) -> bool:
        """Whether `cumulant`, or `forward_cumulant`, is defined for this choice of models."""
        names = (
            ("forward_cumulant", "forward_with_rates")
            if forward_start
            else ("cumulant", "with_rates")
        )
        return self.equity.has(names[self.is_correlated])

    def has_gaussian_rates_under_index(self) -> bool:
        """Whether rates stay Gaussian with the index as numeraire."""
        return not self.is_correlated or self.equity.has("rates_under_index")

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
