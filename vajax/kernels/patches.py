"""Whether the code in memory is still as imported, so that the source's digest describes it."""

import operator
import os
import types
from typing import Any

import numpy as np

from vajax.kernels.subclasses import is_users

#: Their variables change as they work, and none bears on a program.
_BOOKKEEPING = {f"vajax.kernels.{name}" for name in ("keeping", "patches", "store")}
#: By id: a module, class, function or table, and what it held.
_imported: dict[int, tuple[Any, list[Any]]] = {}
_arrays: list[tuple[np.ndarray, bytes]] = []
_was_patched = False


def note_contents(modules: list[types.ModuleType]) -> None:
    """Once only, or a reload would pass off a patch as the original."""
    waiting: list[Any] = [] if _imported else [x for x in modules if x.__name__ not in _BOOKKEEPING]
    while waiting:
        if isinstance(item := waiting.pop(), np.ndarray):
            _arrays.append((item, item.tobytes()))
        elif id(item) not in _imported:
            _imported[id(item)] = item, (contents := _contents(item))
            waiting += filter(_is_watched, contents)


def is_as_imported() -> bool:
    """Never again after a patch is seen, since JAX may still hold what was traced under it."""
    global _was_patched
    # Source in an archive has no digest.
    if _was_patched or not _imported or not (__file__.endswith(".py") and os.path.isfile(__file__)):
        return False
    _was_patched = any(array.tobytes() != old for array, old in _arrays) or not all(
        len(now := _contents(item)) == len(old) and all(map(operator.is_, now, old))
        for item, old in _imported.values()
    )
    return not _was_patched


def _is_watched(item: Any) -> bool:
    if isinstance(item, dict | list | set | tuple):
        # One that starts empty is a cache.
        return bool(item)
    if isinstance(item, np.ndarray | property | classmethod | staticmethod):
        return True
    owner = item if isinstance(item, type | types.FunctionType) else type(item)
    return owner.__module__ != "builtins" and not is_users(owner)


def _contents(item: Any) -> list[Any]:
    if isinstance(item, types.FunctionType):
        return [item.__code__, item.__defaults__, item.__kwdefaults__]
    if isinstance(item, property | classmethod | staticmethod):
        return [item.fget if isinstance(item, property) else item.__func__]
    if isinstance(item, dict | list | set | tuple):
        return [*item, *(item.values() if isinstance(item, dict) else ())]
    # Python itself adds notes to classes and modules, and submodules to packages.
    return [
        x
        for name, x in list(getattr(item, "__dict__", {}).items())
        if (callable(x) or not name.startswith("__"))
        and not (type(x) is types.ModuleType and x.__name__.endswith(f".{name}"))
    ]
