"""A book's valuation, cut into chunks that can be run in any order, anywhere."""

import dataclasses
import functools
import itertools
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import numpy as np

from vajax.checks.arguments import is_unstated
from vajax.contracts.annuities.many import Group, Policies
from vajax.contracts.funds.allocation import Allocation
from vajax.contracts.period import date_tolerance
from vajax.engines.monte_carlo import MonteCarlo
from vajax.kernels.tracing import replace
from vajax.models.market import Market
from vajax.portfolio.assumptions import Assumptions
from vajax.portfolio.book import Book
from vajax.portfolio.checkpoints import fingerprint_of
from vajax.portfolio.given import Given
from vajax.portfolio.kernel import Folded, task
from vajax.portfolio.product_book import ProductBook
from vajax.portfolio.simulated import Simulated
from vajax.portfolio.slabs import Series, SharedFunds, Slab
from vajax.portfolio.sweep import Product
from vajax.scenarios.sets import Scenarios

BLOCK, BLOCKS_IN_CHUNK = 32, 8


class Chunk(NamedTuple):
    """Policies of one group and similar terms, by their positions in it and in the book."""

    group: str
    places: np.ndarray
    rows: np.ndarray


class Figures(NamedTuple):
    """A chunk's. Sums over each fold have a last axis of folds."""

    #: For one policy of each row: [rows, parts], [rows, directions, then gamma, then assumptions].
    parts: np.ndarray
    slopes: np.ndarray
    #: The squares of the value's draws about their mean, summed [rows].
    scatter: np.ndarray
    #: Totals by count: the value in each scenario, and `Folded.flows`.
    by_scenario: np.ndarray
    flows: np.ndarray


class Ways(NamedTuple):
    """Moves of any inputs, with a leading axis of so many ways; None for a number that stays."""

    size: int
    market: Market
    #: By group, for each leaf of its policy.
    policies: dict[str, list[np.ndarray | None]]


