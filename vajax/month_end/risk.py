"""`risk`: a value's sensitivity to each price that a desk trades, and the hedge that offsets it."""

import collections
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from vajax.calibration.markets.fit import calibrate
from vajax.calibration.smiles.fit import fit_surface
from vajax.calibration.smiles.local_vol import fit_local_vol
from vajax.checks.arguments import as_count, as_floats, require_count, require_type
from vajax.checks.errors import InputError
from vajax.checks.notices import warn
from vajax.checks.ranges import POSITIVE_YEARS
from vajax.checks.rules import enforce, increasing, range_rule
from vajax.contracts.annuities.many import as_contract
from vajax.engines.engine import Engine
from vajax.engines.monte_carlo import MonteCarlo
from vajax.kernels.tracing import replace
from vajax.models.curves.par_rates import coupon_periods
from vajax.models.equity.local_vol import LocalVol
from vajax.models.market import Market, require_market
from vajax.models.quotes.black import black
from vajax.models.quotes.volatilities import SwaptionQuotes, VolQuotes
from vajax.month_end.paired import Batches, Held, as_held, checked
from vajax.month_end.risk_hedge import best_hedge
from vajax.month_end.shifted_curve import ShiftedCurve, on_curve
from vajax.portfolio.assumptions import Assumptions
from vajax.portfolio.book import Book
from vajax.results.table import Table
from vajax.valuation.cautions import years_left
from vajax.valuation.error_bars import missed_jumps

SWAP_TERMS = 1, 2, 3, 5, 7, 10, 15, 20, 30
_POINT, _BASIS_POINT = 0.01, 1e-4
#: Each option that a hedge may hold costs a pass back through the calibration.
_MOST_CANDIDATES = 60
_NEAR_STRIKES = np.array([[0.8], [0.9], [1.0], [1.1]])


def risk(
    contract: Held | Book,
    market: Market,
    quotes: VolQuotes | None = None,
    engine: Engine | None = None,
    *,
    swaptions: SwaptionQuotes | None = None,
    swap_terms: Sequence[float] = SWAP_TERMS,
    options: int = 3,
    assumptions: Assumptions | None = None,
    fixed: Iterable[str] = (),
    bounds: Mapping[str, tuple[float, float]] | None = None,
    weights: Any = None,
    max_steps: int | None = None,
) -> Table:
    """A row for each index, par swap rate, option quote and swaption quote. All are in money.

    `change` is the value's, to first order, when that one rises and the market is fitted again to
    the rest: an index by 1%, a swap rate or a normal volatility by a basis point, and any other
    volatility by a point. `hedge` is the notional to hold of futures, of swaps that receive the par
    rate yearly, and of up to so many `options`. `left` is the change that the hedge does not
    offset. `stderr` and `hedge_stderr` are standard errors. The last four keywords are those of
    `calibrate`, and `assumptions` are for a book in a built-in layout.
    """
    require_market(market)
    require_type("quotes", quotes, VolQuotes | None, "VolQuotes(terms, strikes, vols)")
    require_type("swaptions", swaptions, SwaptionQuotes | None, "SwaptionQuotes(...)")
    require_count("options", options := as_count(options), 0, _MOST_CANDIDATES)
    held = as_held(contract, market, assumptions)
    search = {"fixed": fixed, "bounds": bounds, "weights": weights, "max_steps": max_steps}
    horizon = years_left(as_contract(held))
    desk = _Desk(market, _checked_terms(swap_terms), quotes, swaptions, search, horizon)
    zeros, unravel = ravel_pytree(desk.no_moves())
    (fitted, prices), back, rest = jax.vjp(lambda x: desk.after(unravel(x)), zeros, has_aux=True)
    held, engine = checked("risk", held, eqx.combine(fitted, rest), engine, None)
    batches, gradients = _gradients(held, fitted, rest, engine)

    # Rows of slopes in the moves: the value's in each batch, and then each instrument's.
    no_market, no_prices = jax.tree.map(jnp.zeros_like, (fitted, prices))
    traded = desk.traded(options)
    weighings = [(x, no_prices) for x in gradients]
    weighings += [(no_market, as_floats(1.0 * (np.arange(len(prices)) == i))) for i in traded]
    slopes = np.array([back(x)[0] for x in weighings]) @ desk.moves_per_unit()
    if not np.isfinite(slopes).all():
        raise InputError("The value has no finite slope through this fit: check the quotes.")
    own, instruments = slopes[: len(gradients)].T, slopes[len(gradients) :].T

    held_notionals = best_hedge(own, batches.shares, instruments, desk.linear, options)
    notionals = np.zeros_like(own)
    notionals[traded] = held_notionals
    (change, error), (hedge, hedge_error) = map(batches.estimate, (own, notionals))
    left = batches.estimate(own - instruments @ held_notionals)[0]
    columns = {"change": change, "stderr": error, "hedge": hedge, "hedge_stderr": hedge_error}
    return Table.of(columns | {"left": left}, desk.names())


def _checked_terms(given: Any) -> np.ndarray:
    terms = as_floats(given)
    if not isinstance(terms, Array) or terms.ndim != 1 or not 0 < len(terms) <= 150:
        raise InputError(f"swap_terms = {given!r} is not valid: give a list of terms in years.")
    enforce([range_rule("swap_terms", terms, POSITIVE_YEARS), increasing("swap_terms", terms)])
    return np.asarray(terms)


