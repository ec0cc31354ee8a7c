"""Where a command prints, and the stage of its work, which is shown on stderr."""

import contextlib
import dataclasses
import datetime
import math
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
from rich.console import Console
from rich.live import Live
from rich.spinner import Spinner
from rich.text import Text

#: Seconds for which a log stays silent, since quick work needs no commentary.
_QUIET = 5.0
_TICK = 0.2


@dataclasses.dataclass
class _Stage:
    name: str
    total: int | None
    done: int = 0
    #: The time and the count at the first advance, before which most of the time is compiling.
    first: tuple[float, int] | None = None

    def advance(self, count: int) -> None:
        self.done += count
        self.first = self.first or (time.monotonic(), self.done)

    def progress(self, is_live: bool) -> str:
        """For a log in tenths, so that it changes seldom."""
        if not self.total or not self.first:
            return ""
        if not is_live:
            return f", {10 * (10 * self.done // self.total)}%"
        (start, before), share = self.first, f", {100 * self.done // self.total}%"
        if self.done == before:
            return share
        left = (time.monotonic() - start) * (self.total - self.done) / (self.done - before)
        return f"{share}, {datetime.timedelta(seconds=round(left))} left"


_stages: list[_Stage] = []
_live: Live | None = None
_log_started = math.inf
#: A thread for each of JAX's tracings and compilations that is under way.
_compiling: list[int] = []


def console(stderr: bool = False) -> Console:
    """A console that prints text as it is, since file names may look like markup."""
    if stderr and _live is not None:
        # Only this one prints above the stage's line.
        return _live.console
    return Console(stderr=stderr, markup=False, emoji=False, highlight=False)


def log_stages() -> None:
    """From now on, show stages even if stderr is no terminal."""
    global _log_started
    _log_started = time.monotonic()


@contextlib.contextmanager
def working(name: str = "Working", total: int | None = None) -> Iterator[Callable[[int], None]]:
    """A stage, which hides any around it. Gives a function that counts up to the `total`."""
    with contextlib.nullcontext() if _stages else _shown():
        _stages.append(stage := _Stage(name, total))
        try:
            yield stage.advance
        finally:
            _stages.pop()


@contextlib.contextmanager
def _shown() -> Iterator[None]:
    global _live
    errors, spinner, is_over = console(stderr=True), Spinner("line"), threading.Event()
    is_live, logged = errors.is_terminal and not errors.is_dumb_terminal, set[str]()

    def watch() -> None:
        while not is_over.wait(_TICK):
            line, seconds = _line(is_live), time.monotonic() - _log_started
            if is_live:
                spinner.update(text=Text(line))
            elif line and seconds >= _QUIET and line not in logged:
                logged.update([line, line.removesuffix(" (compiling)")])
                errors.print(f"[{seconds:.0f} s] {line}", soft_wrap=True)

    watcher = threading.Thread(target=watch, daemon=True)
    _live = Live(spinner, console=errors, transient=True) if is_live else None
    with _noting_compilations(), _live or contextlib.nullcontext():
        watcher.start()
        try:
            yield
        finally:
            _live = None
            is_over.set()
            watcher.join()


def _line(is_live: bool) -> str:
    remark = " (compiling)" if _compiling else ""
    # A slice, as another thread may end the stage.
    return "".join(f"{x.name}{x.progress(is_live)}{remark}" for x in _stages[-1:])


@contextlib.contextmanager
def _noting_compilations() -> Iterator[None]:
    def begun(event: str, *details: Any, **more: Any) -> None:
        if "/compile/" in event:
            _compiling.append(threading.get_ident())

    def ended(event: str, *details: Any, **more: Any) -> None:
        if "/compile/" in event and threading.get_ident() in _compiling:
            _compiling.remove(threading.get_ident())

    jax.monitoring.register_scalar_listener(begun)
    jax.monitoring.register_event_duration_secs_listener(ended)
    try:
        yield
    finally:
        jax.monitoring.unregister_scalar_listener(begun)
        jax.monitoring.unregister_event_duration_listener(ended)
        _compiling.clear()
