"""The third stage for a book: each figure is summed into folds, whose scatter gives its error.

Control variates only change the scenarios' weights in those sums. So every row and figure gets its
own best fit, and yet rows add up to totals. The fit for a fold comes from the other folds, which
leaves no bias.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from vajax.results.tails import standard_error

FOLDS = 16
_RIDGE = 1e-3
#: A control with less variance is only rounding, and has no zero mean to rely on.
_LEAST_VARIANCE = 1e-12
_PAIRS_FOR_A_CONTROL = 2


@dataclasses.dataclass(frozen=True, eq=False)
class Folds:
    """`count` scenarios, dealt to the folds in runs that are independent of each other."""

    count: int
    run: int
    #: The scenarios in one independent draw; None if only whole runs are independent.
    group_size: int | None
    #: Any controls [pairs, controls], and then each antithetic pair's weight in each fold.
    controls: Any = None
    weights: Any = None

    def fitted(self, controls: np.ndarray) -> "Folds":
        """`controls` are [controls, pairs], and are left out if there are too few pairs to fit."""
        count = self.count
        controls = controls[:, : count // 2].T.astype(float)
        controls = controls[:, np.isfinite(controls).all(axis=0)]
        controls = controls[:, controls.var(axis=0) > _LEAST_VARIANCE]
        if not 0 < _PAIRS_FOR_A_CONTROL * controls.shape[1] <= len(controls):
            return self
        weights = self.plain(np.arange(0, count, 2))
        fitted = np.stack([_fitted(controls, own > 0) for own in weights.T], axis=1)
        weights = _honest(weights - fitted, self.sizes)
        return dataclasses.replace(self, controls=controls, weights=weights)

    @property
    def is_plain(self) -> bool:
        return self.group_size is not None and self.controls is None

    def error(self, values: np.ndarray) -> float:
        """Of the mean of a figure by scenario. Independent draws tell it more surely than folds."""
        if self.group_size is None:
            return float(
                mean_and_error(values @ self.controlled(np.arange(self.count)), self.sizes)[1]
            )
        if self.controls is None:
            return float(standard_error(values, self.group_size))
        pairs, controls = values.reshape(-1, 2).mean(axis=1), self.controls - self.controls.mean(0)
        pull = np.linalg.solve(_scatter(controls), controls.T)
        leverage = (controls * pull.T).sum(axis=1) + 1 / len(pairs)
        # Each pair's miss, had it been left out of the fit.
        misses = (pairs - pairs.mean() - controls @ (pull @ pairs)) / np.maximum(
            1 - leverage, _RIDGE
        )
        return float(np.linalg.norm(self.weights.sum(axis=1) * misses) / len(pairs))

    @property
    def sizes(self) -> np.ndarray:
        return np.bincount(np.arange(self.count) // self.run % FOLDS, minlength=FOLDS)

    def plain(self, places: np.ndarray, chosen: Callable[[Any], Any] | None = None) -> np.ndarray:
        """Weights [places, folds]. If only some scenarios are `chosen`, they stand for all."""
        weights = np.eye(FOLDS)[places // self.run % FOLDS] * (places < self.count)[:, None]
        if chosen is None:
            return weights
        every = np.arange(self.count)
        used = np.bincount(every[chosen(every)] // self.run % FOLDS, minlength=FOLDS)
        return weights * chosen(places)[:, None] * self.sizes / np.maximum(used, 1)

    def controlled(self, places: np.ndarray) -> np.ndarray:
        if self.weights is None:
            return self.plain(places)
        return (
            self.weights[np.minimum(places, self.count - 1) // 2] * (places < self.count)[:, None]
        )


def mean_and_error(sums: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From sums over folds of these sizes, along the last axis."""
    mean = sums.sum(axis=-1) / sizes.sum()
    return mean, np.linalg.norm(gaps(sums, sizes), axis=-1)


def gaps(sums: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Each fold's part in the mean's error. They add up over rows, and their norm is the error."""
    count, shares = np.count_nonzero(sizes), sizes / sizes.sum()
    return (
        (sums - shares * sums.sum(axis=-1, keepdims=True))
        * (count / (count - 1)) ** 0.5
        / sizes.sum()
    )


def _fitted(controls: np.ndarray, is_in: np.ndarray) -> np.ndarray:
    """The weights on other pairs that give the controls' best fit, summed over one fold."""
    others = (controls - controls[~is_in].mean(axis=0)) * ~is_in[:, None]
    return others @ np.linalg.solve(_scatter(others), controls[is_in].sum(axis=0))


def _scatter(centred: np.ndarray) -> np.ndarray:
    scatter = centred.T @ centred
    return scatter + np.diag(_RIDGE * scatter.diagonal() + _LEAST_VARIANCE)


def _honest(weights: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Folds that share their fits scatter too little, so they are spread out about their sum."""
    whole = weights.sum(axis=1, keepdims=True)
    centre = whole * sizes / sizes.sum()
    spread = np.linalg.norm(whole / sizes.sum()) / np.linalg.norm(gaps(weights, sizes))
    return centre + spread * (weights - centre)
