"""Running chunks of work on Dask workers."""

import collections
import concurrent.futures
import contextlib
import importlib.util
import itertools
import logging
import os
import pickle
import re
import threading
import time
import warnings
from collections.abc import Generator, Iterator, Sequence
from typing import Any

import jax

from vajax.checks.errors import InputError
from vajax.kernels.origin import code_digest, jax_settings, using
from vajax.kernels.threads import usable_cores
from vajax.portfolio.checkpoints import Work
from vajax.results.records import VERSION

_LOOPBACK = "127.0.0.1"
_SECONDS_TO_CONNECT, _SECONDS_WITHOUT_WORKERS = 5.0, 120.0
_QUEUED_BY_THREAD = 3
_STARTING_SETTINGS = (
    "jax_enable_x64",
    "jax_compilation_cache_dir",
    "jax_persistent_cache_min_compile_time_secs",
)
_SET_BY_DASK = ("PYTHONHASHSEED", "__DASK_PARENT_PID", "DASK_PARENT")
_GIVE_ADDRESS = "give the address just as `dask scheduler` prints it"
_GIVE_TLS = (
    "give Dask the cluster's certificates. Name the files in its settings "
    "distributed.comm.tls.ca-file, .client.cert and .client.key, or in the variables "
    "DASK_DISTRIBUTED__COMM__TLS__CA_FILE, DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT and "
    "DASK_DISTRIBUTED__COMM__TLS__CLIENT__KEY"
)
_RESUME = "Any checkpoints are kept, so the same run will resume."


def require_dask() -> None:
    if importlib.util.find_spec("distributed") is None:
        raise InputError(
            "workers and scheduler need Dask: install vajax with its `cluster` extra, or run "
            "`pip install distributed`."
        )


def on_cluster(
    work: Work, numbers: Sequence[int], workers: int | None, scheduler: str | None
) -> Generator[Any, None, None]:
    """These chunks in order, from the scheduler's workers or else from local ones."""
    import cloudpickle
    from distributed import KilledWorker

    with contextlib.ExitStack() as stack:
        address = scheduler or stack.enter_context(_local_cluster(workers or 1))
        client = stack.enter_context(_connected(address))
        try:
            # A task's result, unlike scattered data, is made again if its workers die.
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                pickled = pickle.dumps((jax_settings(), cloudpickle.dumps(work)))
                parcel = client.submit(_Parcel, _setup(), pickled, pure=False)
            yield from _in_order(client, parcel, iter(numbers))
        except KilledWorker:
            raise InputError(
                f"Several workers died on one chunk: give each more memory. {_RESUME}"
            ) from None
        except (OSError, concurrent.futures.CancelledError) as error:
            raise InputError(
                f"The cluster at {address} stopped answering ({error}): check it. {_RESUME}"
            ) from None
        except (ImportError, RuntimeError) as error:
            raise InputError(
                f"The cluster at {address} cannot run a chunk ({error}): check that the scheduler "
                f"and each worker have this vajax, and enough memory. {_RESUME}"
            ) from error


def _setup() -> dict[str, Any]:
    """What must be the same on every worker for its figures to belong with ours."""
    return {"vajax": VERSION, "jax": jax.__version__, "code": code_digest()}


class _Parcel:
    """JAX's settings and the work, pickled. Dask copies it once to each worker.

    A worker unpickles this class, and `_chunk`, as its own vajax has them. Keep their arguments as
    they are, so that a worker of any release gets as far as comparing the setups.
    """

    def __init__(self, setup: dict[str, Any], pickled: bytes) -> None:
        self._setup, self._pickled, self._lock = setup, pickled, threading.Lock()
        self._contents: tuple[dict[str, Any], Work] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _Parcel, (self._setup, self._pickled)

    def opened(self) -> tuple[dict[str, Any], Work]:
        # Checked for each chunk, because workers can join at any time.
        here = _setup()
        for name, wanted in self._setup.items():
            if here.get(name) != wanted:
                raise InputError(
                    f"A worker has {name} = {here.get(name)}, but this run has {wanted}. Install "
                    "the same vajax source and JAX everywhere, then restart each process that "
                    "imported other code, be it a worker or this one."
                )
        with self._lock:
            if self._contents is None:
                settings, pickled = pickle.loads(self._pickled)
                # Without float64, even unpickling would round the market.
                with using(settings):
                    work = pickle.loads(pickled)
                    work.scenarios  # noqa: B018
                self._contents = settings, work
            return self._contents


