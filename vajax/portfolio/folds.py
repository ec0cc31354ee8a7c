"""The third stage for a book: each figure is summed into folds, whose scatter gives its error.

Control variates only change the scenarios' weights in those sums. So every row and figure gets its
own best fit, and yet rows add up to totals. The fit for a fold comes from the other folds, which
leaves no bias.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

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
    #: With controls, each antithetic pair's weight in each fold.
    weights: np.ndarray | None = None

    @classmethod
    def of(cls, count: int, run: int, controls: np.ndarray | None) -> "Folds":
        """`controls` are [controls, pairs], and are left out if there are too few pairs to fit."""
        plain = cls(count, run)
        if controls is None:
            return plain
        controls = controls[:, : count // 2].T
        controls = controls[:, np.isfinite(controls).all(axis=0)]
        controls = controls[:, controls.var(axis=0) > _LEAST_VARIANCE]
        if not 0 < _PAIRS_FOR_A_CONTROL * controls.shape[1] <= len(controls):
            return plain
        weights = plain.plain(np.arange(0, count, 2))
        fitted = np.stack([_fitted(controls, own > 0) for own in weights.T], axis=1)
        return cls(count, run, _honest(weights - fitted, plain.sizes))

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
    scatter = others.T @ others
    scatter += np.diag(_RIDGE * scatter.diagonal() + _LEAST_VARIANCE)
    return others @ np.linalg.solve(scatter, controls[is_in].sum(axis=0))


def _honest(weights: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Folds that share their fits scatter too little, so they are spread out about their sum."""
    whole = weights.sum(axis=1, keepdims=True)
    centre = whole * sizes / sizes.sum()
    spread = np.linalg.norm(whole / sizes.sum()) / np.linalg.norm(gaps(weights, sizes))
    return centre + spread * (weights - centre)
