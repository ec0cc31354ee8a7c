"""Which parameters a calibration moves, and how far."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from vajax.checks.arguments import require_choice
from vajax.checks.errors import InputError, brief
from vajax.checks.ranges import Range
from vajax.kernels.tracing import known, replace
from vajax.models.calibratable import Calibratable
from vajax.models.market import Market
from vajax.numerics.least_squares import Box


@dataclasses.dataclass(frozen=True)
class Selection:
    """Moves named parameters of the market's models to and from a flat vector.

    A plain name belongs to the model in the market's field `main`, and "foreign.sigma" to another.
    """

    main: str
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
        own = {name: _value(market, self.main, name) for name in self.names}
        return jnp.hstack([jnp.full(old.shape, values.get(name, old)) for name, old in own.items()])

    def put(self, market: Market, x: Array) -> Market:
        pieces = jnp.split(x, np.cumsum([math.prod(shape) for shape in self.shapes])[:-1])
        for name, piece, shape in zip(self.names, pieces, self.shapes, strict=True):
            field, own_name = _split(self.main, name)
            model = getattr(market, field).with_parameters({own_name: piece.reshape(shape)})
            market = replace(market, **{field: model})
        return market

    def feasible(self, market: Market, box: Box) -> Box:
        """The box, with the equity model's rho kept consistent with the other correlations."""
        if self.main != "equity":
            return box
        lowest, highest = market.rho_range()
        is_rho = np.array([label.partition("[")[0] == "rho" for label in self.labels])
        return Box(*(jnp.where(is_rho, jnp.clip(edge, lowest, highest), edge) for edge in box))


def _split(main: str, name: str) -> tuple[str, str]:
    field, _, own_name = name.rpartition(".")
    return field or main, own_name


def _value(market: Market, main: str, name: str) -> Array:
    field, own_name = _split(main, name)
    value = getattr(market, field).parameter(own_name)
    return value if isinstance(value, Array) else jnp.asarray(value)


def select(
    market: Market,
    fields: tuple[str, ...],
    fixed: Iterable[str],
    bounds: Mapping[str, tuple[float, float]],
) -> tuple[Selection, Box]:
    """The free parameters of the models in these fields of the market, and their bounds."""
    main, fixed = fields[0], tuple(fixed)
    limits = {
        name if field == main else f"{field}.{name}": pair
        for field in fields
        for name, pair in getattr(market, field).calibration_bounds().items()
    }
    if not limits:
        raise InputError(
            f"{type(getattr(market, main)).__name__} names no parameters to fit: give it a method "
            "`calibration_bounds(self)` that maps each name to (lower, upper)."
        )
    for name in fixed:
        require_choice("fixed", name, limits)
    for name, pair in bounds.items():
        require_choice("bounds", name, limits)
        field, own_name = _split(main, name)
        limits[name] = _checked_bounds(getattr(market, field), own_name, pair, name in fixed)
    names = tuple(name for name in limits if name not in fixed)
    if not names:
        raise InputError(f"fixed = {fixed} leaves nothing to fit: free at least one parameter.")
    shapes = tuple(_value(market, main, name).shape for name in names)
    edges = np.array([limits[name] for name in names], dtype=float)
    lower, upper = np.repeat(edges, [math.prod(shape) for shape in shapes], axis=0).T
    return Selection(main, names, shapes), Box(lower, upper)


def _checked_bounds(model: Calibratable, name: str, pair: Any, fixed: bool) -> tuple[float, float]:
    allowed = model.parameter_ranges().get(name, Range(-np.inf, np.inf, "a number"))
    try:
        lower, upper = (float(edge) for edge in pair)
    except (TypeError, ValueError):
        lower = upper = np.nan
    # What lies beyond the model's own range is out of reach anyway.
    lower, upper = np.clip([lower, upper], allowed.lower, allowed.upper)
    if not lower < upper:
        raise InputError(
            f"bounds[{name!r}] = {brief(pair)} is not valid: give (lower, upper) in increasing "
            f"order, within {allowed.lower:g} to {allowed.upper:g}. To hold a value, use `fixed`."
        )
    value = known(model.parameter(name))
    if fixed and value is not None and not np.all((lower <= value) & (value <= upper)):
        raise InputError(
            f"{name} is fixed at {value}, outside bounds[{name!r}] = {pair!r}: drop one of the two."
        )
    return lower, upper
