"""European options from any characteristic function.

Lewis's (2001) formula integrates along Re z = 1/2, where the moments of every martingale exist, so
the contour is safe in any model at any term. For each term the engine finds where the transform
has died away, covers that range with panels of growing width, and integrates each by Filon's
method. All strikes share the transform's values, and no strike is too far for the nodes.
"""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vajax.engines.transform import TransformEngine
from vajax.kernels.tracing import stored
from vajax.models.equity.base import Cumulant
from vajax.numerics import filon
from vajax.numerics.pairs import Pair, exp

_PANELS = 14
_LADDER = 2.0 ** np.linspace(-1, 30, 32)
_NEGLIGIBLE_LOG = -32.0
_LEAST_LOG_VARIANCE = 1e-15


class Fourier(TransformEngine):
    """Prices European options, and policies that are sums of them, to about 1e-10 of spot.

    Under Heston with correlated rates the transform is itself found numerically, to within about
    0.05% of the price. `approximation` replaces it with one from the papers: "root-mean-variance",
    "benhamou-gauthier", "grzelak-oosterlee" or "mean-volatility".
    """

    name: ClassVar[str] = "fourier"
    line: ClassVar[float] = 0.5
    failure: ClassVar[str] = "the transform failed on these inputs. Use MonteCarlo() or PDE()"

    def expected_minimum(self, cumulant: Cumulant, log_strike: Array) -> tuple[Array, Array]:
        return _lewis(cumulant, log_strike)


def _lewis(cumulant: Cumulant, log_strike: Array) -> tuple[Array, Array]:
    profile = lax.stop_gradient(cumulant(jnp.asarray(0.5 + 1j * _LADDER)).real)
    edges = _panel_edges(profile)
    centre, half_width = (edges[..., 1:] + edges[..., :-1]) / 2, jnp.diff(edges) / 2
    u = centre[..., None] + half_width[..., None] * filon.POINTS
    # Left to XLA, each loop would work through the reshaping again, one value at a time.
    flat = cumulant(Pair(0.5, stored(u.reshape(*u.shape[:-2], -1))).joined())
    size, turn = (stored(x).reshape(u.shape) for x in (flat.real, flat.imag))

    # The transform oscillates too. Its mean frequency on a panel moves into the exact wave.
    phase = lax.stop_gradient(turn)
    drift = (phase[..., -1] - phase[..., 0]) / (u[..., -1] - u[..., 0])
    smooth = exp(Pair(size, turn - drift[..., None] * (u - centre[..., None])))
    smooth = filon.coefficients(smooth * (1 / (u * u + 0.25)))
    # Panels go first, so that loops over strikes are innermost and vectorise.
    centre, half_width, drift = (jnp.moveaxis(x, -1, 0) for x in (centre, half_width, drift))
    panels = half_width * filon.wave_integral(
        jax.tree.map(lambda x: jnp.moveaxis(x, -2, 0), smooth),
        half_width * (drift - log_strike),
        -centre * log_strike,
    )
    certain = profile[..., 0] > -_LEAST_LOG_VARIANCE
    return jnp.exp(log_strike / 2) / math.pi * panels.sum(axis=0), certain


def _panel_edges(profile: Array) -> Array:
    """From 0 to where the transform, whose log size on the ladder is `profile`, is negligible."""
    matters = jnp.append(profile > _NEGLIGIBLE_LOG, profile[..., :1] > np.inf, axis=-1)
    reach = jnp.asarray(np.append(_LADDER, _LADDER[-1]))[jnp.argmin(matters, axis=-1)][..., None]
    # The integrand has poles at ±i/2, which set the first panel's width.
    first = jnp.minimum(0.5, reach / 16)
    edges = first * jnp.exp(jnp.log(reach / first) * np.linspace(0, 1, _PANELS))
    return jnp.concatenate([jnp.zeros_like(first), edges], axis=-1)
