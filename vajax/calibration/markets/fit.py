"""`calibrate`: fit a market's parameters to quotes."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vajax.calibration.markets.inflation import InflationQuotes, InflationSurface
from vajax.calibration.markets.objective import (
    checked_weights,
    negligible_squares,
    weights_validity,
)
from vajax.calibration.markets.parameters import Selection, select
from vajax.calibration.markets.surface import Surface
from vajax.calibration.markets.swaptions import SwaptionSurface
from vajax.checks.arguments import require_count, require_type
from vajax.checks.errors import InputError, brief
from vajax.checks.fields import recheck, validity
from vajax.checks.guards import guarded
from vajax.checks.notices import warn
from vajax.checks.rules import nan_unless
from vajax.kernels.compiling import tuned_for_small_arrays
from vajax.kernels.tracing import frozen, is_eager, known, replace
from vajax.models.equity.base import Equity
from vajax.models.equity.fitted_terms import long_run_parameter, remember_fitted_term
from vajax.models.market import Market, require_market
from vajax.models.quotes.volatilities import SwaptionQuotes, VolQuotes
from vajax.numerics import least_squares
from vajax.numerics.least_squares import Box
from vajax.results.figures import Panel, Result, rounded

_SURFACES: dict[type, Any] = {
    VolQuotes: Surface,
    SwaptionQuotes: SwaptionSurface,
    InflationQuotes: InflationSurface,
}
_STATUS = {
    least_squares.CONVERGED: "converged",
    least_squares.STEP_LIMIT: "stopped at max_steps before converging",
    least_squares.STALLED: "stalled: no step improves the fit, but it is not at an optimum",
}
_LEAST_SHARE = 1e-20
_NO_OPTIMUM = (
    "The calibration has not converged, and its derivatives are right only at an optimum: raise "
    "max_steps, or start nearer the quotes."
)


class Calibration(Result):
    """A fitted market, differentiable in the quotes and in whatever was held fixed.

    `residuals` are model less quoted values, unweighted and shaped like the quotes.
    `converged` says that a local optimum was reached, not that the fit is good: see `rmse`.
    """

    market: Market
    residuals: Array
    rmse: Array
    converged: Array
    steps: Array
    _code: Array
    _on_bound: Array
    _values: Array
    #: The names of the fitted parameters.
    fitted: tuple[str, ...] = eqx.field(static=True)
    #: The pricer that was used.
    method: str = eqx.field(static=True)
    #: The fit to `swaptions`, if that came first.
    rates: Any = None

    @property
    def at_bounds(self) -> tuple[str, ...]:
        """The fitted parameters that ended on a bound."""
        return tuple(np.array(self.fitted, dtype=object)[np.asarray(self._on_bound)])

    @property
    def status(self) -> str:
        """How the search ended, in words."""
        bounds = f", with {', '.join(self.at_bounds)} on a bound" if self.at_bounds else ""
        first = "" if self.rates is None else f"; rates {self.rates.status}"
        return _STATUS[int(self._code)] + bounds + first

    def panels(self) -> list[Panel]:
        if np.ndim(self.rmse):
            return []
        values = zip(self.fitted, np.asarray(self._values), strict=True)
        rows = [[name, rounded(value, 0.0)[0]] for name, value in values]
        errors = np.abs(self.residuals)
        rows += [["rmse", f"{self.rmse:.3g}"], ["largest error", f"{errors.max():.3g}"]]
        title = f"Calibration to {errors.size} quotes, by {self.method}: {self.status}"
        first = [] if self.rates is None else self.rates.panels()
        return [*first, Panel(title, ["", "figure"], rows)]


def calibrate(
    market: Market,
    quotes: VolQuotes | SwaptionQuotes | InflationQuotes,
    *,
    swaptions: SwaptionQuotes | None = None,
    fixed: Iterable[str] = (),
    bounds: Mapping[str, tuple[float, float]] | None = None,
    weights: Any = None,
    optimiser: Any = None,
    max_steps: int | None = None,
) -> Calibration:
    """Fit a model by minimising Σ weight·(model vol − quoted vol)².

    `VolQuotes` fit the equity model and `SwaptionQuotes` the rate model; all else in the market
    keeps its value, as do parameters named in `fixed`. `bounds` maps a name to (lower, upper). The
    search starts from the better of `market` and a guess from the quotes. It is
    Levenberg-Marquardt, for up to 200 steps, unless an Optax `optimiser` is given, which has 2,000.

    With `swaptions` as well, rates are fitted to them first, unweighted, and then held. Names such
    as "rates.mean_reversion" then refer to the rate model.

    `InflationQuotes` are prices, not volatilities. They fit the equity model together with
    "foreign.mean_reversion" and "foreign.sigma", starting from `market`.
    """
    require_market(market)
    require_type("quotes", quotes, tuple(_SURFACES), "VolQuotes(terms, strikes, vols)")
    require_type("swaptions", swaptions, SwaptionQuotes | None, "SwaptionQuotes(...)")
    if optimiser is not None and not hasattr(optimiser, "update"):
        raise InputError(
            f"optimiser = {brief(optimiser)} is not valid: give, say, optax.adam(0.05)."
        )
    max_steps = (200 if optimiser is None else 2000) if max_steps is None else max_steps
    require_count("max_steps", max_steps, 1, 10**7)
    recheck(market, quotes)
    held, limits = dict.fromkeys([fixed] if isinstance(fixed, str) else fixed), dict(bounds or {})

    rates = None
    if swaptions is not None:
        search: dict[str, Any] = {"optimiser": optimiser, "max_steps": max_steps}
        rates = calibrate(
            market, swaptions, fixed=_of_rates(held), bounds=_of_rates(limits), **search
        )
        market = rates.market
    surface = _SURFACES[type(quotes)].of(quotes, market)
    if isinstance(quotes, SwaptionQuotes):
        held, limits = _of_rates(held) | held, _of_rates(limits) | limits
    selection, box = select(market, surface.models, held, limits)
    is_unweighted, weights = weights is None, checked_weights(weights, quotes.shape)
    given = known(weights)
    all_count = is_unweighted or (given is not None and given.min() > _LEAST_SHARE * given.max())
    problem = _Problem(market, surface, weights, bool(all_count))
    fit = _fit(problem, selection, box, optimiser, np.asarray(max_steps), surface.method(market))
    if (rmse := known(fit.rmse)) is not None and not np.isfinite(rmse):
        raise InputError(
            "The model cannot price these quotes from any starting point: check that terms are in "
            "years and strikes in the same units as spot, or give a market nearer the quotes."
        )
    if rmse is None:
        valid = nan_unless(~jnp.isnan(fit.rmse))
        fit = guarded(fit, market, quotes, problem.weights, valid=valid)
    elif not is_eager(problem) and not known(fit.converged):
        warn(_NO_OPTIMUM)
    if isinstance(quotes, VolQuotes):
        _note_terms(fit.market.equity, quotes, selection.names)
    return (
        fit
        if rates is None
        else replace(fit, rates=rates, converged=fit.converged & rates.converged)
    )


def _note_terms(equity: Equity, quotes: VolQuotes, free: tuple[str, ...]) -> None:
    if (terms := known(quotes.terms)) is None:
        return
    if long_run_parameter(equity) in (*free, None):
        remember_fitted_term(equity, float(terms.max()))
    over_time = [name for name in free if name in ("v0", "sigma0", "kappa", "theta")]
    if len(over_time) > 1 and np.ptp(terms) == 0:
        warn(
            f"The quotes have one expiry, which cannot tell {' and '.join(over_time)} apart: the "
            "fit says nothing of other terms. Add expiries, or hold all but one with `fixed`."
        )


def _of_rates(options: dict[str, Any]) -> dict[str, Any]:
    """Remove and return the options whose names start with "rates.", without that."""
    names = [name for name in options if str(name).startswith("rates.")]
    return {name.removeprefix("rates."): options.pop(name) for name in names}


class _Problem(NamedTuple):
    market: Market
    surface: Surface | SwaptionSurface | InflationSurface
    weights: Array
    #: Whether every quote has weight, so that the weighted errors give the plain ones.
    all_count: bool


@eqx.filter_custom_jvp
def _errors_found(errors: Array, surface: Any, market: Market) -> Array:
    """The search's own last errors, so that the pricer compiles again only for a derivative."""
    return errors


