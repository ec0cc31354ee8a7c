"""Riders: the guarantees attached to an account."""

from typing import Any, ClassVar

import equinox as eqx
from jax import Array

from vajax.contracts.bases import BenefitBase, Premium
from vajax.numerics.checks import Checked, require_type


class Rider(Checked):
    """The base class of riders. Each keeps its own benefit base."""

    base: BenefitBase = eqx.field(default_factory=Premium)

    #: The rider's key in `parts`.
    name: ClassVar[str]

    def check_structure(self) -> None:
        require_type(f"{type(self).__name__}.base", self.base, BenefitBase, "RollUp(0.02)")

    def on_death(self, state: Any) -> Array | None:
        """The least that a death pays, or None."""
        return None

    def at_maturity(self, state: Any) -> Array | None:
        """The least that maturity pays, or None."""
        return None


class GMAB(Rider):
    """Guaranteed minimum accumulation (or maturity) benefit: tops the account up at the term."""

    name: ClassVar[str] = "gmab"

    def at_maturity(self, state: Any) -> Array:
        return self.base.value(state)


class GMDB(Rider):
    """Guaranteed minimum death benefit: tops the account up at the end of the period of death."""

    name: ClassVar[str] = "gmdb"

    def on_death(self, state: Any) -> Array:
        return self.base.value(state)
