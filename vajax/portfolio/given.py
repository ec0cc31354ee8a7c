"""A set of scenarios, ours or a vendor's, in the slabs that a book is valued on."""

import hashlib
from collections.abc import Iterator

import jax
import numpy as np

from vajax.checks.arguments import require_count
from vajax.checks.notices import warn
from vajax.contracts.annuities.many import Policies
from vajax.models.simulation.paths import Paths
from vajax.portfolio.folds import FOLDS, Folds
from vajax.portfolio.slabs import (
    MOST_BYTES_KEPT,
    Made,
    SharedFunds,
    Slab,
    arranged,
    batch_size,
    size_of,
    weighted,
    with_scenarios,
)
from vajax.scenarios.sets import Scenarios
from vajax.scenarios.valuing import other_reading, path_blocks, warn_of_contract


class Given:
    """They hold no model, and so give no Greeks of the market and no control variates."""

    has_gamma = False

    def __init__(
        self, policies: Policies, scenarios: Scenarios, funds: tuple[SharedFunds, ...]
    ) -> None:
        require_count("the number of scenarios", scenarios.count, 2 * FOLDS, 10**8)
        self._given, self._funds = (policies, scenarios), funds
        self.count, self.group_size = scenarios.count, scenarios.group_size
        self.folds = Folds(self.count, batch_size(self.count), self.group_size)
        kept, room, digest = [], MOST_BYTES_KEPT, hashlib.sha256()
        for slab in self._slabs():
            room -= size_of(slab)
            kept += [slab] * (room > 0)
            for array in jax.tree.leaves((slab.series.paths, slab.market)):
                digest.update(np.asarray(array).tobytes())
        warn_of_contract(policies, slab.market)
        if other_reading(policies, slab.market) is not None:
            warn(
                f"The book needs bonds, which are priced from {', '.join(scenarios.zero_terms)} by "
                "straight lines that are flat beyond the ends. `losses` warns if that matters."
            )
        self._kept, self.digest = kept if room > 0 else None, digest.hexdigest()

    def __iter__(self) -> Iterator[Slab]:
        for number, slab in enumerate(self._kept or self._slabs()):
            yield weighted(slab, self.folds, number)

    def _slabs(self) -> Iterator[Slab]:
        """Blocks of any width, cut anew. The last slab is filled up with repeats."""
        size, left, waiting = FOLDS * self.folds.run, self.count, None
        for paths, market, used in path_blocks(*self._given):
            paths = _columns(paths, np.arange(used))
            if waiting is not None:
                paths = jax.tree.map(_joined, waiting, paths)
            while left and (count := paths.index.shape[1]) >= min(size, left):
                made = Made(_columns(paths, np.arange(size) % count), None, None)
                series, _ = arranged(made, None, market, self._funds, self.folds.run)
                yield Slab(market, series)
                paths, left = _columns(paths, np.arange(size, count)), max(0, left - size)
            waiting = paths


def _columns(paths: Paths, places: np.ndarray) -> Paths:
    return with_scenarios(lambda x: np.asarray(x)[..., places], paths)


def _joined(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return first if first.ndim == 1 else np.concatenate([first, second], axis=-1)
