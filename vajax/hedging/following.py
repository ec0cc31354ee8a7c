"""What a backtest is given, and what following a policy or a book along its paths finds."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from vajax.checks.arguments import as_static_float, require_count
from vajax.checks.ranges import Range
from vajax.checks.rules import require_static
from vajax.engines.monte_carlo import MonteCarlo
from vajax.hedging.exposure import Exposure
from vajax.hedging.history import MarketHistory
from vajax.hedging.instruments import Instruments
from vajax.hedging.puts import Puts
from vajax.hedging.world import World
from vajax.models.equity.base import Equity
from vajax.models.market import Market
from vajax.models.simulation.premia import RiskPremia

_SHORTEST_HORIZON, _MOST_CELLS = 1e-4, 10_000_000


class Terms(NamedTuple):
    """The arguments of `backtest` that shape the paths and the revaluation."""

    market: Market
    world: Market | None
    history: MarketHistory | None
    premia: RiskPremia | None
    paths: int
    seed: int
    rebalances_per_year: int
    horizon: float | None
    instruments: Instruments
    method: str | None
    inner_paths: int | None

    def horizon_within(self, term: float) -> float:
        horizon = term if self.horizon is None else as_static_float(self.horizon)
        within = Range(_SHORTEST_HORIZON, term + 1e-9, "a time in years within the term")
        require_static("horizon", horizon, within)
        return horizon

    def require_cells(self, by_path: int) -> None:
        require_count("paths", self.paths, 1, max(1, _MOST_CELLS // by_path))


class Check(Protocol):
    """Nested simulation."""

    @property
    def usual_paths(self) -> int: ...

    def compared(self, date: int, path: int, engine: MonteCarlo) -> tuple[Exposure, ...]:
        """The revaluation, the simulation, and its standard errors."""
        ...


class Followed(NamedTuple):
    method: str
    #: The hedger's market, and the equity models that it is refitted with.
    market: Market
    models: list[Equity]
    term: float
    world: World
    #: As in `Calendar`.
    turn: np.ndarray
    #: As in `Tape`.
    liability: Exposure
    flows: Any
    payment_dates: np.ndarray
    check: Check
    #: The standard error of the revaluation at the start and the end, which all paths share.
    shared_error: float
    #: The hedger's, if they have been made.
    puts: Puts | None = None
