"""Bonds and swaps at par, and the zero rates that they imply."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vajax.checks.arguments import as_floats
from vajax.checks.errors import InputError, brief
from vajax.checks.ranges import POSITIVE_YEARS, RATE, Range
from vajax.checks.rules import enforce, nan_unless, range_rule
from vajax.kernels.tracing import known
from vajax.numerics.types import Numbers

MOST_QUOTES = 2_000
_NEWTON_STEPS = 40


def checked_quotes(owner: str, terms: Numbers, name: str, rates: Any) -> tuple[np.ndarray, Array]:
    """Known terms and a rate for each. A traced rate that is not valid turns them all to NaN."""
    terms, rates = as_floats(terms), as_floats(rates)
    for label, values in (("terms", terms), (name, rates)):
        if not isinstance(values, Array) or values.ndim != 1 or not 0 < values.size <= MOST_QUOTES:
            raise InputError(
                f"{owner} {label} = {brief(values)} is not valid: give a flat list of 1 to "
                f"{MOST_QUOTES:,} numbers."
            )
    if terms.size != rates.size:
        raise InputError(f"{owner} has {terms.size} terms and {rates.size} {name}: give as many.")
    if (times := known(terms)) is None:
        raise InputError(
            f"{owner} terms set the size of arrays, so they cannot be traced: give plain numbers."
        )
    enforce([range_rule(f"{owner} terms", times, POSITIVE_YEARS)])
    return times, checked(f"{owner} {name}", rates, RATE)


def checked(name: str, values: Array, allowed: Range) -> Array:
    """The values, or NaN if traced ones are out of range."""
    enforce([rule := range_rule(name, values, allowed)])
    return values if known(values) is not None else values * nan_unless(rule.holds)


def coupon_periods(terms: np.ndarray, per_year: int) -> tuple[np.ndarray, np.ndarray]:
    """The end and length of each period, a row for each term, counted back from the term.

    The earliest period may be short. Rows are filled out with periods of no length.
    """
    ends = terms[:, None] - np.arange(np.ceil(terms.max() * per_year)) / per_year
    # Rounding must not leave a period of a few seconds.
    ends[:, 1:] = np.where(ends[:, 1:] > 1e-6, ends[:, 1:], 0)
    return ends, np.minimum(ends, 1 / per_year)


@jax.jit
def bootstrap(ends: Array, lengths: Array, yields: Array) -> Array:
    """The zero rates, joined by straight lines, at which each bond is worth 1. NaN if none do."""
    terms = ends[:, 0]

    def excess(rates: Array, ends: Array, lengths: Array, coupon: Array) -> Array:
        discounts = jnp.exp(-jnp.interp(ends, terms, rates) * ends)
        return coupon * (lengths @ discounts) + discounts[0] - 1

    def each_bond(function: Any, rates: Array, coupons: Array) -> Any:
        return jax.vmap(function, (None, 0, 0, 0))(rates, ends, lengths, coupons)

    def solve(_: object, start: Array) -> Array:
        def improve(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
            errors, slopes = each_bond(jax.value_and_grad(excess), state[0], start)
            return state[0] - _solve_lower(slopes, errors), jnp.abs(errors).max()

        rates, error = lax.fori_loop(0, _NEWTON_STEPS, improve, (start, start[0]))
        return jnp.where(error < 1e3 * jnp.finfo(start.dtype).eps, rates, jnp.nan)

    return lax.custom_root(
        lambda rates: each_bond(excess, rates, yields),
        lax.stop_gradient(yields),
        solve,
        lambda linear, errors: _solve_lower(jax.jacrev(linear)(errors), errors),
    )


def _solve_lower(slopes: Array, errors: Array) -> Array:
    # No bond depends on a rate beyond its own term.
    return lax.linalg.triangular_solve(slopes, errors[:, None], left_side=True, lower=True)[:, 0]
