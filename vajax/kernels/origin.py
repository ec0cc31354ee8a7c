"""What, besides its inputs, a stored result depends on: the code that ran, and JAX's settings."""

import contextlib
import hashlib
import sys
import uuid
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from vajax.kernels.patches import note_contents

_PACKAGE = Path(__file__).parents[1]
#: Each is a context manager of `jax`, and so may differ from thread to thread.
_CHANGE_FIGURES = (
    "enable_x64",
    "default_matmul_precision",
    "default_prng_impl",
    "threefry_partitionable",
)
_CHANGE_BEHAVIOUR = (
    "default_device",
    "numpy_dtype_promotion",
    "numpy_rank_promotion",
    "debug_nans",
    "debug_infs",
)


def _source_digest() -> str:
    digest = hashlib.sha256()
    for name in sorted(path.relative_to(_PACKAGE).as_posix() for path in _PACKAGE.rglob("*.py")):
        with contextlib.suppress(OSError):
            # A checkout on Windows holds the same code.
            text = (_PACKAGE / name).read_bytes().replace(b"\r\n", b"\n")
            digest.update(f"{name} {len(text)}\n".encode() + text)
    return digest.hexdigest()


# The package imports this module before any that a kernel's code comes from.
_digest = _source_digest()
_loaded: dict[str, Any] = {}


def note_import_finished() -> None:
    """If the source changed meanwhile, the code in memory is a mixture that nothing else shares."""
    global _digest
    if _source_digest() != _digest:
        _digest = uuid.uuid4().hex
    ours = (name for name in list(sys.modules) if name.startswith("vajax."))
    _loaded.update({name: sys.modules[name].__spec__ for name in ours})
    note_contents([sys.modules[name] for name in _loaded])


def code_digest() -> str:
    """Of vajax's source as it was imported, whatever has become of the files since."""
    if any(
        getattr(sys.modules.get(name), "__spec__", old) is not old for name, old in _loaded.items()
    ):
        # A module has been reloaded.
        note_import_finished()
    return _digest


def jax_settings() -> dict[str, Any]:
    """The settings that change figures, as they stand in this thread."""
    return {name: getattr(jax, name).value for name in _CHANGE_FIGURES}


def thread_settings() -> dict[str, Any]:
    """All the settings that work on another thread must keep."""
    return jax_settings() | {name: getattr(jax, name).value for name in _CHANGE_BEHAVIOUR}


@contextlib.contextmanager
def using(settings: Mapping[str, Any]) -> Iterator[None]:
    """Put the settings in force in this thread."""
    with contextlib.ExitStack() as stack:
        for name, value in settings.items():
            if getattr(jax, name).value != value:
                stack.enter_context(getattr(jax, name)(value))
        yield


def origin() -> dict[str, Any]:
    """Work that is stored under any other origin must be done again."""
    versions = {package.__name__: package.__version__ for package in (jax, eqx, np)}
    return {"code": code_digest(), **versions, "device": jax.default_backend(), **jax_settings()}
