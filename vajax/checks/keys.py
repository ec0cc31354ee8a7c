"""Random keys, given as JAX keys or as seeds."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vajax.checks.arguments import as_count, require_count
from vajax.checks.errors import InputError, brief
from vajax.numerics.types import Seed

_LARGEST_SEED = 2**32 - 1


def checked_seed(name: str, seed: Any) -> int:
    """A seed that a record can hold."""
    require_count(name, seed := as_count(seed), 0, _LARGEST_SEED)
    return int(seed)


def checked_key(name: str, key: Seed) -> Array:
    """One typed key from such a key, a raw one or a seed. A seed may be traced."""
    key = as_count(key)
    with jax.ensure_compile_time_eval():
        if isinstance(key, int) and not isinstance(key, bool):
            return jax.random.key(checked_seed(name, key))
        if eqx.is_array(key):
            if key.dtype == np.uint32 and key.shape == (2,):
                return jax.random.wrap_key_data(key)
            if jnp.issubdtype(key.dtype, jnp.integer) and not key.shape:
                return jax.random.key(key)
            if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and not key.shape:
                return key
    raise InputError(
        f"{name} = {brief(key)} is not valid: give one key, such as jax.random.key(0), or a whole "
        "number as a seed."
    )
