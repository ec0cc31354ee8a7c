"""Options on a bond with coupons, when the rate factors are Gaussian."""

import jax.numpy as jnp
from jax import Array, lax

from vajax.models.black import normal_cdf
from vajax.models.market import Market
from vajax.numerics.elementary import root

_FARTHEST_DEVIATIONS = 30.0


def bond_call(
    market: Market,
    expiry: Array,
    maturities: Array,
    payments: Array,
    mean: Array,
    covariance: Array,
) -> Array:
    """E[(Σ payments·P(expiry, maturities) − 1)⁺] for factors with this normal law."""
    assert market.rates is not None
    at_mean = payments * market.bond(expiry, maturities, tuple(mean))
    loadings = market.rates.durations(maturities - expiry)[..., 0] * root(covariance[0, 0])
    return call_on_sum(at_mean, loadings)


def call_on_sum(amounts: Array, loadings: Array) -> Array:
    """E[(Σ amounts·exp(−loadings·Z) − 1)⁺] for a standard normal Z, summing over the last axis.

    The sum must fall through 1 only once, so that this is Jamshidian's (1989) decomposition. The
    price is stationary in the point where it does, so that point needs no derivative of its own
    beyond the one Newton step that makes second derivatives right too.
    """

    def newton(z: Array, amounts: Array, loadings: Array) -> Array:
        terms = amounts * jnp.exp(-loadings * z[..., None])
        total = terms.sum(axis=-1) + 1e-30
        step = jnp.log(jnp.abs(total)) * total / ((loadings * terms).sum(axis=-1) + 1e-30)
        return jnp.clip(z + step, -_FARTHEST_DEVIATIONS, _FARTHEST_DEVIATIONS)

    constants = lax.stop_gradient((amounts, loadings))
    start = jnp.zeros(jnp.broadcast_shapes(amounts.shape, loadings.shape)[:-1])
    z = newton(lax.fori_loop(0, 20, lambda _, z: newton(z, *constants), start), amounts, loadings)
    exercised = amounts * jnp.exp(loadings**2 / 2) * normal_cdf(z[..., None] + loadings)
    return exercised.sum(axis=-1) - normal_cdf(z)
