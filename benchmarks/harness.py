"""Timing two contestants fairly, and reporting the result."""

import contextlib
import math
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax

FIRST_RELEASE = "5b9456b"
#: On a busy machine, the processor's time is a better guide. It gives no credit for a second core.
_BY_CPU = os.environ.get("BENCH_CLOCK") == "cpu"


@dataclass
class Race:
    """Warm times in seconds, with our first-call overhead and peak memory apart."""

    ours: float
    theirs: float
    compile_time: float
    peak_megabytes: float
    our_result: Any
    their_result: Any
    ours_on_one_core: float = math.nan


@dataclass
class Row:
    job: str
    peer: str
    ratio: float
    target: float
    race: Race
    detail: str

    @property
    def is_met(self) -> bool:
        return self.ratio >= self.target

    def __str__(self) -> str:
        verdict = "met" if self.is_met else "MISSED"
        by_core = self.ratio * self.race.ours / self.race.ours_on_one_core
        return (
            f"{self.job}: {self.ratio:,.1f}x {self.peer} (target {self.target:g}x, {verdict}); "
            f"{by_core:,.1f}x core for core\n"
            f"    {self.detail}\n"
            f"    warm {self.race.ours * 1e3:,.2f} ms against {self.race.theirs * 1e3:,.2f} ms; "
            f"compile {self.race.compile_time:.1f} s; peak {self.race.peak_megabytes:,.0f} MB"
        )


@dataclass
class Limit:
    """A figure of our own that has a ceiling."""

    job: str
    figure: float
    ceiling: float
    detail: str

    @property
    def is_met(self) -> bool:
        return self.figure <= self.ceiling

    def __str__(self) -> str:
        verdict = "met" if self.is_met else "MISSED"
        headline = f"{self.job}: {self.figure:,.4g} (at most {self.ceiling:,.4g}, {verdict})"
        return f"{headline}\n    {self.detail}"


@dataclass
class Figure:
    """One that is reported and has no target."""

    job: str
    figure: float
    detail: str

    def __str__(self) -> str:
        return f"{self.job}: {self.figure:,.3g}\n    {self.detail}"


def released(commit: str) -> Path:
    """A folder with the project as it was then."""
    root = Path(__file__).parents[1]
    (folder := root / "build" / commit).mkdir(parents=True, exist_ok=True)
    archive = subprocess.run(["git", "archive", commit], cwd=root, capture_output=True, check=True)
    subprocess.run(["tar", "-x"], cwd=folder, input=archive.stdout, check=True)
    return folder


def _clock() -> float:
    if not _BY_CPU:
        return time.perf_counter()
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def timed(job: Callable[[], Any]) -> tuple[float, Any]:
    start = _clock()
    result = jax.block_until_ready(job())
    return _clock() - start, result


def peak_megabytes() -> float:
    """Of the whole process so far. Linux counts kilobytes and macOS bytes."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


@contextlib.contextmanager
def one_core() -> Iterator[None]:
    """For every thread of the process, XLA's included. Only Linux can."""

    def confine(cores: set[int]) -> None:
        for thread in os.listdir("/proc/self/task"):
            with contextlib.suppress(ProcessLookupError):
                os.sched_setaffinity(int(thread), cores)

    confine({min(allowed := os.sched_getaffinity(0))})
    try:
        yield
    finally:
        confine(allowed)


def race(
    ours: Callable[[], Any], theirs: Callable[[], Any], rounds: int, by_core: bool = False
) -> Race:
    """The best of alternating rounds, so that a busy spell on the machine slows both.

    With `by_core`, ours is timed on one core too, which is all that a peer uses.
    """
    first, our_result = timed(ours)
    # Read before the peer runs.
    peak = peak_megabytes()
    our_times, their_times, confined = [], [], []
    for _ in range(rounds):
        our_times += [timed(ours)[0] for _ in range(2)]
        if by_core and sys.platform == "linux":
            with one_core():
                confined += [timed(ours)[0] for _ in range(2)]
        seconds, their_result = timed(theirs)
        their_times.append(seconds)
    warm = min(our_times)
    alone = min(confined, default=math.nan)
    return Race(warm, min(their_times), first - warm, peak, our_result, their_result, alone)
