"""Keeping compiled code between runs."""

import os
import sys
import warnings
from pathlib import Path

import jax

from vajax.numerics.programs import keep_programs_in


def keep_compiled_code() -> None:
    """Turn on JAX's cache and ours. Without a usable folder, runs just compile afresh."""
    if not os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        try:
            folder = _user_cache() / "vajax"
            # What the cache holds gets run, so nobody else may write to it.
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except (OSError, RuntimeError):
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    # JAX's folder may also be in a cloud bucket.
    if "://" not in (chosen := jax.config.values["jax_compilation_cache_dir"]):
        keep_programs_in(Path(chosen))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def _user_cache() -> Path:
    if os.path.isabs(chosen := os.environ.get("XDG_CACHE_HOME", "")):
        return Path(chosen)
    if sys.platform == "win32" and "LOCALAPPDATA" in os.environ:
        return Path(os.environ["LOCALAPPDATA"])
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
