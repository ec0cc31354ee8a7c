"""A set of scenarios, ours or a vendor's, in the slabs that a book is valued on."""

import hashlib
from collections.abc import Iterator

import jax
import numpy as np

from vajax.checks.arguments import require_count
from vajax.checks.notices import warn
from vajax.contracts.annuities.many import Policies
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
)
from vajax.scenarios.sets import Scenarios
from vajax.scenarios.valuing import evened, other_reading, path_blocks, warn_of_contract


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
        for block in evened(path_blocks(*self._given), self.count, FOLDS * self.folds.run):
            made = Made(block.paths, None, None)
            series, _ = arranged(made, None, block.market, self._funds, self.folds.run)
            yield Slab(block.market, series)
