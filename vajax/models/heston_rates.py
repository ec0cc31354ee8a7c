"""The Heston transform with correlated Gaussian rates, with no approximation of the model.

Correlation adds terms in y = √v, so the transform is not affine. Write its logarithm as the
uncorrelated one plus ψ(τ, y), with τ the time to expiry. Then ψ(0, y) = 0 and

    ψ_τ = ξ²/8·(ψ_yy + ψ_y²) + ((4κθ − ξ²)/8y − k·y/2 + g/2)·ψ_y + (z(z − 1)·c_S + g·B)·y,

where B is Heston's Riccati solution, k = κ − ρξz − ξ²B, g = (z − 1)·ξ·c_v, and c_S and c_v are
the covariances of the two Brownian motions with the bond. ψ is close to linear in y, so a
polynomial of low degree holds it, and ψ/z(z − 1) varies slowly in z, so a dozen solutions give it
along the whole contour.
"""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vajax.models.equity import Cumulant, gaussian_cumulant
from vajax.models.heston_transform import Parameters, riccati
from vajax.models.rates import Coupling
from vajax.numerics.elementary import floored, root
from vajax.numerics.stencils import chebyshev_collocation, chebyshev_value, level_collocation
from vajax.numerics.tracing import frozen

if TYPE_CHECKING:
    from vajax.models.heston import SquareRootVariance

_VOLATILITY_NODES, _FREQUENCIES, _STEPS = 12, 12, 20
# The correction is solved for until the transform has fallen by about this many e-folds.
_REACH = 13.0
_TAIL = 5


def correlated(
    model: "SquareRootVariance", term: Array, coupling: Coupling, line: float
) -> Cumulant:
    """The cumulant on the line Re z = `line`. `term` has a last axis of length 1."""
    rate_variance = coupling.variance(term)
    reach = _reach(*frozen((model, term, coupling, rate_variance)))
    knee = 1 / (0.5 + 4 / reach)
    stretch = jnp.arcsinh(reach / knee)
    points, _, to_series = chebyshev_collocation(_FREQUENCIES)
    nodes = line + 1j * knee * jnp.sinh(stretch * points)
    series = _variance_correction(model, term, coupling, nodes) @ to_series.T
    last_node, last_variance = nodes[..., -1:], rate_variance + series.sum(axis=-1, keepdims=True)

    def cumulant(z: Array) -> Array:
        position = jnp.arcsinh(z.imag / knee) / stretch
        added = rate_variance + chebyshev_value(series[..., None, :], jnp.minimum(position, 1))
        # Beyond the last node, where little is left, go on in a way that cannot grow.
        further = (z * (z - 1) - last_node * (last_node - 1)).real * floored(last_variance.real, 0)
        tail = gaussian_cumulant(last_node, last_variance) + further / 2
        return model.cumulant(z, term) + jnp.where(position < 1, gaussian_cumulant(z, added), tail)

    return cumulant


def _reach(model: "SquareRootVariance", term: Array, coupling: Coupling, variance: Array) -> Array:
    """Roughly the frequency at which the correlated transform is negligible."""
    hedged = -coupling.equity(term) / root(coupling.rates.bond_variance_rate(term))
    target = _REACH / (1 - jnp.clip(hedged, 0, 0.8))

    def improve(_: Any, u: Array) -> Array:
        fall = u**2 * variance / 2 - model.cumulant(0.5 + 1j * u, term).real
        return jnp.clip(u * (target / floored(fall, 1e-9)) ** 0.55, 1, 1e4)

    return lax.fori_loop(0, 6, improve, jnp.full_like(term, 10))


def _variance_correction(
    model: "SquareRootVariance", term: Array, coupling: Coupling, z: Array
) -> Array:
    """2ψ/z(z − 1) at today's variance, by the linearised midpoint rule."""
    points = chebyshev_collocation(_VOLATILITY_NODES)[0]
    unit_first, unit_second, to_series = level_collocation(_VOLATILITY_NODES)
    top = frozen(jnp.sqrt(model.highest_variance(term, tail_scales=_TAIL)))[..., None]
    y, first, second = top * points, unit_first / top[..., None], unit_second / top[..., None] ** 2
    # ψ is smooth in v, so it has no slope at y = 0, and there ψ_y / y is ψ_yy.
    over_y = jnp.where(points[:, None] > 0, first / floored(y, 1e-20)[..., None], second)
    # At the top the variance only drifts down.
    inside = points < 1
    source = (z * (z - 1))[..., None]

    def step(carry: tuple[Array, Array], span: Array) -> tuple[tuple[Array, Array], None]:
        scaled, slope = carry
        near, far = term * span[0], term * span[1]
        parameters: Parameters = model.parameters_over(term - far, term - near)
        lengths = jnp.stack([(far - near) / 2, far - near])
        middle, slope = riccati(parameters, z, lengths, slope)[1]
        kappa, theta, xi, rho = parameters
        pull = (kappa - rho * xi * z - xi**2 * middle)[..., None]
        left = (near + far) / 2
        vol_rate = (z - 1) * xi * coupling.vol(left)
        # B vanishes with z, so their ratio is finite on the imaginary axis too.
        per_z = middle / jnp.where(z == 0, 1, z)
        forcing = 2 * (coupling.equity(left) + xi * coupling.vol(left) * per_z)[..., None] * y
        spread = (xi**2 / 8)[..., None] * inside
        gradient = (first * scaled[..., None, :]).sum(axis=-1)
        curved = spread * source / 2 * gradient
        drift = (vol_rate[..., None] - pull * y) / 2 + 2 * curved
        singular = (kappa * theta / 2)[..., None] - spread
        operator = (
            spread[..., None] * second + singular[..., None] * over_y + drift[..., None] * first
        )
        rate = (operator * scaled[..., None, :]).sum(axis=-1) - curved * gradient + forcing
        dt = (far - near)[..., None]
        matrix = jnp.eye(len(points)) - dt[..., None] / 2 * operator
        change = jnp.linalg.solve(matrix, (dt * rate)[..., None])[..., 0]
        return (scaled + change, slope), None

    edges = np.linspace(0, 1, _STEPS + 1) ** 1.3
    start = jnp.zeros((*z.shape, len(points)), z.dtype), jnp.zeros_like(z)
    spans = np.stack([edges[:-1], edges[1:]], axis=1)
    scaled = lax.scan(jax.checkpoint(step, prevent_cse=False), start, spans)[0][0]
    return chebyshev_value(scaled @ to_series.T, root(model.v0) / top[..., 0])
