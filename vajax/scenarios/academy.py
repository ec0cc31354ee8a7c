"""The equity model of the American Academy of Actuaries' scenario generator.

Its figures are those of the Academy's report on the C3 Phase II scenarios, March 2005.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vajax.checks.arguments import as_tuple, require_choice
from vajax.checks.errors import InputError, brief
from vajax.checks.fields import Checked, Converted
from vajax.numerics.noise import antithetic_noise


class _Fund(NamedTuple):
    """Volatilities are yearly; `reversion` and `vol_of_vol` are those of its log, a month."""

    target: Any
    reversion: Any
    vol_of_vol: Any
    #: The yearly drift of the log is 0.055 + linear × vol + quadratic × vol².
    linear: Any
    quadratic: Any
    start: Any
    lowest: Any
    #: Before each month's shock, and after it.
    highest_before: Any
    highest: Any


_DRIFT = 0.055
_FUNDS = {
    "US": _Fund(0.12515, 0.35229, 0.32645, 0.56, -0.9, 0.1476, 0.0305, 0.3, 0.7988),
    "INTL": _Fund(0.14506, 0.41676, 0.32634, 0.466, -0.9, 0.1688, 0.0354, 0.3, 0.4519),
    "SMALL": _Fund(0.16341, 0.3632, 0.35789, 0.67, -0.95, 0.2049, 0.0403, 0.4, 0.9463),
    "AGGR": _Fund(0.20201, 0.35277, 0.34302, 0.715, -1.0, 0.2496, 0.0492, 0.55, 1.1387),
}
#: Of the shocks to each fund's volatility and then its return.
_CORRELATION = (
    (1.0, -0.249, 0.318, -0.082, 0.625, -0.169, 0.309, -0.183),
    (-0.249, 1.0, -0.046, 0.63, -0.123, 0.829, -0.136, 0.665),
    (0.318, -0.046, 1.0, -0.157, 0.259, -0.05, 0.236, -0.074),
    (-0.082, 0.63, -0.157, 1.0, -0.063, 0.515, -0.098, 0.558),
    (0.625, -0.123, 0.259, -0.063, 1.0, -0.276, 0.377, -0.18),
    (-0.169, 0.829, -0.05, 0.515, -0.276, 1.0, -0.142, 0.649),
    (0.309, -0.136, 0.236, -0.098, 0.377, -0.142, 1.0, -0.284),
    (-0.183, 0.665, -0.074, 0.558, -0.18, 0.649, -0.284, 1.0),
)


class AcademyEquity(Checked):
    """The Academy's real-world model of monthly total returns, with stochastic log volatility.

    `funds` are any of "US", "INTL", "SMALL" and "AGGR". In `generate_scenarios` they take the place
    of the market's first indices, in order. They are independent of interest rates.
    """

    funds: Converted[tuple[str, ...], str | Sequence[str]] = eqx.field(
        static=True, converter=as_tuple, default=("US",)
    )

    def check_structure(self) -> None:
        for name in self.funds:
            require_choice("AcademyEquity.funds", name, _FUNDS)
        if not self.funds or len(set(self.funds)) < len(self.funds):
            raise InputError(
                f"AcademyEquity.funds = {brief(self.funds)} is not valid: give each once, as in "
                '["US"].'
            )

    def simulate(self, key: Array, months: int, paths: int) -> tuple[Array, Array]:
        """Wealth from 1, and the volatility of the month just ended: [dates, funds, paths] each."""
        chosen = np.array([list(_FUNDS).index(name) for name in self.funds])
        fund = _Fund(*np.array([_FUNDS[name] for name in self.funds]).T[..., None])
        loadings = np.linalg.cholesky(_CORRELATION).reshape(len(_FUNDS), 2, -1)[chosen]
        noise = antithetic_noise(key, months, len(_CORRELATION), paths)

        def month(log_vol: Array, normals: Array) -> tuple[Array, tuple[Array, Array]]:
            to_vol, to_return = jnp.einsum("fkd,dp->kfp", loadings, normals)
            reverted = log_vol + fund.reversion * (np.log(fund.target) - log_vol)
            shocked = jnp.minimum(reverted, np.log(fund.highest_before)) + fund.vol_of_vol * to_vol
            log_vol = jnp.clip(shocked, np.log(fund.lowest), np.log(fund.highest))
            vol = jnp.exp(log_vol)
            drift = _DRIFT + fund.linear * vol + fund.quadratic * vol**2
            return log_vol, (drift / 12 + vol * to_return / 12**0.5, vol)

        start = jnp.zeros(paths) + fund.start
        returns, vols = lax.scan(month, jnp.log(start), jnp.stack([x.normal for x in noise], 1))[1]
        wealth = jnp.exp(jnp.cumsum(jnp.concatenate([0 * start[None], returns]), axis=0))
        return wealth, jnp.concatenate([start[None], vols])
