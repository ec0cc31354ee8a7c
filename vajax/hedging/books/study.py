"""A book along a backtest's paths."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from vajax.checks.errors import InputError
from vajax.checks.notices import warn
from vajax.contracts.annuities.many import Policies
from vajax.engines.monte_carlo import MonteCarlo
from vajax.hedging.books import samples
from vajax.hedging.books.hedger import (
    Hedger,
    Rows,
    in_chunks,
    months_apart,
    reads_indices,
    starting_from,
)
from vajax.hedging.books.samples import Outlook
from vajax.hedging.exposure import Exposure
from vajax.hedging.following import Followed, Terms
from vajax.hedging.instruments import Costs
from vajax.hedging.trading import Strategy, Tape, trade
from vajax.hedging.world import World, simulated_world
from vajax.kernels.threads import in_order
from vajax.kernels.tracing import replace
from vajax.numerics.noise import pair_means
from vajax.results.tails import standard_error

_FEWEST_LEVELLING_PATHS, _MOST_CHECKED_ROWS = 1_000, 8


def followed(policies: Policies, terms: Terms) -> Followed:
    _require_simulated(terms)
    every, months = months_apart(terms.rebalances_per_year), policies.last_month
    last = max(1, math.ceil(12 * terms.horizon_within(months / 12) - 1e-6))
    market, lived = terms.market, terms.world or terms.market
    if not reads_indices(policies):
        lived = replace(lived, indices=None)
    market = starting_from(market, [lived.spot, *(lived.indices.spots if lived.indices else ())])
    world_key, inner_key, level_key = jax.random.split(jax.random.key(terms.seed), 3)
    hedger = Hedger.of(policies, market, terms.instruments, last / 12, terms.inner_paths, inner_key)
    terms.require_cells(months * (1 + len(hedger.payment_dates) ** 2 // 8))

    def outlook(model: Any, premia: Any, count: int, key: Any) -> Outlook:
        times, drivers = jnp.arange(months + 1) / 12, policies.fund_drivers
        world = simulated_world(model, market, premia, times, 1, count, key, drivers)
        return samples.outlook_of(market, world)

    outer = outlook(lived, terms.premia, terms.paths, world_key)
    neutral = outlook(market, None, max(terms.paths, _FEWEST_LEVELLING_PATHS), level_key)
    warn(*hedger.doubts(outer, last))
    hedger.products  # noqa: B018
    done = in_order(
        lambda rows: hedger.along(rows, (outer, last), (neutral, months)), in_chunks(policies)
    )
    (liability, flows), again = functools.reduce(lambda x, y: jax.tree.map(np.add, x, y), done)
    levels, errors = _levels(hedger, neutral.world, *again)
    liability = liability._replace(value=liability.value + levels[:, None])
    moments, liability, flows = jax.tree.map(
        lambda x: x[: last + 1], (outer.world.moments, liability, flows)
    )
    passed = np.arange(last + 1)
    turn = np.where((passed % every == 0) & (passed < months), passed // every, -1)
    world, check = World(moments, outer.world.curves), _Nested(hedger, outer, last)
    found = liability, flows, hedger.payment_dates, check, errors[last]
    return Followed("regression", market, [market.equity], months / 12, world, turn, *found)


def _require_simulated(terms: Terms) -> None:
    if terms.history is not None:
        raise InputError(
            "history is not valid for a book, or a policy that is followed as one: give a `world`, "
            "or one policy with a plain Fund and one rate instrument."
        )
    if terms.method not in (None, "regression"):
        raise InputError(
            f"method = {terms.method!r} is not valid for a book, or a policy that is followed as "
            "one: omit it."
        )


def _levels(hedger: Hedger, world: World, fitted: Exposure, flows: Any) -> tuple[Any, Any]:
    """What each month's fit misses of the hedged flows after it; and that's error beside today's.

    The paths are the hedger's own, and were left out of the fit.
    """
    tape = Tape.of(hedger.market, world, fitted, flows, hedger.payment_dates)
    profit = np.asarray(trade(Strategy(delta=1.0, rho=1.0), Costs(), tape).profit)
    misses = np.pad(-np.cumsum(profit[::-1], axis=0)[::-1], ((0, 1), (0, 0)))
    discount = np.asarray(world.moments.discount).mean(axis=1)
    return misses.mean(axis=1) / discount, standard_error(misses - misses[0], 1)


@dataclasses.dataclass(frozen=True, eq=False)
class _Nested:
    """The total of a few rows, spread over the book, by fresh simulation from a month and path."""

    hedger: Hedger
    outer: Outlook
    last: int

    @property
    def usual_paths(self) -> int:
        return self.hedger.inner_paths

    @functools.cached_property
    def _rows(self) -> list[tuple[str, int, float, Any]]:
        groups = sorted(self.hedger.policies.groups.items())
        rows = [
            (name, place, float(x))
            for name, own in groups
            for place, x in enumerate(np.asarray(own.count))
        ]
        chosen = np.unique(np.linspace(0, len(rows) - 1, _MOST_CHECKED_ROWS).round().astype(int))
        return [(*rows[i], self.hedger.fit(*rows[i][:2])) for i in chosen]

    @functools.cached_property
    def _fitted(self) -> Exposure:
        def of(name: str) -> Exposure:
            places = np.array([place for own, place, *_ in self._rows if own == name])
            return self.hedger.along(Rows(name, places), (self.outer, self.last))[0][0]

        return jax.tree.map(lambda *x: sum(x), *map(of, sorted({x[0] for x in self._rows})))

    def compared(self, date: int, path: int, engine: MonteCarlo) -> tuple[Exposure, ...]:
        """The fit, the simulation, and its standard errors."""
        hedger, rows = self.hedger, self._rows

        def block(number: int) -> Exposure:
            key = jax.random.fold_in(jax.random.fold_in(engine.key, date), number)
            sample = samples.branching(
                hedger.market, self.outer, date, path, hedger.inner_paths, key
            )

            def of(row: Any) -> Exposure:
                own = hedger.fit(*row[:2], sample, row[3], np.int32(date))
                return jax.tree.map(lambda x: row[2] * np.asarray(pair_means(x)), own)

            return jax.tree.map(lambda *x: sum(x), *in_order(of, rows))

        blocks = map(block, range(math.ceil(engine.paths / hedger.inner_paths)))
        draws = jax.tree.map(lambda *x: np.concatenate(x, axis=-1), *blocks)
        return (
            jax.tree.map(lambda x: x[date, ..., path], self._fitted),
            jax.tree.map(lambda x: x.mean(axis=-1), draws),
            jax.tree.map(lambda x: standard_error(x, 1), draws),
        )
