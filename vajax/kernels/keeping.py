"""Finding a call's program again, by what was asked for: in this process, or in a later one."""

import contextlib
import functools
import gc
import hashlib
import io
import pickle
import threading
import time
import types
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import jax

from vajax.kernels import executables, store
from vajax.kernels.origin import origin, thread_settings
from vajax.kernels.patches import is_as_imported
from vajax.kernels.programs import Program
from vajax.kernels.user_code import UserCode, has_user_code, user_code

Made = TypeVar("Made")

_MOST_KEPT = 256
_KEPT: dict[Hashable, Any] = {}
#: States of users' code that tracing itself brought about, and the state that it started from.
_SAME_AS: dict[str, tuple[str, UserCode]] = {}
#: Its value is in the key of each of JAX's caches, even those for a user's own `jit` or loop.
_STAMP = jax.make_user_context()
_TRACING = threading.RLock()
#: Packages whose code is fixed by `origin`.
_KNOWN = {"vajax", "jax", "jaxlib", "equinox", "numpy", "builtins"}
_trusts_source = False
_maps_counted_at = 0.0


def trust_source() -> None:
    """Skip the search for patches. Only where nobody can have made one."""
    global _trusts_source
    _trusts_source = True


@contextlib.contextmanager
def stamped(arguments: Any) -> Iterator[str | None]:
    """A key for the state of users' code among the arguments, while it may be traced."""
    if not has_user_code(arguments):
        yield None
        return
    with _TRACING:
        before = user_code(arguments)
        stamp = _SAME_AS.get(before.digest, (before.digest,))[0]
        with _STAMP(stamp):
            yield stamp
        # Code that counts its calls, say, must not be traced again because of that.
        after = user_code(arguments)
        for state in (before, after):
            # Keeping the state keeps its tracers, whose ids are in its digest.
            _SAME_AS.setdefault(state.digest, (stamp, state))
        while len(_SAME_AS) > _MOST_KEPT:
            del _SAME_AS[next(iter(_SAME_AS))]


def kept(identity: Hashable, arguments: Any, make: Callable[[], Made]) -> Made:
    """What `make` gave for this identity, these settings and this state of the arguments' code.

    Threads that ask together wait for one to make it.
    """
    with stamped(arguments) as stamp:
        key = identity, stamp, executables.effort(), *thread_settings().items()
        if (made := _KEPT.get(key)) is None:
            with _TRACING:
                if (made := _KEPT.get(key)) is None:
                    before_tracing()
                    with _no_collections():
                        made = _KEPT[key] = make()
                    if len(_KEPT) > _MOST_KEPT:
                        del _KEPT[next(iter(_KEPT))]
    return made


def from_earlier_run(
    identity: Hashable, device: jax.Device, make: Callable[[], tuple[Program, Made]]
) -> tuple[Program, Made]:
    """A program and the shape of its result, with no tracing if the same code has left them."""
    if not (_trusts_source or is_as_imported()) or (name := _name(identity)) is None:
        return make()
    if (saved := store.load(name)) and (program := Program.found(saved[0], device)):
        _load_lapack()
        return program, saved[1]
    program, outline = make()
    with contextlib.suppress(pickle.PicklingError, AttributeError, TypeError):
        store.save(name, (program.plan, outline))
    return program, outline


def before_tracing() -> None:
    make_room()
    # A patch must be seen while it is in force.
    is_as_imported()


@contextlib.contextmanager
def _no_collections() -> Iterator[None]:
    """Tracing makes many small objects that live on, and each collection would walk them all."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@functools.cache
def _load_lapack() -> None:
    """JAX does so when it lowers linear algebra. Code that calls it before that would crash."""
    jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), "float32"))


def make_room() -> None:
    """Linux allows a process only so many memory maps, and XLA crashes when they are used up."""
    global _maps_counted_at
    if time.monotonic() < _maps_counted_at + 1:
        return
    _maps_counted_at = time.monotonic()
    if _share_of_maps_used() > 0.6:
        forget_kernels()


def forget_kernels() -> None:
    with _TRACING:
        _KEPT.clear()
    jax.clear_caches()
    gc.collect()


def _share_of_maps_used() -> float:
    try:
        allowed = int(Path("/proc/sys/vm/max_map_count").read_text("ascii"))
        return Path("/proc/self/maps").read_bytes().count(b"\n") / allowed
    except (OSError, ValueError):
        return 0.0


class _OwnCodeOnly(pickle.Pickler):
    """Code is pickled by name, which would not show an edit to a user's class."""

    def reducer_override(self, item: object) -> Any:
        is_code = isinstance(item, type | types.FunctionType)
        if is_code and item.__module__.partition(".")[0] not in _KNOWN:
            raise pickle.PicklingError(item)
        return NotImplemented


def _name(identity: Hashable) -> str | None:
    pickler = _OwnCodeOnly(text := io.BytesIO())
    # With no memo, equal values give equal bytes however their parts are shared.
    pickler.fast = True
    try:
        settings = repr(sorted(jax.config.values.items()))
        pickler.dump((identity, origin(), executables.machine(), settings))
    except (pickle.PicklingError, AttributeError, TypeError, ValueError):
        return None
    return hashlib.sha256(text.getvalue()).hexdigest()
