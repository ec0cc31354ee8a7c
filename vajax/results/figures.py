"""Figures as text and as HTML, with no more digits than their standard errors support."""

import abc
import math
from collections.abc import Mapping
from html import escape
from typing import Any, NamedTuple

import jax
import numpy as np

from vajax.checks.printing import as_call
from vajax.checks.refusals import Guarded
from vajax.kernels.tracing import frozen
from vajax.results.table import abridged, html_table, text_table


def decimals(value: float, stderr: float) -> int:
    """Enough to reach the error's second digit, or with no error six significant digits."""
    scale = max(stderr / 10, abs(value) / 1e5)
    return min(max(-math.floor(math.log10(scale)), 0), 10) if 0 < scale < math.inf else 0


def rounded(value: float, stderr: float) -> tuple[str, str]:
    """Both to the same `decimals`."""
    places = decimals(value, stderr)
    if math.isnan(stderr):
        return f"{value:z,.6g}", "nan"
    return f"{value:z,.{places}f}", f"{stderr:,.{places}f}"


def with_error(value: float, stderr: float) -> str:
    """As in 1.234 ± 0.056. An error too small to show is left out."""
    figure, error = rounded(value, stderr)
    return f"{figure} ± {error}" if error.strip("0.") else figure


class Panel(NamedTuple):
    """A table under a title. All of it is text, whatever it holds."""

    title: str
    names: list[str]
    rows: list[list[str]]

    def html(self) -> str:
        return f"<div><b>{escape(self.title)}</b>\n{html_table(self.names, self.rows)}</div>"

    def text(self) -> str:
        return f"{self.title}\n{text_table([self.names, *self.rows])}"


class Result(Guarded):
    """A result that shows the same tables in a terminal as in Jupyter."""

    @abc.abstractmethod
    def panels(self) -> list[Panel]:
        """Of known values. There are none if the arrays have been given other shapes."""

    def _shown(self) -> list[Panel]:
        result = frozen(self)
        leaves = jax.tree.leaves(result)
        if not leaves or any(isinstance(x, jax.core.Tracer) for x in leaves):
            return []
        try:
            return result.panels()
        except (TypeError, ValueError, IndexError):
            # `jax.tree.map` can put anything in the place of a figure.
            return []

    def __repr__(self) -> str:
        return "\n\n".join(panel.text() for panel in self._shown()) or as_call(self)

    def _repr_html_(self) -> str | None:
        return "".join(panel.html() for panel in self._shown()) or None


def figures_panel(
    title: str, figures: Mapping[str, Any], units: Mapping[str, str] | None = None
) -> Panel:
    """A row for each named (value, standard error), or for each element if they are arrays."""
    units = units or {}
    pairs = {name: np.broadcast_arrays(*pair) for name, pair in figures.items()}
    shape = np.broadcast_shapes(*(value.shape for value, _ in pairs.values()))

    def cells(index: tuple[int, ...]) -> list[str]:
        return [with_error(*(np.broadcast_to(x, shape)[index] for x in p)) for p in pairs.values()]

    if shape:
        names = [f"{name} ({units[name]})" if name in units else name for name in pairs]
        rows = [[str(list(index)), *cells(index)] for index in np.ndindex(shape)]
        return Panel(title, ["", *names], abridged(rows))
    width = 3 if units else 2
    rows = [
        [name, x, units.get(name, "")][:width] for name, x in zip(pairs, cells(()), strict=True)
    ]
    return Panel(title, ["", "figure", "unit"][:width], rows)
