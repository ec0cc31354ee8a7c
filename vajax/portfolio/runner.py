"""`value_portfolio`: every row's figures on shared scenarios."""

import contextlib
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from vajax.checks.arguments import require_type
from vajax.engines.monte_carlo import MonteCarlo
from vajax.models.market import Market
from vajax.portfolio.assumptions import Assumptions
from vajax.portfolio.book import Book
from vajax.portfolio.checkpoints import Checkpoints
from vajax.portfolio.inputs import checked_valuer
from vajax.portfolio.places import Place
from vajax.portfolio.product_book import ProductBook
from vajax.portfolio.results import BookValuation, collected
from vajax.portfolio.tolerance import settled, warn_if_missed
from vajax.portfolio.valuer import Figures, Valuer
from vajax.scenarios.sets import Scenarios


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


def run(
    valuer: Valuer,
    place: Place,
    saved: Checkpoints | None,
    progress: Callable[[int], Any] | None,
) -> BookValuation:
    def counted(done: Iterator[Figures]) -> Iterator[Figures]:
        for chunk, figures in zip(valuer.chunks, done, strict=True):
            if progress is not None:
                progress(len(chunk.rows))
            yield figures

    with contextlib.closing(place.finished(valuer, saved)) as done:
        result = collected(valuer, counted(done))
    warn_if_missed(valuer, result)
    return result
