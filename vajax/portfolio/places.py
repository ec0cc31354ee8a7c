"""Running chunks of work on threads, devices or a cluster, with checkpoints."""

import contextlib
import dataclasses
import itertools
from collections.abc import Generator, Sequence
from typing import Any

import jax

from vajax.checks.arguments import require_count
from vajax.checks.errors import InputError, brief
from vajax.kernels.threads import in_order, usable_cores
from vajax.portfolio.checkpoints import Checkpoints, Work
from vajax.portfolio.cluster import on_cluster, require_dask

_MOST_WORKERS = 256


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

    def run(self, work: Work, numbers: Sequence[int]) -> Generator[Any, None, None]:
        """These chunks in order. Nothing starts until the first is asked for."""
        if self.workers or self.scheduler:
            yield from on_cluster(work, numbers, self.workers, self.scheduler)
            return
        work.scenarios  # noqa: B018
        devices = tuple(self.devices or jax.local_devices())
        if devices == tuple(jax.local_devices()[:1]):
            yield from in_order(work.run, numbers)
            return
        turns, threads = zip(numbers, itertools.cycle(devices)), len(devices) / usable_cores()
        yield from in_order(lambda turn: work.run(*turn), turns, threads)

    def finished(self, work: Work, saved: Checkpoints | None) -> Generator[Any, None, None]:
        """Every chunk in order: saved ones where they are sound, and new ones where not."""
        numbers = range(len(work.chunks))
        missing = dict.fromkeys(n for n in numbers if saved is None or saved.load(n) is None)
        with contextlib.closing(self.run(work, list(missing))) as new:
            for number in numbers:
                figures = None if saved is None or number in missing else saved.load(number)
                if figures is None:
                    # A file that was sound a moment ago may have been deleted since.
                    figures = next(new) if number in missing else work.run(number)
                    if saved is not None:
                        saved.save(number, figures)
                yield figures