def _gradients(
    held: Held, arrays: Market, rest: Market, engine: Engine
) -> tuple[Batches, list[Any]]:
    """The value's in the market, for each batch of paths."""
    contract, market = as_contract(held), eqx.combine(arrays, rest)
    if (reason := contract.why_not_differentiable()) is not None:
        raise InputError(reason)
    if isinstance(engine, MonteCarlo):
        warn(*missed_jumps(contract, market))
    batches = Batches.of(engine, held, market)
    slope = jax.grad(lambda x, i: batches.values(held, eqx.combine(x, rest), i).sum())
    return batches, [slope(arrays, i) for i in range(len(batches.spans))]


class _Desk(NamedTuple):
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
        shapes = [(0,) if x is None else x.shape for x in (self.quotes, self.swaptions)]
        return [np.zeros(x) for x in (len(self.indices), len(self.terms), *shapes)]

    def moves_per_unit(self) -> np.ndarray:
        """The moves that a row's rise stands for, in a column for each row."""
        is_normal = self.swaptions is not None and self.swaptions.kind == "normal"
        units = _POINT, _BASIS_POINT, _POINT, _BASIS_POINT if is_normal else _POINT
        moves = np.diag(np.repeat(units, [x.size for x in self.no_moves()]))
        swaps = slice(len(self.indices), self.linear)
        slopes = jax.jacfwd(lambda x: _par_rates(self._shifted(x), self.terms)[0])(0 * self.terms)
        moves[swaps, swaps] = _BASIS_POINT * np.linalg.inv(slopes)
        return moves

    def after(self, moves: list[Array]) -> tuple[tuple[Market, Array], Market]:
        """The fitted market's arrays, and the price of a unit of each notional; then its rest."""
        growth, today = 1 + moves[0], self.market
        market = replace(today, spot=today.spot * growth[0])
        if today.indices is not None:
            spots = today.indices.spots * growth[1:]
            market = replace(market, indices=replace(today.indices, spots=spots))
        market = on_curve(market, self._shifted(moves[1]))
        rates, annuities = _par_rates(market.curve, self.terms)
        prices = [market.spot / today.spot]
        if today.indices is not None and market.indices is not None:
            prices.append(market.indices.spots / today.indices.spots)
        prices.append((_par_rates(today.curve, self.terms)[0] - rates) * annuities)

        quotes, swaptions = (
            x and replace(x, vols=x.vols + move)
            for x, move in zip((self.quotes, self.swaptions), moves[2:], strict=True)
        )
        if quotes is not None:
            # An option keeps its strike, so its forward moves with the index and the curve.
            forwards = self._forwards * market.forward(quotes.terms) / today.forward(quotes.terms)
            quotes = replace(quotes, forwards=forwards)
        market, errors = self._fit(market, quotes, swaptions)
        if quotes is not None:
            variances = (quotes.vols + errors) ** 2 * quotes.terms
            signs = np.where(self._is_call, 1.0, -1.0).reshape(quotes.shape)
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
            if len(terms) > _MOST_CANDIDATES:
                gaps = abs(strikes / forwards - _NEAR_STRIKES)
                nearest = (np.where(terms == x, gaps, np.inf).argmin(1) for x in np.unique(terms))
                chosen = set(np.concatenate(list(nearest))[-_MOST_CANDIDATES:].tolist())
        return [*range(self.linear), *(self.linear + i for i in sorted(chosen))]

    def names(self) -> list[str]:
        names = [*self.indices, *(f"swap {x:g}y" for x in self.terms)]
        if (quotes := self.quotes) is not None:
            options = zip(self._is_call, *self._each(quotes.terms, quotes.strikes), strict=True)
            names += [f"{'call' if x else 'put'} {t:.4g}y {k:g}" for x, t, k in options]
        if (rates := self.swaptions) is not None:
            pairs = map(
                np.ravel,
                np.broadcast_arrays(rates.expiries, rates.tenors, np.empty(rates.shape))[:2],
            )
            names += [f"swaption {x:.4g}y into {y:g}y" for x, y in zip(*pairs, strict=True)]
        seen: collections.Counter[str] = collections.Counter()
        for i, name in enumerate(names):
            seen[name] += 1
            names[i] += f" ({seen[name]})" * (seen[name] > 1)
        return names

    def _shifted(self, shifts: Array) -> ShiftedCurve:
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
            horizon, skewed = (
                max(self.horizon, float(np.max(quotes.terms))),
                market.equity.skewed_step,
            )
            table = fit_local_vol(market, surface, horizon=horizon, skewed_step=skewed)
            return table.market, surface.residuals
        if quotes is None and swaptions is None:
            return market, None
        fit = calibrate(market, quotes or swaptions, swaptions=quotes and swaptions, **self.search)
        return fit.market, fit.residuals


def _par_rates(curve: Any, terms: np.ndarray) -> tuple[Array, Array]:
    """Of swaps that pay yearly, with the value of 1 a year."""
    ends, lengths = coupon_periods(terms, 1)
    discounts = curve.discount(ends)
    annuities = (lengths * discounts).sum(axis=1)
    return (1 - discounts[:, 0]) / annuities, annuities