def _chunk(parcel: _Parcel, number: int) -> Any:
    settings, work = parcel.opened()
    with using(settings):
        return work.run(number)


def _in_order(client: Any, parcel: Any, numbers: Iterator[int]) -> Iterator[Any]:
    """With a bounded queue, which follows the size of the cluster."""
    queue: collections.deque[Any] = collections.deque()
    last_seen = time.monotonic()
    while True:
        if threads := sum(client.nthreads().values()):
            last_seen = time.monotonic()
        elif time.monotonic() - last_seen > _SECONDS_WITHOUT_WORKERS:
            raise InputError(
                f"The scheduler has had no workers for {_SECONDS_WITHOUT_WORKERS:g} seconds: "
                f"start some with `dask worker {client.scheduler.address}`. {_RESUME}"
            )
        room = max(0, _QUEUED_BY_THREAD * max(1, threads) - len(queue))
        for number in itertools.islice(numbers, room):
            queue.append(client.submit(_chunk, parcel, number, pure=False))
        if not queue:
            return
        try:
            figures = queue[0].result(timeout=None if queue[0].done() and threads else 1)
        except TimeoutError:
            if queue[0].status == "error":
                raise
            continue
        queue.popleft()
        yield figures


@contextlib.contextmanager
def _connected(address: str) -> Iterator[Any]:
    from distributed import Client

    class TidyClient(Client):
        def start(self, **options: Any) -> None:
            try:
                super().start(**options)
            except BaseException:
                # Dask leaves both to the garbage collector, which can then hang the next client.
                self.close()
                self._loop_runner.stop()
                raise

    try:
        client = TidyClient(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError, ImportError) as error:
        is_encrypted = re.search(r"^(tls|wss)://|TLS|encryption", f"{address} {error}")
        remedy = f"{_GIVE_ADDRESS}, and {_GIVE_TLS}" if is_encrypted else _GIVE_ADDRESS
        raise InputError(
            f"scheduler = {address!r} cannot be reached ({error}): {remedy}."
        ) from None
    try:
        yield client
    finally:
        client.close()


@contextlib.contextmanager
def _local_cluster(workers: int) -> Iterator[str]:
    import dask
    from distributed import LocalCluster

    values = {name: getattr(jax.config, name) for name in _STARTING_SETTINGS}
    environment = {name.upper(): str(x) for name, x in values.items() if x is not None}
    # Each would otherwise claim most of a GPU's memory.
    environment["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    settings = {
        # A fork would copy the locks of JAX's threads, but not the threads.
        "distributed.worker.multiprocessing-method": "spawn",
        "distributed.nanny.pre-spawn-environ": environment,
        # Dask always opens HTTP ports, but these will serve nothing.
        "distributed.scheduler.http.routes": [],
        "distributed.worker.http.routes": [],
        "distributed.worker.profile.enabled": False,
    }
    with dask.config.set(settings), _keeping([*environment, *_SET_BY_DASK]):
        try:
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=max(1, usable_cores() // workers),
                processes=True,
                host=_LOOPBACK,
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": f"{_LOOPBACK}:0"},
                # Dask cannot spill JAX's memory, so at a limit it would pause a worker for good.
                memory_limit=0,
                silence_logs=logging.CRITICAL,
            )
        except (OSError, RuntimeError) as error:
            raise InputError(
                f"workers = {workers} could not be started ({error}). Each imports the main "
                'script, so put its work under `if __name__ == "__main__":`.'
            ) from None
        with cluster:
            yield cluster.scheduler_address


@contextlib.contextmanager
def _keeping(names: list[str]) -> Iterator[None]:
    """Dask passes variables to its workers by setting them in this process. Put them back."""
    before = {name: os.environ[name] for name in names if name in os.environ}
    try:
        yield
    finally:
        for name in names:
            os.environ.pop(name, None)
        os.environ.update(before)
