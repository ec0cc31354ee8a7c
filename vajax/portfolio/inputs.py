"""Checking all that a book's valuation is given, before any work starts."""

import dataclasses
from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from vajax.checks.arguments import require_type
from vajax.checks.errors import InputError
from vajax.checks.fields import recheck
from vajax.checks.notices import warn
from vajax.contracts.annuities.annuity import VariableAnnuity
from vajax.contracts.annuities.behaviour import Lapses
from vajax.contracts.annuities.many import Policies
from vajax.engines.monte_carlo import MonteCarlo
from vajax.kernels.subclasses import overrides
from vajax.kernels.tracing import is_eager
from vajax.models.market import Market, require_market
from vajax.portfolio.assumptions import Assumptions
from vajax.portfolio.book import BadRow, Book
from vajax.portfolio.product_book import Labels, ProductBook
from vajax.portfolio.products import family_of, rows_of
from vajax.portfolio.screening import BadRows, bad_rows, screened
from vajax.portfolio.sensitivities import checked_names
from vajax.portfolio.valuer import Valuer
from vajax.results.records import described
from vajax.scenarios.sets import Scenarios
from vajax.scenarios.valuing import market_like, warn_unless_priced
from vajax.valuation.cautions import (
    MANY_SURVIVORS,
    alive_at_term,
    in_market,
    unstated_dividends,
    warn_of_slips,
)
from vajax.valuation.error_bars import missed_jumps

PATHS = 1000


def checked_valuer(
    book: Book | ProductBook,
    market: Market | Scenarios,
    engine: MonteCarlo | None,
    assumptions: Assumptions | None,
    greeks: bool,
    skip_bad: bool,
    unread: Sequence[BadRow] = (),
    sensitivities: Sequence[str] = (),
) -> Valuer:
    """`unread` are the faults of rows that never reached the book, to be listed with the rest."""
    if not isinstance(book, ProductBook):
        require_type("book", book, Book, 'read_policies("policies.csv")')
    given = None
    if isinstance(market, Scenarios):
        if engine is not None:
            raise InputError(
                "The scenarios are given, so there is nothing to simulate: omit engine."
            )
        given, market, greeks = market, market_like(market), False
    require_market(market)
    require_type("engine", engine, MonteCarlo | None, f"MonteCarlo({PATHS})")
    require_type("assumptions", assumptions, Assumptions | None, "Assumptions(Makeham())")
    require_type("greeks", greeks, bool, "False")
    engine, assumptions = engine or MonteCarlo(PATHS), assumptions or Assumptions()
    if not is_eager((book, market, engine, assumptions)):
        raise InputError(
            "value_portfolio cannot run under jit, vmap or grad: call it directly, and read the "
            "Greeks from its result."
        )
    recheck(market, engine, assumptions)
    has_slopes = greeks or bool(sensitivities)
    _require_honoured(assumptions, has_slopes)
    engine = engine_for_books(engine, market)
    if isinstance(book, ProductBook):
        _check_products(book.as_contract(), assumptions, has_slopes)
        products, terms = book, None
    else:
        book, terms = _sound_rows(book, assumptions, skip_bad, unread), assumptions
        products = _built_in(book, market, terms)
    if given is not None:
        warn_unless_priced(given)
    elif isinstance(book, Book):
        warn(*_slips(book, market, assumptions))
    else:
        warn_of_slips(policies := book.as_contract(), market)
        warn(*missed_jumps(policies, market) if has_slopes else ())
    names = checked_names(sensitivities, (group.policy for group in products.groups.values()))
    return Valuer(book, products, terms, market, engine, greeks, names, given)


def engine_for_books(engine: MonteCarlo, market: Market) -> MonteCarlo:
    if market.foreign is not None:
        raise InputError("Market.foreign is not valid for a book of policies: omit it.")
    if engine.conditional:
        raise InputError("MonteCarlo.conditional is for puts and calls, and not a book: omit it.")
    engine, policy = (
        dataclasses.replace(engine, uncorrelated_control=False),
        VariableAnnuity(1.0, 1.0),
    )
    if engine.refusal(policy, market) is not None:
        engine = dataclasses.replace(engine, control_variates=False)
    if (reason := engine.refusal(policy, market)) is not None:
        raise InputError(f"A book is valued by simulation, but {reason}: give another model.")
    return engine


