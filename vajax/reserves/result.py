"""What `reserve` returns."""

from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from vajax.checks.errors import InputError
from vajax.kernels.tracing import is_eager, known
from vajax.results.figures import Panel, Result, figures_panel
from vajax.results.table import Table
from vajax.results.tails import Estimate, standard_error, tail_draws, tail_expectation


class Reserve(Result):
    """A reserve in money, the separate account included, and its standard error.

    `by_scenario` has each scenario's own reserve, which is at least today's `cash_value`. If asked
    for, `by_policy` has each row's `cash_value`, its `contribution` and its share, `reserve`.

    With a hedge, `by_scenario` and `best_efforts` count its gains, and `adjusted` does not. `value`
    is then best efforts + the hedge's `error_factor` × max(0, adjusted − best efforts). The
    standard errors are for the hedge as it was fitted: another `seed` fits another.
    """

    value: Array
    stderr: Array
    by_scenario: Array
    account: Array
    cash_value: Array
    by_policy: Table | None
    level: float = eqx.field(static=True)
    _basis: str = eqx.field(static=True)
    _group_size: int = eqx.field(static=True)
    #: With a hedge: each scenario's reserve without it, and the error factor.
    _unhedged: tuple[Any, Any] | None = None

    @property
    def best_efforts(self) -> Estimate:
        """The reserve with all of any hedge's gains and costs."""
        return tail_expectation(self._scenarios[0], self.level, self._group_size)

    @property
    def adjusted(self) -> Estimate:
        """The reserve with no future hedge."""
        return tail_expectation(self._scenarios[1], self.level, self._group_size)

    def cte(self, level: float) -> Estimate:
        """The reserve at another level, such as 0.98 for capital, from the same scenarios."""
        share = 0.0 if self._unhedged is None else float(self._unhedged[1])
        return blend(*self._scenarios, share, level, self._group_size)

    @property
    def _scenarios(self) -> tuple[np.ndarray, np.ndarray]:
        if (values := known(self.by_scenario)) is None or not is_eager(self):
            raise InputError("Reserve.cte works on known values: give the level to `reserve`.")
        return values, values if self._unhedged is None else np.asarray(self._unhedged[0])

    def panels(self) -> list[Panel]:
        figures: dict[str, Any] = {"reserve": (self.value, self.stderr)}
        title = f"Unhedged CTE {100 * self.level:g}% of {self._basis}"
        if self._unhedged is not None:
            figures |= {
                "best efforts (for this seed's fit)": self.best_efforts,
                "adjusted (no hedge)": self.adjusted,
            }
            title = f"H{title[3:]}, with an error factor of {100 * self._unhedged[1]:g}%"
        figures |= {
            "account": (self.account, 0.0),
            "cash value": (self.cash_value, 0.0),
            "reserve less cash value": (self.value - self.cash_value, self.stderr),
        }
        return [figures_panel(title, figures)]


def blend(hedged: Any, unhedged: Any, error_factor: Any, level: float, group_size: int) -> Estimate:
    best, adjusted = (tail_draws(np.asarray(x), level) for x in (hedged, unhedged))
    draws = best + float(error_factor) * (adjusted.mean() > best.mean()) * (adjusted - best)
    return Estimate(float(draws.mean()), float(standard_error(draws, group_size)))
