"""Further indices beside the market's own, on the same rates."""

from collections.abc import Iterable, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from vajax.checks.arguments import as_tuple
from vajax.checks.errors import InputError
from vajax.checks.fields import Checked, Converted, OptionalQuantity, Quantity, quantity
from vajax.checks.ranges import CORRELATION, VOLATILITY, Range
from vajax.checks.rules import Rule, for_rules
from vajax.models.curves.curve import YieldCurve
from vajax.models.rates.gaussian import GaussianRates
from vajax.numerics.elementary import floored, root, small_cholesky
from vajax.numerics.loops import running
from vajax.numerics.types import Real

_MOST_INDICES = 30
#: A levered position in the main index could lose more than everything in one period.
LEAST_GROWTH = 1e-6
#: A yearly volatility.
LEAST_RESIDUAL = 2e-3


class Indices(Checked):
    """Several indices, of which the first is the market's own and keeps its model.

    `vols` and `correlation` describe them all, as estimated from history, say. Each other index is
    a position of beta = correlation × its vol / the first's vol in the first, financed at the short
    rate and reset each period, times a lognormal residual. So all share the first's stochastic
    volatility, jumps and tie to rates, each in proportion to its beta, and have the given vols and
    correlations when the first has its own. They reinvest their dividends.

    `spots` are the levels of the others today. They set only the units of delta.

    `durations`, in years, make the others bond indices. Each then earns, in place of the short
    rate, the return of a zero-coupon bond whose term is kept at its duration; 0 is the money market
    or an equity index. `vols` and `correlation` describe only the risk on top of that, such as a
    credit spread's, so a government bond index has a vol of 0.
    """

    names: Converted[tuple[str, ...], Sequence[str]] = eqx.field(static=True, converter=as_tuple)
    vols: Quantity = quantity(VOLATILITY, ndim=(1,))
    correlation: Quantity = quantity(CORRELATION, ndim=(2,))
    spots: Quantity = quantity(Range(0, np.inf, "an index level", above_lower=True), ndim=(1,))
    durations: OptionalQuantity = quantity(
        Range(0, 50, "a duration in years"), ndim=(1,), default=None, kw_only=True
    )

    def check_structure(self) -> None:
        count = len(self.names)
        is_text = all(isinstance(name, str) and name.isidentifier() for name in self.names)
        if not is_text or len(set(self.names)) < count or not 2 <= count <= _MOST_INDICES:
            raise InputError(
                f"Indices.names = {self.names!r} is not valid: give 2 to {_MOST_INDICES} different "
                "names of letters, digits and underscores, the market's own index first."
            )
        shapes = {"vols": (count,), "correlation": (count, count), "spots": (count - 1,)}
        for name, shape in shapes.items():
            if getattr(self, name).shape != shape:
                raise InputError(
                    f"Indices.{name} has shape {getattr(self, name).shape}: for {count} names, "
                    f"give {shape}."
                )
        if self.durations is not None and len(self.durations) != count - 1:
            raise InputError(
                f"Indices.durations has {len(self.durations)} entries: give one for each of "
                f"{', '.join(self.names[1:])}, with 0 where an index holds no bonds."
            )

    def rules(self) -> Iterable[Rule]:
        matrix, first = for_rules(self.correlation), for_rules(self.vols)[0]
        yield Rule(first > 0, lambda: "Indices.vols[0] = 0 leaves no betas: give the first's vol.")
        yield Rule(
            (abs(matrix - matrix.T) < 1e-6).all() & (abs(matrix.diagonal() - 1) < 1e-6).all(),
            lambda: "Indices.correlation is not valid: make it symmetric, with 1 on the diagonal.",
        )
        lowest = (np if isinstance(matrix, np.ndarray) else jnp).linalg.eigvalsh(matrix)[0]
        yield Rule(
            lowest > -1e-6,
            lambda: (
                f"Indices.correlation has an eigenvalue of {lowest:.3g}, so it is no correlation "
                "matrix: give values nearer zero."
            ),
        )

    def along(
        self, shared: Array, times: Array, normals: list[Array], start: Array, widened: bool
    ) -> Array:
        """The others' deflated levels [dates, others, paths] from `start`.

        `shared` is their `shared_growth`, and each has one of the `normals` for its residual.
        """
        own = self.residual_loadings() if widened else self._loadings()[1:, 1:]
        size = root(jnp.diff(times))[:, None, None]
        shocks = sum(own[:, i, None] * normal[:, None] for i, normal in enumerate(normals))
        residual = jnp.exp(size * shocks - size**2 * (own**2).sum(axis=1, keepdims=True) / 2)
        return jnp.concatenate([start[None], start * running(jnp.multiply, shared * residual)])

    def shared_growth(self, main: Array, bonds: Real) -> Array:
        """The others' growth [..., others, paths] from the first's and their bonds', all deflated.

        It is a sum, since the product of two correlated martingales would not be one.
        """
        return floored(bonds + self.betas[:, None] * (main[..., None, :] - 1), LEAST_GROWTH)

    @property
    def betas(self) -> Array:
        """Of the others, to the first."""
        return self._loadings()[1:, 0] / self.vols[0]

    def bond_growth(
        self, rates: GaussianRates | None, shocks: Sequence[Array], years: Array
    ) -> Real:
        """The bonds' deflated growth [..., others, paths] while the rate factors take `shocks`.

        A bond that is rolled continuously has a constant volatility, so any period is exact.
        """
        if rates is None or self.durations is None:
            return 1.0
        exposures = rates.durations(self.durations)
        loss = sum(exposures[:, i, None] * shock[..., None, :] for i, shock in enumerate(shocks))
        variance = rates.bond_variance_rate(self.durations)[:, None] * years[..., None, None]
        return jnp.exp(-loss - variance / 2)

    def spots_after(self, curve: YieldCurve, moved: YieldCurve) -> Array:
        """The others' levels just after the `curve` has `moved`."""
        if self.durations is None:
            return self.spots
        return self.spots * moved.discount(self.durations) / curve.discount(self.durations)

    def residual_loadings(self) -> Array:
        """Of the others on their own normals, a year; widened just enough to have a density."""
        own = self._loadings()[1:, 1:]
        return small_cholesky(own @ own.T + LEAST_RESIDUAL**2 * jnp.eye(len(own)))

    def _loadings(self) -> Array:
        return self.vols[:, None] * small_cholesky((self.correlation + self.correlation.T) / 2)


def has_bonds(indices: Indices | None) -> bool:
    return indices is not None and indices.durations is not None


def rho_with_bonds(indices: Indices | None, rho: Array, deltas: Array) -> Array | None:
    """Rho when the rise in rates also lowers any bond indices, given `deltas` [..., others]."""
    if indices is None or indices.durations is None:
        return None
    return rho - deltas @ (indices.durations * indices.spots)
