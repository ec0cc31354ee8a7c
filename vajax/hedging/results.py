"""What a backtest returns."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from vajax.checks.arguments import CHECK_PATHS, as_count, is_unstated, require_choice, require_count
from vajax.checks.errors import InputError
from vajax.checks.keys import checked_seed
from vajax.engines.monte_carlo import MonteCarlo
from vajax.hedging.following import Check
from vajax.hedging.instruments import Costs
from vajax.hedging.trading import PARTS, Strategy, Tape, Trades, trade
from vajax.results.table import Table
from vajax.results.tails import standard_error, tail_expectation

_CHECKED = ("value", "delta", "rho", "vega")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """The insurer's profit under each strategy, in today's money.

    The insurer starts with the liability's value in cash, collects fees, pays claims and trades.
    So in the hedger's own model, with no costs or premia, every mean profit is zero. `method` names
    how the liability was revalued, and `dates` are those of a history.
    """

    times: np.ndarray
    dates: np.ndarray | None
    method: str
    strategies: Mapping[str, Strategy]
    costs: Costs
    _trades: Mapping[str, Trades]
    _tape: Tape
    _check: Check
    #: The standard error of the revaluation at the start and the end, which all paths share.
    _shared_error: float
    _instruments: tuple[str, ...]
    #: The position among the check's paths of the first of these.
    _first_path: int = 0

    @property
    def liability(self) -> np.ndarray:
        """Its value [dates, paths] in the money of each date, after that date's cash flows."""
        return np.asarray(self._tape.liability.value)

    @property
    def index(self) -> np.ndarray:
        return np.asarray(self._tape.moments.index)

    @property
    def pnl(self) -> dict[str, np.ndarray]:
        """The final profit on each path."""
        return {name: np.asarray(x.profit).sum(axis=0) for name, x in self._trades.items()}

    @property
    def pnl_std(self) -> dict[str, float]:
        """Its standard deviation. One path has none, so it gets the root of its squared steps."""
        if self._is_single:
            return {name: float(np.linalg.norm(x.profit)) for name, x in self._trades.items()}
        return {name: float(pnl.std(ddof=1)) for name, pnl in self.pnl.items()}

    @property
    def _is_single(self) -> bool:
        return self._tape.flows.shape[1] == 1

    def running_pnl(self, strategy: str) -> np.ndarray:
        """The profit so far, [dates, paths]."""
        return np.pad(
            np.cumsum(np.asarray(self._trades_of(strategy).profit), axis=0), ((1, 0), (0, 0))
        )

    def holdings(self, strategy: str) -> dict[str, np.ndarray]:
        """The units held from each date but the last, [dates − 1, paths].

        The keys are "index", "rates" and "options". Further indices add "index_NAME", and several
        rate instruments are named by their terms, as "rates_10y" is.
        """
        units = np.moveaxis(np.asarray(self._trades_of(strategy).holdings), 1, 0)
        return dict(zip(self._instruments, units, strict=True))

    def summary(self, level: float = 0.95) -> Table:
        """By strategy: profit, its spread, the share of variance removed, the tail loss, and costs.

        `cte` is the mean of the worst share 1 − `level` of final losses, or on one path of the
        losses between dates. It is left out if that would be fewer than five. The standard errors
        of profit and of `cte` include that of the liability's starting value.
        """
        stds, rows = self.pnl_std, []
        for name, pnl in self.pnl.items():
            outcome, std = self._trades[name], stds[name]
            row: dict[str, Any] = {"pnl": pnl.mean(), "std": std}
            losses = -np.ravel(outcome.profit) if self._is_single else -pnl
            if not self._is_single:
                squares = standard_error((pnl - pnl.mean()) ** 2, 1)
                error = np.hypot(standard_error(pnl, 1), self._shared_error)
                row = {"pnl": pnl.mean(), "pnl_stderr": error, "std": std}
                row["std_stderr"] = squares / (2 * std) if std else 0.0
            row["effectiveness"] = 1 - (std / stds["none"]) ** 2 if stds["none"] else 0.0
            if not 0 <= level < 1 or (1 - level) * len(losses) > 5 - 1e-9:
                row["cte"], error = tail_expectation(losses, level, 1)
                row |= (
                    {} if self._is_single else {"cte_stderr": np.hypot(error, self._shared_error)}
                )
            rows.append(row | {"costs": -np.asarray(outcome.parts)[PARTS.index("costs")].mean()})
        return Table.of({key: np.array([row[key] for row in rows]) for key in rows[0]}, stds)

    def attribution(self, statistic: str = "mean") -> Table:
        """The "mean" or "std" over paths of each cause of profit, net of the hedge.

        `time` is the decay that pays for the gamma that the hedger's model expects. The first-order
        terms use moves in excess of cash, so no carry is left over. `residual` holds the other
        second-order terms, and the error of the revaluation.
        """
        require_choice("statistic", statistic, ("mean", "std"))
        parts = np.stack([outcome.parts for outcome in self._trades.values()], axis=1)
        figures = getattr(np, statistic)(np.vstack([parts, parts.sum(axis=0)[None]]), axis=-1)
        return Table.of(dict(zip((*PARTS, "total"), figures, strict=True)), self._trades)

    def method_error(self, samples: int = 12, paths: int = CHECK_PATHS, seed: int = 1) -> Table:
        """The revaluation against fresh simulations from dates and paths drawn at random.

        Columns are root mean squares over the samples: of the figure, of its error, and of the
        check's own standard error. Delta is for a relative move in an index. A book's check has by
        default only as many `paths` as its fit. It is of the total of up to eight rows, and adds
        the squares over indices and buckets.
        """
        require_count("samples", samples := as_count(samples), 1, 10_000)
        engine = MonteCarlo(
            self._check.usual_paths if is_unstated(paths) else paths,
            12,
            seed := checked_seed("seed", seed),
        )
        usable = np.argwhere(np.asarray(self._tape.moments.marked_volatility)[:-1] >= 0.03)
        if not len(usable):
            raise InputError("The volatility is below 3% on every date: there is nothing to check.")
        rows = []
        for date, path in np.random.default_rng(seed).choice(usable, samples):
            ours, exact, noise = self._check.compared(date, self._first_path + path, engine)
            figures = exact, jax.tree.map(np.subtract, ours, exact), noise
            rows.append([[np.sum(getattr(x, name) ** 2) for name in _CHECKED] for x in figures])
        columns = np.sqrt(np.mean(rows, axis=0))
        return Table.of(
            dict(zip(("size", "error", "check_stderr"), columns, strict=True)), _CHECKED
        )

    def with_strategies(self, strategies: Mapping[str, Strategy]) -> "Backtest":
        """With further strategies on the same paths, which needs no revaluation."""
        added = {name: trade(s, self.costs, self._tape) for name, s in strategies.items()}
        for name, outcome in added.items():
            if not np.isfinite(outcome.profit).all():
                raise InputError(
                    f"The profit of {name!r} is not finite on some path: check the models' units."
                )
        return dataclasses.replace(
            self,
            strategies={**self.strategies, **strategies},
            _trades={**self._trades, **added},
        )

    def _trades_of(self, strategy: str) -> Trades:
        require_choice("strategy", strategy, self._trades)
        return self._trades[strategy]

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
