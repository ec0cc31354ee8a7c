"""What the verbs ask of an engine."""

import abc
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from vajax.contracts.contract import Contract
from vajax.engines.results import Greeks, Valuation
from vajax.models.market import Market
from vajax.numerics.checks import Checked, validity
from vajax.numerics.tracing import replace


class Engine(Checked):
    """The base class of engines."""

    name: ClassVar[str]

    @abc.abstractmethod
    def refusal(self, contract: Contract, market: Market) -> str | None:
        """Why the engine cannot do this job, or None if it can."""

    @abc.abstractmethod
    def price(self, contract: Contract, market: Market) -> Valuation: ...

    @abc.abstractmethod
    def greeks(self, contract: Contract, market: Market) -> Greeks: ...

    def method(self, contract: Contract, market: Market) -> str:
        """The label that results carry."""
        return self.name


class DeterministicEngine(Engine):
    """An engine whose value is a smooth function, so that plain autodiff gives every Greek."""

    @abc.abstractmethod
    def parts(self, contract: Contract, market: Market) -> dict[str, Array]:
        """The value by part."""

    def price(self, contract: Contract, market: Market) -> Valuation:
        return _price(self, contract, market, self.method(contract, market))

    def greeks(self, contract: Contract, market: Market) -> Greeks:
        return _greeks(self, contract, market, self.method(contract, market))


@eqx.filter_jit
def _price(
    engine: DeterministicEngine, contract: Contract, market: Market, method: str
) -> Valuation:
    valid = validity(contract, market)
    parts = {name: valid * part for name, part in engine.parts(contract, market).items()}
    return Valuation.without_noise(parts, method)


@eqx.filter_jit
def _greeks(engine: DeterministicEngine, contract: Contract, market: Market, method: str) -> Greeks:
    arrays, rest = eqx.partition(market, eqx.is_inexact_array)

    def value(arrays: Market) -> tuple[Array, Array]:
        total = _price(engine, contract, eqx.combine(arrays, rest), method).value
        return total, total

    def delta(spot: Array) -> Array:
        return jax.jacfwd(lambda spot: value(replace(arrays, spot=spot))[0])(spot)

    jacobian = jax.jacfwd if contract.shape else jax.jacrev
    gradient, total = jacobian(value, has_aux=True)(arrays)
    greeks = Greeks.of(total, jax.jacfwd(delta)(market.spot), gradient, market, method)
    return replace(greeks, stderr=jax.tree.map(jnp.zeros_like, greeks))
