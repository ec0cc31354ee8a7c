"""Compiled code, named by the text of its program: compiled once, and never stale."""

import contextlib
import functools
import hashlib
import math
import os
import platform
import weakref
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import jaxlib
from jax._src import config
from jax.experimental import serialize_executable
from jax.stages import Compiled, Lowered

from vajax.kernels import store

Options = Mapping[str, object]

# XLA keeps to 256-bit vectors unless asked, its own threads would only contend with ours, and it
# copies a loop's state unless it looks closely. Other devices ignore these.
FOR_LOOPS: Options = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    "xla_cpu_copy_insertion_use_region_analysis": True,
}
# Where arrays are small, XLA's older and plainer code is as fast, and is made sooner.
FOR_SMALL_ARRAYS: Options = {
    **FOR_LOOPS,
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
}
_LARGEST_CONSTANT = 2**24
_IN_USE: weakref.WeakValueDictionary[object, Compiled] = weakref.WeakValueDictionary()


def lower(function: Callable[..., list[Any]], arguments: Sequence[Any]) -> Lowered:
    """With every argument and constant in its text. Newer JAX holds large constants apart."""
    embedding = getattr(config, "embedded_constants_max_bytes", contextlib.nullcontext)
    with embedding(_LARGEST_CONSTANT):
        return jax.jit(function, keep_unused=True).lower(*arguments)


def name_of(lowered: Lowered, options: Options, text: str | None = None) -> str | None:
    """None if the text is not the whole program, which may call Python or hold constants apart."""
    text = text or lowered.as_text()
    if "callback" in text or "jax.const" in text:
        return None
    kinds = jax.tree.leaves(lowered.out_info)
    about = (
        machine(),
        effort(),
        sorted(options.items()),
        [getattr(x, "weak_type", 0) for x in kinds],
    )
    return hashlib.sha256(f"{about}{text}".encode()).hexdigest()


def effort() -> tuple[object, ...]:
    """JAX's settings that trade the code's speed for the compiler's."""
    return jax.config.read("jax_disable_most_optimizations"), config.optimization_level.value


def found(name: str, device: jax.Device) -> Compiled | None:
    """In this process, or on disk."""
    executable = _IN_USE.get((name, device))
    if executable is None and (saved := store.load(name)) is not None:
        # If it will not load, it is compiled again.
        with contextlib.suppress(Exception):
            executable = _IN_USE[name, device] = serialize_executable.deserialize_and_load(
                *saved, backend=device.client, execution_devices=[device]
            )
    return executable


def compiled(lowered: Lowered, options: Options, name: str | None, device: jax.Device) -> Compiled:
    """Found under its name, or else compiled and kept."""
    if name is not None and (executable := found(name, device)) is not None:
        return executable
    is_kept = name is not None and store.folder() is not None
    with contextlib.ExitStack() as settings:
        if is_kept:
            # Code that comes out of JAX's cache is saved without its functions, so none goes in.
            settings.enter_context(config.persistent_cache_min_compile_time_secs(math.inf))
        executable = lowered.compile(dict(_accepted(tuple(options.items()))))
    if name is not None:
        _IN_USE[name, device] = executable
    if is_kept:
        # Not every backend can save its code.
        with contextlib.suppress(Exception):
            store.save(f"{name}", serialize_executable.serialize(executable))
    return executable


@functools.cache
def machine() -> str:
    """All but the program that code depends on. One home folder may serve several machines."""
    processor = platform.node()
    with contextlib.suppress(OSError, StopIteration), Path("/proc/cpuinfo").open() as lines:
        processor = next(line for line in lines if line.startswith(("flags", "Features")))
    device, flags = jax.local_devices()[0], os.environ.get("XLA_FLAGS")
    versions = jax.__version__, jaxlib.__version__, device.client.platform_version
    return repr((platform.machine(), processor, device.device_kind, flags, versions))


@functools.cache
def _accepted(options: tuple[tuple[str, Any], ...]) -> tuple[tuple[str, Any], ...]:
    """The options only tune speed, and XLA drops one from time to time."""
    try:
        if options:
            jax.jit(lambda: None).lower().compile(dict(options))
    except jax.errors.JaxRuntimeError:
        return tuple(x for x in options if len(options) > 1 and _accepted((x,)))
    return options
