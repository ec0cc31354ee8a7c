"""`risk`: a value's sensitivity to each price that a desk trades, and the hedge that offsets it."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from vajax.checks.arguments import as_count, as_floats, require_count, require_type
from vajax.checks.errors import InputError, brief
from vajax.checks.notices import warn
from vajax.checks.ranges import POSITIVE_YEARS
from vajax.checks.rules import enforce, increasing, range_rule
from vajax.contracts.annuities.many import as_contract
from vajax.engines.engine import Engine
from vajax.engines.monte_carlo import MonteCarlo
from vajax.models.market import Market, require_market
from vajax.models.quotes.volatilities import SwaptionQuotes, VolQuotes
from vajax.month_end.paired import Batches, Held, as_held, checked
from vajax.month_end.risk_desk import MOST_CANDIDATES, Desk
from vajax.month_end.risk_hedge import best_hedge
from vajax.portfolio.assumptions import Assumptions
from vajax.portfolio.book import Book
from vajax.results.table import Table
from vajax.valuation.cautions import years_left
from vajax.valuation.error_bars import missed_jumps

SWAP_TERMS = 1, 2, 3, 5, 7, 10, 15, 20, 30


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
    require_count("options", options := as_count(options), 0, MOST_CANDIDATES)
    held = as_held(contract, market, assumptions)
    search = {"fixed": fixed, "bounds": bounds, "weights": weights, "max_steps": max_steps}
    horizon = years_left(as_contract(held))
    desk = Desk(market, _checked_terms(swap_terms), quotes, swaptions, search, horizon)
    zeros, unravel = ravel_pytree(desk.no_moves())
    moved: Any = jax.vjp(lambda x: desk.after(unravel(x)), zeros, has_aux=True)  # type: ignore[call-overload]
    (fitted, prices), back, rest = moved
    held, engine = checked("risk", held, eqx.combine(fitted, rest), engine, None)
    batches, gradients = _gradients(held, fitted, rest, engine)

    # Rows of slopes in the moves: the value's in each batch, and then each instrument's.
    no_market, no_prices = jax.tree.map(jnp.zeros_like, (fitted, prices))
    traded = desk.traded(options)
    weighings = [(x, no_prices) for x in gradients]
    weighings += [(no_market, as_floats(1.0 * (np.arange(len(prices)) == i))) for i in traded]
    slopes = np.array([back(x)[0] for x in weighings])
    if not np.isfinite(slopes).all():
        raise InputError("The value has no finite slope through this fit: check the quotes.")
    own, instruments = np.hsplit(desk.per_rise(slopes), [len(gradients)])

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
        raise InputError(
            f"swap_terms = {brief(given)} is not valid: give a list of terms in years."
        )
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
    batches = Batches.of(engine, held, market, for_grad=True)
    slope = jax.grad(lambda x, i: batches.values(held, eqx.combine(x, rest), i).sum())
    return batches, [slope(arrays, i) for i in range(len(batches.spans))]
