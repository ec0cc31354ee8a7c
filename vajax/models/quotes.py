"""Quoted implied volatilities."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from vajax.models.market import LEVEL
from vajax.numerics.checks import Checked, InputError, Range, quantity

_TERM = Range(0, 150, "a time to expiry in years", above_lower=True)
_STRIKE = Range(0, np.inf, "a strike in index points", above_lower=True)
_QUOTED_VOL = Range(0, 4.5, "an implied volatility", above_lower=True, decimal=True)


class VolQuotes(Checked):
    """Black implied volatilities of European options, by term in years and strike in index points.

    The arrays broadcast, so a grid is `terms[:, None]`, `strikes` and a table of `vols`. Give
    `forwards` where the volatilities were implied from known forward prices: each quote is then
    matched at its own moneyness, whatever the market's dividend yield.
    """

    terms: Array = quantity(_TERM, ndim=None)
    strikes: Array = quantity(_STRIKE, ndim=None)
    vols: Array = quantity(_QUOTED_VOL, ndim=None)
    forwards: Array | None = quantity(LEVEL, ndim=None, default=None)

    def check_structure(self) -> None:
        names = ("terms", "strikes", "vols", "forwards")
        common_shape("VolQuotes", {name: getattr(self, name) for name in names})

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the arrays once broadcast, which residuals have too."""
        given = (self.terms, self.strikes, self.vols, self.forwards)
        return jnp.broadcast_shapes(*(array.shape for array in given if array is not None))


def common_shape(owner: str, arrays: dict[str, Any]) -> tuple[int, ...]:
    """The shape that the arrays broadcast to, or an error that lists their shapes."""
    shapes = {name: array.shape for name, array in arrays.items() if array is not None}
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise InputError(
            f"{owner} has shapes that do not broadcast: {listed}. Give lists of one length, or "
            "for a grid make one a column, as in terms[:, None]."
        ) from None
