"""Which parameters a calibration moves, and how far."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from vajax.models.market import Market
from vajax.numerics.checks import InputError, ranges, require_choice
from vajax.numerics.least_squares import Box
from vajax.numerics.tracing import known, replace


@dataclasses.dataclass(frozen=True)
class Selection:
    """Moves the named parameters of the equity model to and from a flat vector."""

    names: tuple[str, ...]

    def get(self, market: Market) -> Array:
        return self.guess(market, {})

    def guess(self, market: Market, values: Mapping[str, Any]) -> Array:
        """The vector of `values`, with the market's own where there is none."""
        return jnp.array([values.get(name, getattr(market.equity, name)) for name in self.names])

    def put(self, market: Market, x: Array) -> Market:
        equity = replace(market.equity, **dict(zip(self.names, x, strict=True)))
        return replace(market, equity=equity)

    def feasible(self, market: Market, box: Box) -> Box:
        """The box, with rho kept where it makes a correlation matrix with the other two."""
        if market.correlation is None or "rho" not in self.names:
            return box
        lowest, highest = market.correlation.rho_range(market.rates)
        is_rho = np.array(self.names) == "rho"
        return Box(*(jnp.where(is_rho, jnp.clip(edge, lowest, highest), edge) for edge in box))


def select(
    market: Market, fixed: Iterable[str], bounds: Mapping[str, tuple[float, float]]
) -> tuple[Selection, Box]:
    """The free parameters and their bounds, from a user's choices."""
    limits = market.equity.calibration_bounds()
    fixed = (fixed,) if isinstance(fixed, str) else tuple(fixed)
    for name in fixed:
        require_choice("fixed", name, limits)
    for name, pair in bounds.items():
        require_choice("bounds", name, limits)
        limits[name] = _checked_bounds(market, name, pair, name in fixed)
    names = tuple(name for name in limits if name not in fixed)
    if not names:
        raise InputError(f"fixed = {fixed} leaves nothing to fit: free at least one parameter.")
    lower, upper = np.array([limits[name] for name in names], dtype=float).T
    return Selection(names), Box(jnp.asarray(lower), jnp.asarray(upper))


def _checked_bounds(market: Market, name: str, pair: Any, fixed: bool) -> tuple[float, float]:
    allowed = ranges(market.equity)[name]
    try:
        lower, upper = (float(edge) for edge in pair)
    except (TypeError, ValueError):
        lower = upper = np.nan
    # What lies beyond the model's own range is out of reach anyway.
    lower, upper = np.clip([lower, upper], allowed.lower, allowed.upper)
    if not lower < upper:
        raise InputError(
            f"bounds[{name!r}] = {pair!r} is not valid: give (lower, upper) in increasing order, "
            f"within {allowed.lower:g} to {allowed.upper:g}. To hold a value, use `fixed`."
        )
    value = known(getattr(market.equity, name))
    if fixed and value is not None and not np.all((lower <= value) & (value <= upper)):
        raise InputError(
            f"{name} is fixed at {value}, outside bounds[{name!r}] = {pair!r}: drop one of the two."
        )
    return lower, upper
