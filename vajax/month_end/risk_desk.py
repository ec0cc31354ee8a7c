"""The prices that a desk trades, and the market that follows from them."""

import collections
from collections.abc import Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vajax.calibration.markets.fit import calibrate
from vajax.calibration.smiles.fit import fit_surface
from vajax.calibration.smiles.local_vol import fit_local_vol
from vajax.checks.arguments import as_floats
from vajax.checks.errors import InputError
from vajax.kernels.compiling import jit
from vajax.kernels.tracing import replace
from vajax.models.curves.par_rates import coupon_periods
from vajax.models.equity.local_vol import LocalVol
from vajax.models.market import Market
from vajax.models.quotes.black import black
from vajax.models.quotes.volatilities import SwaptionQuotes, VolQuotes
from vajax.month_end.shifted_curve import ShiftedCurve, on_curve

_POINT, _BASIS_POINT = 0.01, 1e-4
#: Each option that a hedge may hold costs a pass back through the calibration.
MOST_CANDIDATES = 60
_NEAR_STRIKES = np.array([[0.8], [0.9], [1.0], [1.1]])


class Desk(NamedTuple):
    """The traded prices, in the order of the table's rows, and the market that they imply."""

    market: Market
    terms: np.ndarray
    quotes: VolQuotes | None
    swaptions: SwaptionQuotes | None
    search: dict[str, Any]
    horizon: float

    @property
    def indices(self) -> tuple[str, ...]:
        return ("index",) if self.market.indices is None else self.market.indices.names

    @property
    def linear(self) -> int:
        """The number of futures and swaps."""
        return len(self.indices) + len(self.terms)

    def no_moves(self) -> list[np.ndarray]:
        """Relative moves of the indices, and shifts of zero rates and of quoted volatilities."""
        shapes: list[Any] = [(0,) if x is None else x.shape for x in (self.quotes, self.swaptions)]
        return [np.zeros(x) for x in (len(self.indices), len(self.terms), *shapes)]

    def per_rise(self, slopes: np.ndarray) -> np.ndarray:
        """From slopes [figures, moves] to changes [rows, figures] for each row's own rise."""
        is_normal = self.swaptions is not None and self.swaptions.kind == "normal"
        units = _POINT, _BASIS_POINT, _POINT, _BASIS_POINT if is_normal else _POINT
        changes = (slopes * np.repeat(units, [x.size for x in self.no_moves()])).T
        swaps = slice(len(self.indices), self.linear)
        changes[swaps] = np.linalg.solve(
            _par_slopes(self._shifted(0 * self.terms), *self._coupons).T, changes[swaps]
        )
        return changes

    def after(self, moves: list[Array]) -> tuple[tuple[Market, Array], Market]:
        """The fitted market's arrays, and the price of a unit of each notional; then its rest."""
        growth, today = 1 + moves[0], self.market
        market = replace(today, spot=today.spot * growth[0])
        if today.indices is not None:
            spots = today.indices.spots * growth[1:]
            market = replace(market, indices=replace(today.indices, spots=spots))
        market = on_curve(market, self._shifted(moves[1]))
        rates, annuities = _par_rates(market.curve, *self._coupons)
        prices = [market.spot / today.spot]
        if today.indices is not None and market.indices is not None:
            prices.append(market.indices.spots / today.indices.spots)
        prices.append((_par_rates(today.curve, *self._coupons)[0] - rates) * annuities)

        quotes: Any = self.quotes and replace(self.quotes, vols=self.quotes.vols + moves[2])
        swaptions = self.swaptions and replace(self.swaptions, vols=self.swaptions.vols + moves[3])
        if quotes is not None:
            # An option keeps its strike, so its forward moves with the index and the curve.
            forwards = self._forwards * market.forward(quotes.terms) / today.forward(quotes.terms)
            quotes = replace(quotes, forwards=forwards)
        market, errors = self._fit(market, quotes, swaptions)
        if quotes is not None:
            variances = (quotes.vols + errors) ** 2 * quotes.terms
            signs = as_floats(np.where(self._is_call, 1, -1).reshape(quotes.shape))
            worth = black(forwards, quotes.strikes, variances, signs)
            prices.append((market.curve.discount(quotes.terms) * worth / today.spot).ravel())
        arrays, rest = eqx.partition(market, eqx.is_inexact_array)
        return (arrays, jnp.hstack(prices)), rest

    def traded(self, options: int) -> list[int]:
        """The rows that a hedge may hold. Of many options, the longest that are near the money."""
        chosen: Iterable[int] = ()
        if self.quotes is not None and options:
            terms, strikes, forwards = self._each(
                self.quotes.terms, self.quotes.strikes, self._forwards
            )
            chosen = range(len(terms))
            if len(terms) > MOST_CANDIDATES:
                gaps = abs(strikes / forwards - _NEAR_STRIKES)
                nearest = (np.where(terms == x, gaps, np.inf).argmin(1) for x in np.unique(terms))
                chosen = set(np.concatenate(list(nearest))[-MOST_CANDIDATES:].tolist())
        return [*range(self.linear), *(self.linear + i for i in sorted(chosen))]

    def names(self) -> list[str]:
        names = [*self.indices, *(f"swap {x:g}y" for x in self.terms)]
        if (quotes := self.quotes) is not None:
            options = zip(self._is_call, *self._each(quotes.terms, quotes.strikes), strict=True)
            names += [f"{'call' if x else 'put'} {t:.4g}y {k:g}" for x, t, k in options]
        if (rates := self.swaptions) is not None:
            pairs = (np.broadcast_to(x, rates.shape).flat for x in (rates.expiries, rates.tenors))
            names += [f"swaption {x:.4g}y into {y:g}y" for x, y in zip(*pairs, strict=True)]
        seen: collections.Counter[str] = collections.Counter()
        for i, name in enumerate(names):
            seen[name] += 1
            names[i] += f" ({seen[name]})" * (seen[name] > 1)
        return names

    @property
    def _coupons(self) -> tuple[np.ndarray, np.ndarray]:
        return coupon_periods(self.terms, 1)

    def _shifted(self, shifts: Any) -> ShiftedCurve:
        return ShiftedCurve(self.terms, shifts, base=self.market.curve)

    def _each(self, *arrays: Any) -> list[np.ndarray]:
        return [np.broadcast_to(x, self.quotes.shape).ravel() for x in arrays]  # type: ignore[union-attr]

    @property
    def _forwards(self) -> Array:
        quotes: Any = self.quotes
        return self.market.forward(quotes.terms) if quotes.forwards is None else quotes.forwards

    @property
    def _is_call(self) -> np.ndarray:
        return np.greater(*self._each(self.quotes.strikes, self._forwards))  # type: ignore[union-attr]

    def _fit(self, market: Market, quotes: Any, swaptions: Any) -> tuple[Market, Any]:
        """With the model's volatilities less the quoted ones."""
        if quotes is not None and isinstance(market.equity, LocalVol):
            others = (x for name, x in self.search.items() if name != "weights")
            if swaptions is not None or any(others):
                raise InputError("A local-vol fit takes only quotes and weights: omit the rest.")
            surface = fit_surface(market, quotes, self.search["weights"])
            horizon = max(self.horizon, float(np.max(quotes.terms)))
            table = fit_local_vol(
                market, surface, horizon=horizon, skewed_step=market.equity.skewed_step
            )
            return table.market, surface.residuals
        if quotes is None and swaptions is None:
            return market, None
        fit = calibrate(market, quotes or swaptions, swaptions=quotes and swaptions, **self.search)
        return fit.market, fit.residuals


@jit
def _par_slopes(curve: ShiftedCurve, ends: Any, lengths: Any) -> Array:
    return jax.jacfwd(lambda x: _par_rates(replace(curve, rates=x), ends, lengths)[0])(curve.rates)


@jit
def _par_rates(curve: Any, ends: Any, lengths: Any) -> tuple[Array, Array]:
    """Of swaps that pay yearly, with the value of 1 a year."""
    discounts = curve.discount(ends)
    annuities = (lengths * discounts).sum(axis=1)
    return (1 - discounts[:, 0]) / annuities, annuities
