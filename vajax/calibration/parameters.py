"""Which parameters a calibration moves, and how far."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from vajax.models.calibratable import Calibratable
from vajax.models.market import Market
from vajax.numerics.checks import InputError, require_choice
from vajax.numerics.least_squares import Box
from vajax.numerics.tracing import known, replace


@dataclasses.dataclass(frozen=True)
class Selection:
    """Moves named parameters of one of the market's models to and from a flat vector."""

    #: The market's field that holds the model.
    model: str
    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]

    @property
    def labels(self) -> tuple[str, ...]:
        """A name for each entry of the vector."""
        return tuple(
            f"{name}[{i}]" if shape else name
            for name, shape in zip(self.names, self.shapes, strict=True)
            for i in range(math.prod(shape))
        )

    def get(self, market: Market) -> Array:
        return self.guess(market, {})

    def guess(self, market: Market, values: Mapping[str, Any]) -> Array:
        """The vector of `values`, with the market's own where there is none."""
        own = [getattr(market, self.model).parameter(name) for name in self.names]
        pairs = zip(self.names, own, strict=True)
        return jnp.hstack([jnp.full(old.shape, values.get(name, old)) for name, old in pairs])

    def put(self, market: Market, x: Array) -> Market:
        pieces = jnp.split(x, np.cumsum([math.prod(shape) for shape in self.shapes])[:-1])
        rows = zip(self.names, pieces, self.shapes, strict=True)
        values = {name: piece.reshape(shape) for name, piece, shape in rows}
        return replace(market, **{self.model: getattr(market, self.model).with_parameters(values)})

    def feasible(self, market: Market, box: Box) -> Box:
        """The box, with the equity model's rho kept consistent with the other correlations."""
        if market.correlation is None or self.model != "equity":
            return box
        lowest, highest = market.correlation.rho_range(market.rates)
        is_rho = np.array([label.partition("[")[0] == "rho" for label in self.labels])
        return Box(*(jnp.where(is_rho, jnp.clip(edge, lowest, highest), edge) for edge in box))


def select(
    market: Market, field: str, fixed: Iterable[str], bounds: Mapping[str, tuple[float, float]]
) -> tuple[Selection, Box]:
    """The free parameters of the model in the market's `field` and their bounds."""
    model: Calibratable = getattr(market, field)
    limits, fixed = model.calibration_bounds(), tuple(fixed)
    for name in fixed:
        require_choice("fixed", name, limits)
    for name, pair in bounds.items():
        require_choice("bounds", name, limits)
        limits[name] = _checked_bounds(model, name, pair, name in fixed)
    names = tuple(name for name in limits if name not in fixed)
    if not names:
        raise InputError(f"fixed = {fixed} leaves nothing to fit: free at least one parameter.")
    shapes = tuple(jnp.shape(model.parameter(name)) for name in names)
    edges = np.array([limits[name] for name in names], dtype=float)
    lower, upper = np.repeat(edges, [math.prod(shape) for shape in shapes], axis=0).T
    return Selection(field, names, shapes), Box(jnp.asarray(lower), jnp.asarray(upper))


def _checked_bounds(model: Calibratable, name: str, pair: Any, fixed: bool) -> tuple[float, float]:
    allowed = model.parameter_ranges()[name]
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
    value = known(model.parameter(name))
    if fixed and value is not None and not np.all((lower <= value) & (value <= upper)):
        raise InputError(
            f"{name} is fixed at {value}, outside bounds[{name!r}] = {pair!r}: drop one of the two."
        )
    return lower, upper
