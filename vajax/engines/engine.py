"""What the verbs ask of an engine."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from vajax.checks.fields import Checked, validity
from vajax.checks.refusals import Refusal
from vajax.contracts.contract import Contract, OptionPricer
from vajax.engines.results import Greeks, Valuation
from vajax.kernels.compiling import jit, tuned, tuned_for_small_arrays
from vajax.kernels.tracing import replace
from vajax.models.market import Market


class Engine(Checked):
    """The base class of engines."""

    name: ClassVar[str]
    #: The likely cause and remedy when a result is not finite.
    failure: ClassVar[str] = "the model overflows on these inputs. Check their units"

    @abc.abstractmethod
    def refusal(self, contract: Contract, market: Market) -> str | None:
        """Why the engine cannot do this job, or None if it can."""

    @abc.abstractmethod
    def price(self, contract: Contract, market: Market) -> Valuation: ...

    @abc.abstractmethod
    def greeks(self, contract: Contract, market: Market) -> Greeks: ...

    def without_derivative(self, contract: Contract, market: Market) -> dict[str, Refusal]:
        """The fields of its results that autodiff would get wrong."""
        return {}

    def rough(self) -> "Engine | None":
        """A cheaper estimate that needs no compiling of its own, if there is one."""
        return None

    def method(self, contract: Contract, market: Market) -> str:
        """The label that results carry."""
        return self.name


class DeterministicEngine(Engine):
    """An engine whose value is a smooth function, so that plain autodiff gives every Greek."""

    def refusal(self, contract: Contract, market: Market) -> str | None:
        return contract.why_only_simulated() or self.obstacle(contract, market)

    @abc.abstractmethod
    def obstacle(self, contract: Contract, market: Market) -> str | None:
        """`refusal`, for a contract whose rules are all vajax's own."""

    @abc.abstractmethod
    def parts(self, contract: Contract, market: Market) -> dict[str, Array]:
        """The value by part."""

    def value_by_spot(self, contract: Contract, market: Market) -> Callable[[Array], Any]:
        """The value as a function of spot. It is a pytree, so that it can carry finished work."""
        return jax.tree_util.Partial(_value_at, self, contract, market)

    def price(self, contract: Contract, market: Market) -> Valuation:
        return _price(self, contract, market, self.method(contract, market))

    def greeks(self, contract: Contract, market: Market) -> Greeks:
        return _greeks(self, contract, market, self.method(contract, market))


class OptionEngine(DeterministicEngine):
    """An engine that prices European options, and so any contract that is a sum of them."""

    @abc.abstractmethod
    def pricer(self, market: Market) -> OptionPricer:
        """Undiscounted European prices in this market."""

    def parts(self, contract: Contract, market: Market) -> dict[str, Array]:
        return contract.from_options(self.pricer(market), market)

    def price(self, contract: Contract, market: Market) -> Valuation:
        kernel = _price_many if contract.shape else _price_one
        return kernel(self, contract, market, self.method(contract, market))

    def greeks(self, contract: Contract, market: Market) -> Greeks:
        kernel = _greeks if contract.shape else _greeks_of_one
        return kernel(self, contract, market, self.method(contract, market))


def _priced(
    engine: DeterministicEngine, contract: Contract, market: Market, method: str
) -> Valuation:
    valid = validity(contract, market)
    parts = {name: valid * part for name, part in engine.parts(contract, market).items()}
    return Valuation.without_noise(parts, method)


def _all_greeks(
    engine: DeterministicEngine, contract: Contract, market: Market, method: str
) -> Greeks:
    arrays, rest = eqx.partition(market, eqx.is_inexact_array)

    valid = validity(contract, market)

    def value(arrays: Market) -> tuple[Array, Any]:
        by_spot = engine.value_by_spot(contract, eqx.combine(arrays, rest))
        total = valid * by_spot(arrays.spot)
        return total, (total, by_spot)

    jacobian = jax.jacfwd if contract.shape else jax.jacrev
    gradient, (total, by_spot) = jacobian(value, has_aux=True)(arrays)
    gamma = valid * _slope(_slope(by_spot))(market.spot)
    greeks = Greeks.of(total, gamma, gradient, market, method)
    return replace(greeks, stderr=jax.tree.map(jnp.zeros_like, greeks))


_price, _greeks = jit(_priced), jit(_all_greeks)
# A formula for one contract takes milliseconds, so compiling is what its user waits for.
_price_one, _greeks_of_one = tuned_for_small_arrays(_priced), tuned_for_small_arrays(_all_greeks)
_price_many = tuned(_priced)


def _slope(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    return lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))[1]


def _value_at(engine: DeterministicEngine, contract: Contract, market: Market, spot: Array) -> Any:
    return sum(engine.parts(contract, replace(market, spot=spot)).values())
