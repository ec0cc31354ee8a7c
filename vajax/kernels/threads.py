"""Running tasks on every core."""

import collections
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from vajax.kernels.origin import thread_settings, using


def in_order(
    run: Callable[[Any], Any], tasks: Iterable[Any], per_core: float = 1, ahead: float = 2
) -> Iterator[Any]:
    """`map` on threads, with the caller's JAX settings and `ahead` tasks queued for each thread."""
    workers, settings = round(per_core * usable_cores()), thread_settings()

    def as_caller(task: Any) -> Any:
        with using(settings):
            return run(task)

    with ThreadPoolExecutor(workers) as pool:
        queue: collections.deque[Any] = collections.deque()
        for task in tasks:
            queue.append(pool.submit(as_caller, task))
            if len(queue) > ahead * workers:
                yield queue.popleft().result()
        yield from (future.result() for future in queue)


def usable_cores() -> int:
    """The number of cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
