"""Correlations between the index, its volatility and the short rate."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from vajax.models.rates import GaussianRates
from vajax.numerics.checks import CORRELATION, Checked, Rule, for_rules, quantity
from vajax.numerics.elementary import floored, small_cholesky


class Correlation(Checked):
    """Correlations of the short rate's Brownian motion with the index's and the volatility's.

    The third, of the index with its volatility, is the equity model's `rho`.
    """

    equity_rate: Array = quantity(CORRELATION, default=0.0)
    vol_rate: Array = quantity(CORRELATION, default=0.0)


class Loadings(NamedTuple):
    """Brownian steps as sums of independent normals: the volatility's, then one a rate factor."""

    rates_on_vol: Array
    rates_on_own: Array
    equity_on_rates: Array


def loadings(rates: GaussianRates, rho: Any, equity_rate: Array, vol_rate: Array) -> Loadings:
    """The Cholesky factor of the correlation matrix, ordered volatility, rates, index."""
    own = small_cholesky(rates.factors().correlation - jnp.outer(vol_rate, vol_rate))
    left, solved = equity_rate - rho * vol_rate, []
    for i in range(len(left)):
        solved.append(jnp.where(own[i, i] > 0, left[i] / floored(own[i, i], 1e-10), 0))
        left = left - own[:, i] * solved[i]
    return Loadings(vol_rate, own, jnp.stack(solved))


def feasible_range(first: Any, second: Any) -> tuple[Any, Any]:
    """The values open to the third of three correlations, given two."""
    slack = abs((1 - first**2) * (1 - second**2)) ** 0.5
    return first * second - slack, first * second + slack


def consistency(rho: Array, correlation: Correlation) -> Rule:
    """The rule that the three correlations can hold together."""
    rho, equity_rate, vol_rate = map(
        for_rules, (rho, correlation.equity_rate, correlation.vol_rate)
    )
    lowest, highest = feasible_range(rho, vol_rate)

    def message() -> str:
        return (
            f"Correlation.equity_rate = {equity_rate:g}, with the equity model's rho = {rho:g} and "
            f"vol_rate = {vol_rate:g}, makes no correlation matrix: give an equity_rate from "
            f"{lowest:.4f} to {highest:.4f}, or change the other two."
        )

    slack = 100 * np.finfo(equity_rate.dtype).eps
    return Rule((equity_rate >= lowest - slack) & (equity_rate <= highest + slack), message)