@dataclasses.dataclass(frozen=True, eq=False)
class Valuer:
    """All that a worker needs. `run` gives the same figures wherever it is called."""

    #: As it was given, and as products with any `assumptions` written in.
    book: Book | ProductBook
    products: ProductBook
    assumptions: Assumptions | None
    market: Market
    engine: MonteCarlo
    greeks: bool
    sensitivities: tuple[str, ...] = ()
    #: Scenarios to use, beside which the market and the engine only stand in.
    given: Scenarios | None = None
    #: To differentiate in, when there are no Greeks or sensitivities.
    ways: Ways | None = None
    #: Whether each step is cut in two, on the same noise.
    halves_steps: bool = False
    #: Once a tolerance has set the engine: that tolerance, and the error that the steps leave.
    allowed: tuple[float, float] | None = None

    figures: ClassVar[Any] = Figures

    def __getstate__(self) -> dict[str, Any]:
        # Scenarios are quicker to make again than to send.
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @functools.cached_property
    def policies(self) -> Policies:
        return self.products.as_contract()

    @functools.cached_property
    def part_names(self) -> tuple[str, ...]:
        return self.policies.part_names

    @functools.cached_property
    def chunks(self) -> list[Chunk]:
        chunks, size = [], BLOCK * BLOCKS_IN_CHUNK
        for name, group in sorted(self.policies.groups.items()):
            rows = np.flatnonzero(self.products.group == name)
            order = np.argsort(-group.years_left, kind="stable")
            pieces = np.split(order, range(size, len(order), size))
            chunks += [Chunk(name, places, rows[places]) for places in pieces]
        return chunks

    @functools.cached_property
    def fingerprint(self) -> str:
        engine, groups = self.engine, sorted(self.policies.groups.items())
        seed = np.asarray(jax.random.key_data(engine.key)).tolist()
        settings = [engine.paths, engine.steps_per_year, is_unstated(engine.steps_per_year), seed]
        settings += [engine.control_variates, engine.sobol, self.greeks, self.sensitivities]
        settings += [self.given and self.scenarios.digest]
        labels = [getattr(self.products, x).tolist() for x in ("id", "row", "product", "group")]
        inputs = self.market, [x for _, x in groups]
        return fingerprint_of(inputs, (self.market, self.policies), settings, labels)

    @functools.cached_property
    def scenarios(self) -> Simulated | Given:
        policies, funds = self.policies, self._shared_funds[0]
        if self.given is not None:
            return Given(policies, self.given, funds)
        given = funds, self.greeks, self.halves_steps, self.ways and self.ways.market
        return Simulated(policies, self.market, self.engine, *given)

    @functools.cached_property
    def _shared_funds(self) -> tuple[tuple[SharedFunds, ...], dict[str, int]]:
        """Each different one, and by group the position of its own."""
        funds: list[SharedFunds] = []
        positions, has_directions = {}, bool(self.ways and jax.tree.leaves(self.ways.market))
        for name, group in sorted(self.policies.groups.items()):
            if (own := _shared_funds(group, self._moves(name), has_directions)) is not None:
                funds += [] if any(eqx.tree_equal(own, x) for x in funds) else [own]
                positions[name] = [bool(eqx.tree_equal(own, x)) for x in funds].index(True)
        return tuple(funds), positions

    def _moves(self, group: str) -> list[Any]:
        still = [None] * len(self.policies.groups[group].by_row)
        return still if self.ways is None else self.ways.policies[group]

    def run(self, number: int, device: Any = None) -> Figures:
        """One chunk, as NumPy arrays."""
        chunk, scenarios = self.chunks[number], self.scenarios
        product, cells, counts, used = self._blocks(chunk)
        position, count = self._shared_funds[1].get(chunk.group), len(chunk.rows)
        sums: Any = None
        totals, centre, moments = [], None, np.zeros((2, count))
        for slab in scenarios:
            given: Any = product, _with_funds(slab, position), cells, counts, used
            if device is not None:
                arrays, rest = eqx.partition(given, eqx.is_array)
                given = eqx.combine(jax.device_put(arrays, device), rest)
            done: Folded = jax.device_get(task(*given))
            values = done.values[:count, : int(slab.live.sum())]
            totals.append(counts.ravel()[:count] @ values)
            draws = values.reshape(count, -1, scenarios.group_size).mean(axis=-1)
            centre = draws.mean(axis=1, keepdims=True) if centre is None else centre
            moments += [((draws - centre) ** power).sum(axis=1) for power in (1, 2)]
            done = done._replace(values=None)
            sums = done if sums is None else jax.tree.map(np.add, sums, done)
        scatter = moments[1] - moments[0] ** 2 * scenarios.group_size / scenarios.count
        own = product.group.policy.part_names
        parts = np.zeros((count, len(self.part_names), sums.parts.shape[-1]))
        parts[:, [self.part_names.index(name) for name in own]] = sums.parts[:count]
        slopes = [x[:count] for x in (sums.greeks, sums.gamma, sums.assumptions) if x is not None]
        joined = np.concatenate([parts[:, :0], *slopes], axis=1)
        return Figures(parts, joined, scatter, np.concatenate(totals), sums.flows)

    def _blocks(self, chunk: Chunk) -> tuple[Product, Any, np.ndarray, np.ndarray]:
        """Filled up with rows of no count."""
        group, moves = self.policies.groups[chunk.group], self._moves(chunk.group)
        positions = np.arange(BLOCK * BLOCKS_IN_CHUNK).reshape(-1, BLOCK)
        places = chunk.places[np.minimum(positions, len(chunk.places) - 1)]
        is_real = positions < len(chunk.places)
        cells = [np.asarray(x)[places] for x in group.columns]
        shape = group.in_common(self.policies.term)
        common = [None if own else x for x, own in zip(moves, group.by_row, strict=True)]
        by_row = [None, *itertools.compress(moves, group.by_row)]
        by_row = jax.tree.map(lambda x: x.swapaxes(0, 1)[places], by_row)
        ways = 0 if self.ways is None else self.ways.size
        product = Product(shape, _is_monthly(group), self.sensitivities, ways, common)
        counts = np.asarray(group.count)[places] * is_real
        return product, (cells, by_row), counts, is_real[:, 0].sum()


def _is_monthly(group: Group) -> bool:
    months = 12 * group.dates
    is_whole = np.all(abs(months - months.round()) < date_tolerance())
    return bool(group.policy.dates_per_year == 12 and is_whole and not _moves_at_once(group))


def _moves_at_once(group: Group) -> bool:
    """Whether a move since `index_level` has no month to show in."""
    return group.policy.index_level is not None and bool(np.any(group.years_left < 1 / 24))


def _shared_funds(group: Group, moves: list[Any], has_directions: bool) -> SharedFunds | None:
    """If every policy holds units of the same funds, which then grow once for all."""
    policy = group.policy
    fund: Any = policy.fund
    if type(fund) is not Allocation or policy.dates_per_year != 12 or _moves_at_once(group):
        return None
    level_moves = None
    for leaf, by_row, move in zip(jax.tree.leaves(policy), group.by_row, moves, strict=True):
        is_level, varies = leaf is policy.index_level, by_row or move is not None
        if is_level and has_directions and not by_row:
            level_moves = move
        elif varies and (is_level or leaf is fund.funds or leaf is fund.tracking_error):
            return None
    zeros = np.zeros(len(fund.funds))
    alike = replace(fund, shares=zeros, fees=zeros)
    return SharedFunds(alike, bool(policy.reinvest_dividends), policy.index_level, level_moves)


def _with_funds(slab: Slab, position: int | None) -> Slab:
    def own(series: Series) -> Series:
        return series._replace(funds=None if position is None else series.funds[position])

    return slab._replace(series=own(slab.series), slopes=slab.slopes and own(slab.slopes))