@_errors_found.def_jvp
def _errors_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    errors, slope = eqx.filter_jvp(lambda s, market: s.errors(market), primals[1:], tangents[1:])
    return errors, jnp.zeros_like(errors) if slope is None else slope


@tuned_for_small_arrays
def _fit(
    problem: _Problem, selection: Selection, box: Box, optimiser: Any, max_steps: Any, method: str
) -> Calibration:
    arrays, rest = eqx.partition(problem, eqx.is_inexact_array)
    rest_arrays, rest = eqx.partition(rest, eqx.is_array)

    @jax.jit
    def residuals(x: Array, data: Any) -> Array:
        market, surface, weights, _ = eqx.combine(*data, rest)
        errors = surface.errors(selection.put(market, x))
        return (jnp.sqrt(weights / weights.mean()) * errors).ravel()

    market, surface, weights, all_count = problem
    box = selection.feasible(market, box)
    guess = selection.guess(market, surface.guess(market))
    starts = box.clip(jnp.stack([selection.get(market), guess]))
    negligible = negligible_squares(weights.size)
    search = (residuals, *frozen((starts, box, (arrays, rest_arrays))), max_steps, negligible)
    if optimiser is None:
        solution = least_squares.levenberg_marquardt(*search)
    else:
        solution = least_squares.gradient_descent(optimiser, *search)

    x = least_squares.following_data(residuals, solution.x, box, (arrays, rest_arrays))
    valid = validity(market, surface.quotes) * nan_unless(jnp.isfinite(solution.cost))
    valid *= weights_validity(weights)
    fitted = selection.put(market, valid * x)
    if all_count:
        found = solution.residuals.reshape(weights.shape) / jnp.sqrt(weights / weights.mean())
        errors = _errors_found(valid * found, surface, fitted)
    else:
        errors = surface.errors(fitted)
    return Calibration(
        market=fitted,
        residuals=errors,
        rmse=jnp.sqrt(jnp.mean(errors**2)),
        converged=(solution.status == least_squares.CONVERGED) & (valid == 1),
        steps=solution.steps,
        _code=solution.status,
        _on_bound=(x <= box.lower) | (x >= box.upper),
        _values=valid * x,
        fitted=selection.labels,
        method=method,
    )
