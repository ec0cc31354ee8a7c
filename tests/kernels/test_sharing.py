"""Storing shared results changes no number."""

import jax
import jax.numpy as jnp
import numpy as np

from vajax.kernels.sharing import with_shared_work


def chain(x):
    for _ in range(8):
        x = jnp.where(x > 1, x - 0.5, -x)
    return {"one": x + 1, "other": x * 2, "sign": x > 0, "constant": 3.0}


def test_a_shared_chain_is_stored_and_keeps_its_values():
    x = jnp.append(jnp.linspace(-3, 3, 1000), jnp.array([jnp.inf, jnp.nan]))
    np.testing.assert_equal(*jax.device_get((jax.jit(with_shared_work(chain))(x), chain(x))))
    assert "div" in str(jax.make_jaxpr(with_shared_work(chain))(x))
    assert "div" not in str(jax.make_jaxpr(with_shared_work(chain))(x[:4]))
