"""Compiling a kernel with the options that suit our loops on a CPU."""

import threading
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

from vajax.numerics.tracing import is_eager

# XLA keeps to 256-bit vectors unless asked, its own threads would only contend with ours, and it
# copies a loop's state unless it looks closely. Other devices ignore these.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    "xla_cpu_copy_insertion_use_region_analysis": True,
}
# Each kernel holds hundreds of memory maps, and a process may have only so many.
_MOST_KEPT = 32
_KEPT: dict[Any, Any] = {}
_COMPILING = threading.Lock()


def tuned(function: Callable[..., Any]) -> Callable[..., Any]:
    """`eqx.filter_jit`, with the options above when it is called on known arguments.

    Threads that call it together wait for one compilation.
    """
    jitted = eqx.filter_jit(function)

    def call(*arguments: Any) -> Any:
        leaves, layout = jax.tree.flatten(arguments)
        if not is_eager(leaves):
            return jitted(*arguments)
        arrays = [leaf for leaf in leaves if eqx.is_array(leaf)]
        key = function, layout, *(jax.typeof(x) if eqx.is_array(x) else (x,) for x in leaves)

        def on_arrays(arrays: list[Any]) -> Any:
            given = iter(arrays)
            return function(
                *jax.tree.unflatten(layout, [next(given) if eqx.is_array(x) else x for x in leaves])
            )

        with _COMPILING:
            kernel = _KEPT.pop(key, None)
            if kernel is None:
                if len(_KEPT) >= _MOST_KEPT:
                    del _KEPT[next(iter(_KEPT))]
                kernel = _compiled_for_speed(jax.jit(on_arrays).lower(arrays))
            _KEPT[key] = kernel
        return kernel(arrays)

    return call


def _compiled_for_speed(lowered: Any) -> Any:
    try:
        return lowered.compile(_CPU_OPTIONS)
    except jax.errors.JaxRuntimeError:
        # The options only tune speed, and XLA renames them from time to time.
        return lowered.compile()
