"""`value_portfolio`: a book's chunks on threads, devices or a cluster, with checkpoints."""

import contextlib
import dataclasses
import itertools
import os
from collections.abc import Callable, Generator, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax

from vajax.checks.arguments import require_count, require_type
from vajax.checks.errors import InputError, brief
from vajax.engines.monte_carlo import MonteCarlo
from vajax.kernels.threads import in_order, usable_cores
from vajax.models.market import Market
from vajax.portfolio.assumptions import Assumptions
from vajax.portfolio.book import Book
from vajax.portfolio.checkpoints import Checkpoints
from vajax.portfolio.cluster import on_cluster, require_dask
from vajax.portfolio.inputs import checked_valuer
from vajax.portfolio.product_book import ProductBook
from vajax.portfolio.results import BookValuation, collected
from vajax.portfolio.tolerance import settled, warn_if_missed
from vajax.portfolio.valuer import Figures, Valuer
from vajax.scenarios.sets import Scenarios

_MOST_WORKERS = 256


def value_portfolio(
    book: Book | ProductBook,
    market: Market | Scenarios,
    engine: MonteCarlo | None = None,
    assumptions: Assumptions | None = None,
    *,
    greeks: bool = True,
    sensitivities: Sequence[str] = (),
    skip_bad: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    devices: Sequence[Any] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int], Any] | None = None,
) -> BookValuation:
    """Every row's value, parts, deltas, gamma, vega and rho on shared scenarios, and their totals.

    The engine is `MonteCarlo(1000)` unless given, and its `tolerance` is for the total. With
    `control_variates=False`, a row equals `price` and `greeks` of its policy. `sensitivities` names
    assumptions, such as "lapses" or "mortality", and gives the effect of a rise of 1% in each.
    `Scenarios` in place of the market, real-world ones too, give no Greeks and take no engine.
    Bad rows raise `BadRows`, which lists them all; with `skip_bad` they are left out and recorded
    in the result's `book.skipped`.

    Finished chunks are kept in the folder `checkpoint`, from which the same call resumes. They run
    on this process's `devices`, all by default; on a number of local Dask `workers`; or through the
    Dask `scheduler` at an address. `progress` is called with each number of rows finished.
    """
    require_type("checkpoint", checkpoint, str | os.PathLike | None, '"checkpoints"')
    require_type("progress", progress, Callable | None, "print")
    place = Place(devices, workers, scheduler)
    valuer = checked_valuer(book, market, engine, assumptions, greeks, skip_bad, (), sensitivities)
    valuer = settled(valuer)
    saved = None if checkpoint is None else Checkpoints(Path(checkpoint).expanduser(), valuer)
    result = run(valuer, place, saved, progress)
    if saved is not None:
        saved.mark_finished()
    return result


@dataclasses.dataclass(frozen=True)
class Place:
    """Where chunks run."""

    devices: Sequence[Any] | None = None
    workers: int | None = None
    scheduler: str | None = None

    def __post_init__(self) -> None:
        if len(given := [name for name, x in vars(self).items() if x is not None]) > 1:
            raise InputError(f"{' and '.join(given)} each say where to run: give one.")
        if self.devices is not None:
            listed = self.devices if isinstance(self.devices, list | tuple) else ()
            ours = [device for device in listed if isinstance(device, jax.Device)]
            if not 0 < len(set(ours)) == len(listed):
                raise InputError(
                    f"devices = {brief(self.devices)} is not valid: give a list of different "
                    "devices, such as jax.devices()[:2]."
                )
        elif given:
            if self.workers is not None:
                require_count("workers", self.workers, 1, _MOST_WORKERS)
            elif not isinstance(self.scheduler, str) or not self.scheduler.strip():
                raise InputError(
                    f"scheduler = {brief(self.scheduler)} is not valid: give an address, as "
                    "tcp://HOST:PORT."
                )
            require_dask()

    def run(self, valuer: Valuer, numbers: Sequence[int]) -> Generator[Figures, None, None]:
        """These chunks in order. Nothing starts until the first is asked for."""
        if self.workers or self.scheduler:
            yield from on_cluster(valuer, numbers, self.workers, self.scheduler)
            return
        valuer.scenarios  # noqa: B018
        devices = tuple(self.devices or jax.local_devices())
        if devices == tuple(jax.local_devices()[:1]):
            yield from in_order(valuer.run, numbers)
            return
        turns, threads = zip(numbers, itertools.cycle(devices)), len(devices) / usable_cores()
        yield from in_order(lambda turn: valuer.run(*turn), turns, threads)


def run(
    valuer: Valuer,
    place: Place,
    saved: Checkpoints | None,
    progress: Callable[[int], Any] | None,
) -> BookValuation:
    """The valuation, from saved chunks where they are sound and new ones where not."""
    numbers = range(len(valuer.chunks))
    missing = dict.fromkeys(n for n in numbers if saved is None or saved.load(n) is None)

    def chunks(new: Iterator[Figures]) -> Iterator[Figures]:
        for number in numbers:
            figures = None if saved is None or number in missing else saved.load(number)
            if figures is None:
                # A file that was sound a moment ago may have been deleted since.
                figures = next(new) if number in missing else valuer.run(number)
                if saved is not None:
                    saved.save(number, figures)
            if progress is not None:
                progress(len(valuer.chunks[number].rows))
            yield figures

    with contextlib.closing(place.run(valuer, list(missing))) as new:
        result = collected(valuer, chunks(new))
    warn_if_missed(valuer, result)
    return result
