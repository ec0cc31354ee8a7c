"""A reserve's work, cut into chunks of scenarios and policies that can be run anywhere."""

import dataclasses
import functools
import hashlib
import itertools
import math
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from vajax.contracts.annuities.many import Policies
from vajax.hedging.books.hedger import Hedger, Rows, in_chunks
from vajax.hedging.exposure import Exposure
from vajax.kernels.threads import usable_cores
from vajax.portfolio.checkpoints import fingerprint_of
from vajax.reserves import hedge as hedging
from vajax.reserves.hedge import Hedge
from vajax.reserves.needs import needs
from vajax.scenarios import valuing
from vajax.scenarios.sets import Scenarios
from vajax.scenarios.valuing import PathBlock

#: Scenarios in a block. A hedge's is wider, because each block fits the rows anew.
_WIDEST, _WIDEST_HEDGED = 1_024, 2_048


class Chunk(NamedTuple):
    block: int
    #: Of a book, with how many its group's chunks are filled up to.
    policies: Rows | None
    size: int

    @property
    def rows(self) -> np.ndarray:
        return np.zeros(1, int) if self.policies is None else self.policies.places


class Figures(NamedTuple):
    """A chunk's `Needs`, and with a hedge its Greeks [months, ..., paths]."""

    by_year: Any
    account: Any
    cash_value: Any
    delta: Any = np.zeros(0)
    rho: Any = np.zeros(0)
    vega: Any = np.zeros(0)


class Greatest(NamedTuple):
    """By scenario, the greatest need and the position of its year; and that need with the hedge."""

    need: Any
    year: Any
    hedged: Any
    account: Any
    cash_value: Any


@dataclasses.dataclass(frozen=True, eq=False)
class Reserver:
    """All that a worker needs."""

    contract: Any
    scenarios: Scenarios
    #: The year ends to test, and whether any policy runs beyond them.
    years: int
    is_cut: bool
    seed: int
    hedge: Hedge | None

    figures: ClassVar[Any] = Figures

    def __post_init__(self) -> None:
        vars(self)["_reader"] = _Reader(self.blocks)

    def __reduce__(self) -> tuple[Any, ...]:
        return Reserver, tuple(getattr(self, field.name) for field in dataclasses.fields(self))

    @property
    def room(self) -> int:
        """The years rounded up, so that nearby terms share compiled code."""
        return 2 ** (self.years - 1).bit_length()

    @property
    def _blocks(self) -> int:
        return math.ceil(self.scenarios.count / (_WIDEST_HEDGED if self.hedge else _WIDEST))

    @functools.cached_property
    def shaped(self) -> tuple[Any, int]:
        return valuing.in_shared_shape(self.contract, False)

    @functools.cached_property
    def chunks(self) -> list[Chunk]:
        parts: list[tuple[Rows | None, int]] = [(None, 1)]
        if isinstance(self.contract, Policies):
            every = in_chunks(self.contract)
            sizes = {rows.group: len(rows.places) for rows in reversed(every)}
            parts = [(rows, sizes[rows.group]) for rows in every]
        return [Chunk(block, *part) for block in range(self._blocks) for part in parts]

    @functools.cached_property
    def hedger(self) -> Hedger:
        key: Any = jax.random.fold_in(jax.random.key(self.seed), 1)
        return hedging.hedger_for(self.hedge, self.contract, self.block(0), self.years, key)  # type: ignore[arg-type]

    @functools.cached_property
    def fingerprint(self) -> str:
        digest = hashlib.sha256()
        for array in (x for block in self.blocks() for x in jax.tree.leaves(block)):
            digest.update(np.asarray(array).tobytes())
        groups = getattr(self.contract, "groups", {"": self.contract})
        inputs = [self.hedge, *(own for _, own in sorted(groups.items()))]
        return fingerprint_of(
            inputs, inputs, ["reserve", self.years, self.seed], digest.hexdigest()
        )

    def blocks(self) -> Iterator[PathBlock]:
        until, count = self.years if self.is_cut else None, self.scenarios.count
        given = jax.random.key(self.seed), self.shaped[1], until, self.hedge is not None
        blocks = valuing.path_blocks(self.contract, self.scenarios, *given)
        return valuing.evened(blocks, count, math.ceil(count / self._blocks))

    def block(self, number: int) -> PathBlock:
        return vars(self)["_reader"].at(number)

    def run(self, number: int, device: Any = None) -> Figures:
        """As NumPy arrays, unless the contract is traced."""
        chunk, contract = self.chunks[number], self.shaped[0]
        if (rows := chunk.policies) is not None:
            group = contract.groups[rows.group].padded(rows.places, chunk.size)
            contract = Policies({rows.group: group})
        block = self.block(chunk.block)
        with jax.default_device(device):
            found = Figures(*needs(contract, block.paths, block.market, self.room))
            if self.hedge is not None and rows is not None:
                outlook, last = hedging.outlook_on(block, self.hedger.market), 12 * self.years
                ((owed, _),) = self.hedger.along(rows, (outlook, last))
                kept = {name: getattr(owed, name)[: last + 1] for name in ("delta", "rho", "vega")}
                found = found._replace(**kept)
        return found if isinstance(found.by_year, jax.core.Tracer) else jax.device_get(found)

    def greatest(self, done: Iterable[Figures], progress: Callable[[int], Any] | None) -> Greatest:
        """From every chunk's figures, in order."""
        peaks, parts, figures = [], len(self.chunks) // self._blocks, iter(done)
        for number in range(self._blocks):
            block, total = self.block(number), None
            for part, own in enumerate(itertools.islice(figures, parts)):
                total = own if total is None else jax.tree.map(lambda x, y: x + y, total, own)
                if progress is not None:
                    progress(block.used * (part + 1) // parts - block.used * part // parts)
            assert total is not None
            unhedged = hedged = total.by_year[: self.years]
            if self.hedge is not None:
                owed = Exposure(None, total.delta, None, total.rho, total.vega)
                hedged = hedged - hedging.gains(self.hedge, self.hedger, block, owed, self.years)
            found = unhedged.max(axis=0), unhedged.argmax(axis=0), hedged.max(axis=0)
            peaks.append([x[: block.used] for x in found])
        by_scenario: Any = map(jnp.concatenate, zip(*peaks, strict=True))
        return Greatest(*by_scenario, total.account, total.cash_value)  # type: ignore[call-arg, misc, union-attr]


class _Reader:
    """Blocks by number, for threads that ask roughly in order. It keeps the latest few."""

    def __init__(self, blocks: Callable[[], Iterator[PathBlock]]) -> None:
        self._blocks, self._lock = blocks, threading.Lock()
        self._kept: dict[int, PathBlock] = {}
        self._ahead: Iterator[tuple[int, PathBlock]] = iter(())

    def at(self, number: int) -> PathBlock:
        with self._lock:
            if number < min(self._kept, default=math.inf):
                self._kept, self._ahead = {}, enumerate(self._blocks())
            while number not in self._kept:
                # After an error in the scenarios, the next to ask starts again and meets it too.
                kept, self._kept = self._kept, {}
                latest, block = next(self._ahead)
                kept.pop(latest - 2 * usable_cores() - 3, None)
                self._kept = kept | {latest: block}
            return self._kept[number]
