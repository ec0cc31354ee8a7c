"""Means and tail measures of a sample, with standard errors from their influence functions."""

import contextlib
import dataclasses
from typing import Any, NamedTuple

import numpy as np

from vajax.checks.arguments import as_static_float
from vajax.checks.errors import InputError
from vajax.checks.ranges import Range
from vajax.checks.rules import require_static
from vajax.results.figures import Panel, figures_panel

_LEVEL = Range(0, 1, "a confidence level", decimal=True)
_FEWEST_IN_TAIL = 5


class Estimate(NamedTuple):
    """A figure from a sample, and its standard error."""

    value: float
    stderr: float


def standard_error(draws: np.ndarray, group_size: int) -> Any:
    """Of the mean along the last axis, where each `group_size` neighbours are one draw."""
    means = draws.reshape(*draws.shape[:-1], -1, group_size).mean(axis=-1)
    return means.std(axis=-1, ddof=1) / np.sqrt(means.shape[-1])


def value_at_risk(losses: np.ndarray, level: float, group_size: int) -> Estimate:
    """The smallest loss that a share `level` of the sample does not exceed."""
    quantile = _quantile(losses, level)
    spread = standard_error((losses > quantile).astype(float), group_size)
    # The error in probability becomes one in money through the sample's own quantiles.
    low, high = np.quantile(losses, np.clip([level - 2 * spread, level + 2 * spread], 0, 1))
    return Estimate(float(quantile), float(high - low) / 4)


def tail_expectation(losses: np.ndarray, level: float, group_size: int) -> Estimate:
    """The mean of the worst share 1 − `level` of the losses."""
    draws = tail_draws(losses, level)
    return Estimate(float(draws.mean()), float(standard_error(draws, group_size)))


def tail_draws(losses: np.ndarray, level: float) -> np.ndarray:
    """Numbers whose mean and standard error are those of the `tail_expectation`."""
    quantile = _quantile(losses, level)
    return quantile + np.maximum(losses - quantile, 0) / (1 - level)


def require_tail(level: float, count: int) -> None:
    require_static("level", as_static_float(level), _LEVEL)
    if (1 - level) * count < _FEWEST_IN_TAIL - 1e-9:
        raise InputError(
            f"level = {level:g} leaves fewer than {_FEWEST_IN_TAIL} of the {count:,} "
            "scenarios in the tail: give more scenarios, or a lower level."
        )


def _quantile(losses: np.ndarray, level: float) -> float:
    require_tail(level, len(losses))
    return np.quantile(losses, level, method="inverted_cdf")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Losses:
    """The present value of a contract's claims less its income, in each scenario."""

    values: np.ndarray
    _group_size: int

    def mean(self) -> Estimate:
        error = standard_error(self.values, self._group_size)
        return Estimate(float(self.values.mean()), float(error))

    def value_at_risk(self, level: float = 0.995) -> Estimate:
        """The loss that is exceeded with probability 1 − `level`."""
        return value_at_risk(self.values, level, self._group_size)

    def cte(self, level: float = 0.7) -> Estimate:
        """The conditional tail expectation: the mean of the worst share 1 − `level`."""
        return tail_expectation(self.values, level, self._group_size)

    def __repr__(self) -> str:
        return self._panel().text()

    def _repr_html_(self) -> str:
        return self._panel().html()

    def _panel(self) -> Panel:
        figures = {"mean": self.mean()}
        # A tail with too few scenarios is left out.
        with contextlib.suppress(InputError):
            figures["CTE 70%"] = self.cte(0.7)
            figures["CTE 95%"] = self.cte(0.95)
            figures["VaR 99.5%"] = self.value_at_risk(0.995)
        return figures_panel(f"Present value of losses in {len(self.values):,} scenarios", figures)
