"""A model's errors on a surface of option quotes."""

import functools
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from vajax.calibration.smiles.arbitrage import warn_of_calendar_arbitrage
from vajax.checks.arguments import as_floats
from vajax.checks.errors import InputError
from vajax.contracts.options.european import Put
from vajax.engines.closed_form import ClosedForm
from vajax.engines.fourier import Fourier
from vajax.engines.transform import TermLayout
from vajax.kernels.tracing import known
from vajax.models.market import Market
from vajax.models.quotes.black import black, implied_deviation
from vajax.models.quotes.volatilities import VolQuotes
from vajax.numerics.elementary import floored

# Time values under this share of the forward are the Fourier integral's rounding.
_RESOLUTION = 1e-12


class Surface(eqx.Module):
    """Quotes, arranged so that each term's transform is computed once."""

    quotes: VolQuotes
    layout: TermLayout
    engine: ClosedForm | Fourier

    models: ClassVar[tuple[str, ...]] = ("equity",)

    @classmethod
    def of(cls, quotes: VolQuotes, market: Market) -> "Surface":
        engine = ClosedForm() if ClosedForm().refusal(_any_option(), market) is None else Fourier()
        if (reason := engine.refusal(_any_option(), market)) is not None:
            raise InputError(f"This market cannot be calibrated: {reason}. Give it a `cumulant`.")
        warn_of_calendar_arbitrage(quotes, market)
        terms = known(quotes.terms)
        if terms is None:
            # Traced terms are known to be equal only where they are broadcast.
            terms = np.arange(quotes.terms.size).reshape(quotes.terms.shape)
        return cls(quotes, TermLayout.of(np.broadcast_to(terms, quotes.shape)), engine)

    def method(self, market: Market) -> str:
        return self.engine.method(_any_option(), market)

    def errors(self, market: Market) -> Array:
        """Model less quoted volatility. Prices too small to resolve count as equal."""
        terms, strikes, vols = self._table(market)
        one, sign = jnp.ones(()), jnp.where(strikes > 1, 1, -1)
        prices = self.engine.pricer(market)(one, strikes, terms, sign)
        least = _RESOLUTION if isinstance(self.engine, Fourier) else 1e-200
        least = (
            max(least, 10 * float(jnp.finfo(jnp.result_type(float)).eps))
            if strikes.itemsize < 8
            else least
        )
        unresolved = (black(one, strikes, vols**2 * terms, sign) < least) & (prices <= least)
        # The least price is not inverted in vain: its second derivative in the strike overflows.
        prices = jnp.where(unresolved, 0, floored(prices, least))
        model = implied_deviation(prices, one, strikes, sign) / jnp.sqrt(terms)
        errors = jnp.where(unresolved, 0, model - vols)
        return errors.ravel()[self.layout.cell].reshape(self.quotes.shape)

    def guess(self, market: Market) -> dict[str, Any]:
        """The model's guess from the at-the-money quotes of the first and last terms."""
        terms, strikes, vols = self._table(market)
        distance = jnp.abs(jnp.log(strikes))
        short_vol, long_vol = (
            vols.ravel()[jnp.argmin(jnp.where(terms == term, distance, jnp.inf))]
            for term in (terms.min(), terms.max())
        )
        return market.equity.calibration_start(short_vol, long_vol)

    def _table(self, market: Market) -> tuple[Array, Array, Array]:
        """A column of terms, and tables of strikes over forwards and of volatilities."""
        quotes = self.quotes
        forwards = market.forward(quotes.terms) if quotes.forwards is None else quotes.forwards
        terms, strikes, vols = (
            jnp.broadcast_to(values, quotes.shape).ravel()[self.layout.source]
            for values in (quotes.terms, quotes.strikes / forwards, quotes.vols)
        )
        return terms[:, :1], strikes, vols


@functools.cache
def _any_option() -> Put:
    # Made on use: an array at import would start JAX's backend.
    return Put(as_floats(1.0), as_floats(1.0))