def as_products(
    book: Book | ProductBook, market: Market | None, assumptions: Assumptions | None = None
) -> ProductBook:
    """A book in a built-in layout, with its assumptions written into its policies."""
    if isinstance(book, ProductBook):
        return book
    if market is not None:
        require_market(market)
    with jax.ensure_compile_time_eval():
        terms = assumptions or Assumptions()
        return _built_in(_sound_rows(book, terms, False, ()), market, terms)


def _built_in(book: Book, market: Market | None, terms: Assumptions) -> ProductBook:
    funds, keys, groups = terms.fund_map(book, market), np.empty(len(book), object), {}
    kinds = np.where(book.living_benefit == "", "gmab", book.living_benefit)
    sexes = np.full(len(book), "") if terms.male is terms.female is None else book.sex
    for kind in np.unique(kinds).tolist():
        family = family_of(book.take(kinds == kind), kind)
        for sex in np.unique(sexes[kinds == kind]).tolist():
            rows, key = (kinds == kind) & (sexes == sex), f"{kind} {sex}".strip()
            own, keys[rows] = book.take(rows), key
            product = terms.product(family, sex, funds)
            groups[key] = product.group(own, rows_of(own, terms.annuity_rates(own)))
    labels = Labels(
        book.id, book.row, book.product, book.count, book.skipped, keys, None, book.source
    )
    return ProductBook.of(groups, labels)


def _check_products(policies: Policies, given: Assumptions, greeks: bool) -> None:
    if described(given) != described(Assumptions()):
        raise InputError(
            "A book of products takes no Assumptions, or [portfolio] in a job: give each product "
            "its own life, behaviour and fund."
        )
    if greeks and (reason := policies.why_not_differentiable()):
        raise InputError(f"{reason} Or give greeks=False.")


def _require_honoured(assumptions: Assumptions, greeks: bool) -> None:
    if "policy" in overrides(type(assumptions)):
        raise InputError(
            f"value_portfolio would ignore {type(assumptions).__name__}.policy, because it values "
            "the book's columns directly: change those or the assumptions, or call `price` on each "
            "of your policies."
        )
    lapses = assumptions.behaviour if greeks else None
    if isinstance(lapses, Lapses) and (reason := lapses.why_not_differentiable(jnp.ones(()))):
        raise InputError(f"{reason} Or give greeks=False.")


def _slips(book: Book, market: Market, assumptions: Assumptions) -> Iterator[str]:
    left = book.term - book.duration
    yield from in_market(market, float(left.max()))
    reinvest = assumptions.reinvest_dividends
    yield from unstated_dividends("Assumptions", reinvest, market.dividend_yield)
    lifetime = np.flatnonzero(book.living_benefit == "glwb")
    if lifetime.size:
        first = lifetime[np.argmin((book.age + left)[lifetime])]
        alive = alive_at_term(assumptions.policy(book, int(first), market))
        if alive > MANY_SURVIVORS:
            yield (
                f"The GLWB in row {book.row[first]} stops paying at term = {book.term[first]:g}, "
                f"when {alive:.0%} of holders are still alive, so most of its cost may be left "
                "out. Check the `term` of every such row."
            )


def _sound_rows(
    book: Book, assumptions: Assumptions, skip_bad: bool, unread: Sequence[BadRow]
) -> Book:
    faults = bad_rows(book)
    # The tables are asked only about lives that make sense.
    lifeless = [bad.row for bad in faults if bad.column in ("sex", "age", "duration")]
    faults += assumptions.bad_rows(book.take(~np.isin(book.row, lifeless)))
    try:
        return screened(book, [*unread, *faults], skip_bad)
    except BadRows as error:
        total = len(book) + len({bad.row for bad in unread})
        message = str(error).replace(f" of {len(book):,} rows", f" of {total:,} rows", 1)
        raise BadRows(message, error.rows) from None
