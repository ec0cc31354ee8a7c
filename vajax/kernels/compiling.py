"""`jit` that keeps its code on disk, and sees a change in anything that a user's code reads."""

import functools
from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple, TypeVar, cast

import equinox as eqx
import jax
import numpy as np

from vajax.kernels.executables import FOR_LOOPS, FOR_SMALL_ARRAYS, Options, lower
from vajax.kernels.keeping import before_tracing, from_earlier_run, kept, stamped
from vajax.kernels.programs import Program
from vajax.kernels.subclasses import is_users
from vajax.kernels.tracing import is_eager
from vajax.kernels.user_code import has_user_code
from vajax.numerics.types import PyTree

Function = TypeVar("Function", bound=Callable[..., Any])
_ARRAYS = (jax.Array, np.ndarray, np.generic)


class Outline(NamedTuple):
    """All of a tree but its arrays. Types are kept because 1, 1.0 and True are equal."""

    layout: Any
    others: tuple[tuple[Any, type] | None, ...]

    def filled(self, arrays: Iterable[Any]) -> Any:
        given = iter(arrays)
        return self.layout.unflatten([x[0] if x else next(given) for x in self.others])


def taken_apart(tree: PyTree) -> tuple[list[Any], Outline]:
    leaves, layout = jax.tree.flatten(tree)
    others = tuple(None if isinstance(x, _ARRAYS) else (x, type(x)) for x in leaves)
    return [x for x, other in zip(leaves, others, strict=True) if not other], Outline(
        layout, others
    )


def jit(function: Function, options: Options | None = None) -> Function:
    """In place of `eqx.filter_jit`. XLA's `options` apply when the arguments are known."""
    name: Hashable = f"{function.__module__}.{function.__qualname__}"
    # A closure is more than its name, and so is code that the source's digest does not cover.
    name = function if "<locals>" in str(name) or is_users(function) else name
    effort = tuple((options or {}).items())

    @eqx.filter_jit
    @functools.wraps(function)
    def jitted(*arguments: Any, **named: Any) -> Any:
        before_tracing()
        return function(*arguments, **named)

    @functools.wraps(function)
    def call(*arguments: Any, **named: Any) -> Any:
        given = arguments, named
        # With more than one device, the arguments choose where the code runs.
        is_alone = jax.default_backend() == "cpu" and jax.device_count() == 1
        arrays, outline = taken_apart(given)
        code = given if has_user_code(given) else ()
        if not is_eager(code or arrays) or _is_debugging() or not (is_alone or options):
            with stamped(code):
                return jitted(*arguments, **named)
        places = () if is_alone else (getattr(x, "sharding", None) for x in arrays)
        identity = name, effort, outline, *map(_kind, arrays), *places
        device = jax.local_devices()[0] if is_alone else None

        def make() -> tuple[Program, Outline]:
            anew = functools.partial(_made, function, options or {}, arrays, outline, device)
            program, example = from_earlier_run(identity, device, anew) if is_alone else anew()
            return program, taken_apart(example)[1]

        program, result = kept(identity, code, make)
        return result.filled(program(arrays))

    return cast(Function, call)


def tuned(function: Function) -> Function:
    return jit(function, FOR_LOOPS)


def tuned_for_small_arrays(function: Function) -> Function:
    return jit(function, FOR_SMALL_ARRAYS)


def _made(
    function: Callable[..., Any],
    options: Options,
    arrays: list[Any],
    outline: Outline,
    device: jax.Device | None,
) -> tuple[Program, Any]:
    """With a result that holds zeros, because a tree can be pickled and its layout cannot."""
    results = []

    def flat(*arrays: Any) -> list[Any]:
        arguments, named = outline.filled(arrays)
        made, result = taken_apart(function(*arguments, **named))
        results.append(result.filled([np.zeros(())] * len(made)))
        return made

    flat.__name__ = function.__name__
    return Program.whole(lower(flat, arrays), options, device), results[0]


def _kind(array: Any) -> tuple[Any, ...]:
    dtype = array.dtype
    if isinstance(dtype, np.dtype):
        dtype = jax.dtypes.canonicalize_dtype(dtype)
    return array.shape, dtype, getattr(array, "weak_type", False)


def _is_debugging() -> bool:
    return bool(jax.config.jax_disable_jit or jax.debug_nans.value or jax.debug_infs.value)  # type: ignore[attr-defined]
