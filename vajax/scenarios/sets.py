"""A set of scenarios, which is read a block at a time so that its size does not matter."""

import dataclasses
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from vajax.checks.arguments import require_at_most
from vajax.checks.errors import InputError

#: Arrays [dates, scenarios] by column.
Block = dict[str, np.ndarray]
RISK_NEUTRAL, REAL_WORLD = "risk-neutral", "real-world"

_COLUMNS = ("index", "variance", "short_rate", "deflator", "price_index", "inflation", "survival")
_ZERO_RATE = re.compile(r"zero_(\d+(?:\.\d+)?)y")
# Files round their times: 1/12 is often 0.0833.
_SAME_TIME = 5e-4
_MOST_GATHERED = 250_000_000


def zero_rate_name(term: float) -> str:
    return f"zero_{np.format_float_positional(term, trim='-')}y"


def zero_term(name: str) -> float:
    """The term in years of a column of zero rates, and 0 for any other name."""
    found = _ZERO_RATE.fullmatch(name)
    return float(found[1]) if found else 0.0


def index_column(name: str) -> str:
    """The column of a further index."""
    return f"index_{name}"


def is_other_index(column: str) -> bool:
    return column.startswith(index_column("")) and column.isidentifier()


def is_known_column(name: str) -> bool:
    return name in _COLUMNS or zero_term(name) > 0 or is_other_index(name)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Scenarios:
    """`count` scenarios at `times`, in years from 0. `scenarios[name]` is [dates, scenarios].

    `info` records how they were made. If `info["antithetic"]` is set, neighbours are mirror images,
    and standard errors allow for that.
    """

    times: np.ndarray
    count: int
    names: tuple[str, ...]
    info: Mapping[str, Any]
    _source: Callable[[tuple[str, ...]], Iterator[Block]]

    def blocks(self, names: Iterable[str] | None = None) -> Iterator[Block]:
        """The named columns, or all, for some scenarios at a time. No block splits a pair."""
        names = self.names if names is None else tuple(names)
        for name in names:
            if name not in self.names:
                raise InputError(
                    f"The scenarios have no column {name!r}: choose from {', '.join(self.names)}."
                )
        return self._source(names)

    def __getitem__(self, name: str) -> np.ndarray:
        what, size = f"scenarios × dates of {name!r}", self.count * len(self.times)
        require_at_most(what, size, _MOST_GATHERED, "read it a part at a time, with `blocks`")
        return np.hstack([block[name] for block in self.blocks([name])])

    def __repr__(self) -> str:
        return (
            f"Scenarios({self.count:,} × {len(self.times)} dates to {self.times[-1]:g} years, "
            f"{self.info.get('measure', 'measure unstated')}: {', '.join(self.names)})"
        )

    @property
    def group_size(self) -> int:
        """How many neighbouring scenarios make one independent draw."""
        return 2 if self.info.get("antithetic") else 1

    @property
    def indices(self) -> tuple[str, ...]:
        """The columns of all the indices, in the order of a fund's weights."""
        return ("index", *filter(is_other_index, self.names))

    @property
    def zero_terms(self) -> dict[str, float]:
        """The term in years of each column of zero rates, shortest first."""
        return {
            name: term for name in sorted(self.names, key=zero_term) if (term := zero_term(name))
        }

    def rows_at(self, dates: np.ndarray) -> np.ndarray:
        """The position of each date among the times, or −1 where there is none."""
        rows = np.searchsorted((self.times[1:] + self.times[:-1]) / 2, dates)
        return np.where(np.abs(self.times[rows] - dates) < _SAME_TIME, rows, -1)
