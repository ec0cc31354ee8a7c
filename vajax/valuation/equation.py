"""An equation in one number of a contract: its root, the root's derivatives, and its error."""

import abc
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from vajax.contracts.contract import Contract
from vajax.engines.engine import Engine
from vajax.engines.results import Valuation
from vajax.kernels.tracing import is_eager, replace
from vajax.models.market import Market
from vajax.numerics.types import Real

#: How far from its target a value must be to count: in standard errors, and as a share of parts.
_CLEAR_ERRORS, _RESOLUTION = 4, 1e-6
#: A rough valuation's error is itself rough, so it must be this many times as far.
ROUGH_MARGIN = 2


class Equation(eqx.Module):
    """The contract's value equals `target`. A subclass says which number is x, and seeks it."""

    contract: Contract
    market: Market
    engine: Engine
    target: Real

    @abc.abstractmethod
    def contract_at(self, x: Array) -> Contract: ...

    @abc.abstractmethod
    def search(self, traced: bool) -> Array:
        """The least root, or NaN if it finds none."""

    def at(self, x: Real) -> Valuation:
        return self.engine.price(self.contract_at(jnp.asarray(x, float)), self.market)

    def gap(self, x: Real) -> Array:
        return self.at(x).value - self.target

    def rough(self) -> "Equation":
        """The same on some of the paths, or itself if the engine has nothing cheaper."""
        engine = self.engine.rough()
        return self if engine is None else replace(self, engine=engine)


def precision() -> float:
    """To which a root of about 1 is sought."""
    return max(1e-11, 10 * epsilon())


def epsilon() -> float:
    return float(jnp.finfo(jnp.result_type(float)).eps)


def gross(valuation: Valuation) -> Any:
    return sum(abs(part) for part in valuation.parts.values())


def rounding(valuation: Valuation) -> Array:
    return max(_RESOLUTION, 100 * epsilon()) * gross(valuation)


def noise(valuation: Valuation) -> Array:
    """A gap that neither chance nor rounding would exceed."""
    return _CLEAR_ERRORS * valuation.stderr + rounding(valuation)


@eqx.filter_custom_jvp
def root(equation: Equation, found: Array | None = None) -> Array:
    """The least root, or NaN, unless it is already `found`. It is differentiated implicitly."""
    return equation.search(not is_eager(equation)) if found is None else found


@root.def_jvp
def _root_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    x = root(*primals)
    moved = eqx.filter_jvp(lambda equation: equation.gap(x), primals[:1], tangents[:1])[1]
    if moved is None:
        return x, jnp.zeros_like(x)
    return x, -moved / jax.jvp(primals[0].gap, (x,), (jnp.ones_like(x),))[1]


class Survey:
    """The value at a root, one `chord` further, and at `probes` in rows.

    A value that only tends to its target is taken past it by noise or rounding, which the probes
    show. Known values are worked out only when they are needed, and traced ones in a single loop.
    """

    def __init__(self, equation: Equation, x: Array, chord: Array, probes: Array) -> None:
        self._equation, self._x, self._chord, self._probes = equation, x, chord, probes
        self._values = None
        if is_eager((equation, x)):
            self.here, self._rough = equation.at(x), equation.rough()
        else:
            self._values = lax.map(
                lambda x: equation.at(x), jnp.hstack([x, x + chord, probes.ravel()])
            )
            self.here = jax.tree.map(lambda values: values[0], self._values)

    @functools.cached_property
    def run(self) -> Array:
        """The change in x for each unit of value.

        An error bar needs it to a few percent only, which a chord gives without compiling more.
        """
        if self._values is not None:
            return self._chord / (self._values.value[1] - self.here.value)
        start = self.here if self._rough is self._equation else self._rough.at(self._x)
        return self._chord / (self._rough.at(self._x + self._chord).value - start.value)

    @property
    def stderr(self) -> Array:
        error = self.here.stderr
        if self._values is None and not error:
            return jnp.zeros_like(error)
        return jnp.where(error == 0, 0.0, error * jnp.abs(self.run))

    def is_clear(self, row: int, sign: Real, unless: Array) -> Any:
        """Whether the gap clearly has this sign at some probe in the row, `unless` it need not."""

        def is_clear(valuation: Valuation, margin: int = 1) -> Array:
            return sign * (valuation.value - self._equation.target) > margin * noise(valuation)

        if self._values is not None:
            return unless | is_clear(self._values)[2:].reshape(self._probes.shape)[row].any()
        probes = self._probes[row]
        trials = [(self._equation, x, 1) for x in probes]
        if self._rough is not self._equation:
            trials.insert(0, (self._rough, probes[0], ROUGH_MARGIN))
        return unless or any(is_clear(each.at(x), margin) for each, x, margin in trials)
