"""A digest of users' code and of all that it reads.

JAX knows a function by its identity, so compiled code would go on using the first value that it
saw of any variable that the function reads. Our caches have this digest in their keys too.
"""

import contextlib
import dis
import functools
import hashlib
import sys
import types
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.core import Tracer

from vajax.kernels.subclasses import users_nodes_in
from vajax.numerics.types import PyTree

_PLAIN = (type(None), bool, int, float, complex, str, bytes)
_DATA: set[type] = set()
#: Packages whose functions and classes read nothing of the user's but what they are given.
_LIBRARIES = sys.stdlib_module_names | {
    *("vajax", "jax", "jaxlib", "equinox", "jaxtyping", "optax"),
    *("numpy", "scipy", "pandas", "matplotlib"),
}


class UserCode(NamedTuple):
    #: The same in any process that has the same code and values, unless they are traced.
    digest: str
    #: Traced values that the code reaches without being given them.
    tracers: tuple[Tracer, ...]


def has_user_code(tree: PyTree) -> bool:
    return bool(_roots(tree))


def user_code(tree: PyTree) -> UserCode:
    """Of the users' classes and functions in the tree. Its arrays are not counted."""
    return _Walk(_roots(tree)).finished()


def captured_tracers(tree: PyTree) -> list[Tracer]:
    """The values of transformations under way that the tree's code reaches without being given."""
    live = []
    for tracer in user_code(tree).tracers if has_user_code(tree) else ():
        # Code that records what it is given holds tracers whose transformations have ended.
        with contextlib.suppress(jax.errors.UnexpectedTracerError):
            jax.lax.stop_gradient(tracer)
            live.append(tracer)
    return live


def _roots(tree: PyTree) -> list[Any]:
    leaves, layout = jax.tree.flatten(tree)
    return [*users_nodes_in(layout), *filter(_is_code, leaves)]


def _is_code(leaf: object) -> bool:
    if type(leaf) in _DATA:
        return False
    if isinstance(leaf, (*_PLAIN, jax.Array, np.ndarray, np.generic)):
        # Asking JAX is slow, and a quick price asks dozens of times.
        _DATA.update(() if isinstance(leaf, Tracer) else (type(leaf),))
        return False
    return not str(getattr(leaf, "__module__", "")).startswith("vajax.")


class _Walk:
    """Through everything that can be reached from some objects, each thing once."""

    def __init__(self, roots: list[Any]) -> None:
        self._waiting, self._digest = roots, hashlib.sha256()
        # The objects are kept, so that no other takes their ids.
        self._seen: dict[int, tuple[int, Any]] = {}
        self._modules: dict[types.ModuleType, set[str]] = {}
        self._names: set[str] = set()
        self._tracers: list[Tracer] = []

    def finished(self) -> UserCode:
        while self._waiting:
            while self._waiting:
                self._visit(self._waiting.pop())
            # Of a module, only what some code names can have been read.
            for module, done in self._modules.items():
                wanted = sorted((self._names & vars(module).keys()) - done)
                self._waiting += [(name, vars(module)[name]) for name in wanted]
                done.update(wanted)
        return UserCode(self._digest.hexdigest(), tuple(self._tracers))

    def _visit(self, item: object) -> None:
        if type(item) in _PLAIN:
            self._digest.update(f"{item!r},".encode(errors="backslashreplace"))
            return
        # Equal tuples are sometimes one object and sometimes two.
        if type(item) is not tuple:
            if id(item) in self._seen:
                self._digest.update(f"@{self._seen[id(item)][0]},".encode())
                return
            self._seen[id(item)] = len(self._seen), item
        before = len(self._waiting)
        # An object that cannot be opened counts by its class alone.
        with contextlib.suppress(Exception):
            self._waiting.extend(self._contents(item))
        self._digest.update(f"{type(item).__qualname__}{len(self._waiting) - before},".encode())

    def _contents(self, item: Any) -> Iterator[Any]:
        if isinstance(item, Tracer):
            self._tracers.append(item)
            yield id(item)
        elif eqx.is_array(item):
            yield from _array(item)
        elif type(item) in (tuple, list):
            yield from item
        elif type(item) in (dict, types.MappingProxyType):
            yield from item.items()
        elif type(item) in (set, frozenset):
            yield from sorted(item, key=repr)
        elif isinstance(item, types.ModuleType):
            self._modules[item] = set()
            yield item.__name__
        elif isinstance(item, types.FunctionType):
            yield from self._function(item)
        elif isinstance(item, types.CodeType):
            yield from (item.co_code, item.co_consts, item.co_names)
        elif isinstance(item, type):
            yield from _class(item)
        else:
            yield from _state(item)

    def _function(self, function: types.FunctionType) -> Iterator[Any]:
        yield function.__code__.co_qualname
        # A library's wrapper may take the name of what it wraps, but keeps its own globals.
        if not _is_library(function.__globals__.get("__name__")):
            loaded, mentioned, imported = _names_in(function.__code__)
            self._names |= mentioned
            loaded = sorted(mentioned) if "globals" in loaded else loaded
            yield from (function.__code__, function.__defaults__, function.__kwdefaults__)
            yield [(x, function.__globals__[x]) for x in loaded if x in function.__globals__]
            yield [sys.modules.get(name) for name in imported]
            yield vars(function)
        for cell in function.__closure__ or ():
            with contextlib.suppress(ValueError):
                yield cell.cell_contents


def _is_library(module: Any) -> bool:
    return str(module).partition(".")[0] in _LIBRARIES


@functools.lru_cache(maxsize=4096)
def _names_in(code: types.CodeType) -> tuple[list[str], set[str], list[str]]:
    """The globals that code loads, every name or string in it, and the modules that it imports."""
    codes, steps = [code], []
    for each in codes:
        codes += [x for x in each.co_consts if isinstance(x, types.CodeType)]
        steps += [x for x in dis.get_instructions(each) if isinstance(x.argval, str)]
    return (
        sorted({x.argval for x in steps if x.opname in ("LOAD_GLOBAL", "LOAD_NAME")}),
        {x.argval for x in steps if "FAST" not in x.opname},
        sorted({x.argval for x in steps if x.opname == "IMPORT_NAME"}),
    )


def _array(array: Any) -> Iterator[Any]:
    if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    values = np.asarray(array)
    yield f"{values.dtype}{values.shape}"
    yield values.tolist() if values.dtype.hasobject else hashlib.sha256(values.tobytes()).digest()


def _class(kind: type) -> Iterator[Any]:
    yield kind.__qualname__
    if not _is_library(kind.__module__):
        yield kind.__bases__
        for name, value in list(vars(kind).items()):
            if not name.startswith(("__", "_abc")) or isinstance(value, types.FunctionType):
                yield name, value


def _state(item: object) -> Iterator[Any]:
    yield type(item)
    if isinstance(item, property):
        yield item.fget
    elif isinstance(item, types.MethodType):
        yield from (item.__func__, item.__self__)
    elif isinstance(item, eqx.Module):
        yield vars(item)
    elif (wrapped := getattr(item, "__wrapped__", None)) is not None:
        yield wrapped
    else:
        # What pickle would store, which NumPy, pandas and Python's own classes all define.
        try:
            parts = item.__reduce_ex__(4)
        except Exception:
            parts = (vars(item),)
        yield parts if isinstance(parts, str) else [_listed(part) for part in parts]


def _listed(part: Any) -> Any:
    return list(part) if isinstance(part, Iterator) else part
