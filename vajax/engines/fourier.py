"""European options from any characteristic function.

Lewis's (2001) formula integrates along Re z = 1/2, where the moments of every martingale exist, so
the contour is safe in any model at any term. For each term the engine finds where the transform
has died away, covers that range with panels of growing width, and integrates each by Filon's
method. All strikes share the transform's values, and no strike is too far for the nodes.
"""

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vajax.contracts.contract import Contract, OptionPricer
from vajax.contracts.european import European
from vajax.engines.engine import DeterministicEngine
from vajax.models.black import intrinsic
from vajax.models.market import Market
from vajax.numerics import filon
from vajax.numerics.checks import as_floats
from vajax.numerics.elementary import exp
from vajax.numerics.tracing import replace, with_slope_of

_PANELS = 14
_LADDER = 2.0 ** np.linspace(-1, 30, 32)
_NEGLIGIBLE_LOG = -32.0
_LEAST_LOG_VARIANCE = 1e-15


class Fourier(DeterministicEngine):
    """Prices European options, and policies that are sums of them, to about 1e-11 of spot."""

    name: ClassVar[str] = "fourier"

    def refusal(self, contract: Contract, market: Market) -> str | None:
        if not market.has_cumulant():
            return f"{type(market.equity).__name__} has no characteristic function in this market"
        return contract.why_not_options(market)

    def method(self, contract: Contract, market: Market) -> str:
        return f"{self.name} (approximate)" if market.has_approximate_cumulant() else self.name

    def parts(self, contract: Contract, market: Market) -> dict[str, Array]:
        return contract.from_options(self.pricer(market), market)

    def pricer(self, market: Market) -> OptionPricer:
        """Undiscounted European prices in this market."""
        return lambda *option: _option(market.cumulant, *option)

    def price(self, contract: Contract, market: Market) -> Any:
        return _sharing_terms(super().price, contract, market)

    def greeks(self, contract: Contract, market: Market) -> Any:
        return _sharing_terms(super().greeks, contract, market)


def _option(
    cumulant: Callable[[Array, Array], Array], forward: Array, strike: Array, term: Array, sign: Any
) -> Array:
    empty = (forward <= 0) | (strike <= 0)
    log_strike = jnp.log(jnp.where(empty, 1, strike) / jnp.where(empty, 1, forward))
    capped, certain = _expected_minimum(cumulant, log_strike, term)
    price = jnp.where(sign > 0, forward, strike) - forward * capped
    payoff = intrinsic(forward, strike, sign)
    # Rounding must not take a worthless option below zero.
    return jnp.where(empty | certain, payoff, with_slope_of(jnp.maximum(price, payoff), price))


def _expected_minimum(
    cumulant: Callable[[Array, Array], Array], log_strike: Array, term: Array
) -> tuple[Array, Array]:
    """E[min(M, exp(log_strike))] for M of mean 1, and whether M is certain to be 1."""
    rank = max(term.ndim, log_strike.ndim)
    term = term.reshape((1,) * (rank - term.ndim) + term.shape + (1,))
    profile = lax.stop_gradient(cumulant(jnp.asarray(0.5 + 1j * _LADDER), term).real)
    edges = _panel_edges(profile)
    centre, half_width = (edges[..., 1:] + edges[..., :-1]) / 2, jnp.diff(edges) / 2
    u = centre[..., None] + half_width[..., None] * filon.POINTS
    log_transform = cumulant(0.5 + 1j * u.reshape(*u.shape[:-2], -1), term).reshape(u.shape)

    # The transform oscillates too. Its mean frequency on a panel moves into the exact wave.
    phase = lax.stop_gradient(log_transform.imag)
    drift = (phase[..., -1] - phase[..., 0]) / (u[..., -1] - u[..., 0])
    smooth = exp(log_transform - 1j * drift[..., None] * (u - centre[..., None])) / (u * u + 0.25)
    # Panels go first, so that loops over strikes are innermost and vectorise.
    centre, half_width, drift = (jnp.moveaxis(x, -1, 0) for x in (centre, half_width, drift))
    panels = half_width * filon.wave_integral(
        jnp.moveaxis(smooth, -2, 0), half_width * (drift - log_strike), -centre * log_strike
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


class TermLayout(NamedTuple):
    """A flat list of options arranged in rows that share a term, and so share a transform."""

    #: For each cell, the position in the list of the option it holds. Short rows repeat their last.
    source: np.ndarray
    #: For each option, its cell's position in the flattened table.
    cell: np.ndarray

    @classmethod
    def of(cls, terms: np.ndarray) -> "TermLayout":
        order = np.argsort(terms.ravel(), kind="stable")
        groups = np.split(order, 1 + np.flatnonzero(np.diff(terms.ravel()[order])))
        width = min(max(map(len, groups)), 2 * math.ceil(terms.size / len(groups)))
        rows = [group[i : i + width] for group in groups for i in range(0, len(group), width)]
        source = np.array([row[np.minimum(np.arange(width), len(row) - 1)] for row in rows])
        return cls(source, np.unique(source, return_index=True)[1])


def _sharing_terms(verb: Callable[[Any, Market], Any], contract: Any, market: Market) -> Any:
    """`verb`, with a list of options that repeats its terms first arranged by term."""
    if not isinstance(contract, European) or contract.term.size < 16:
        return verb(contract, market)
    if isinstance(contract.term, jax.core.Tracer) or isinstance(contract.strike, jax.core.Tracer):
        return verb(contract, market)
    strikes, terms = np.broadcast_arrays(np.asarray(contract.strike), np.asarray(contract.term))
    if 2 * np.unique(contract.term).size > contract.term.size:
        return verb(contract, market)
    layout = TermLayout.of(terms)
    table = replace(
        contract,
        strike=as_floats(strikes.ravel()[layout.source]),
        term=as_floats(terms.ravel()[layout.source[:, :1]]),
    )
    return _picked(verb(table, market), layout.cell.reshape(contract.shape))


@jax.jit
def _picked(result: Any, cells: Array) -> Any:
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[cells], result)
