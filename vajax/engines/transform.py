"""What engines that invert a characteristic function share."""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vajax.checks.arguments import as_floats, require_choice
from vajax.checks.errors import InputError
from vajax.checks.rules import nan_unless
from vajax.contracts.contract import Contract, OptionPricer
from vajax.contracts.options.european import European
from vajax.engines.engine import OptionEngine
from vajax.kernels.tracing import replace, with_slope_of
from vajax.models import transforms
from vajax.models.equity.base import Cumulant
from vajax.models.equity.heston_approximations import APPROXIMATIONS
from vajax.models.market import Market
from vajax.models.quotes.black import intrinsic

_SLACK = 0.01


class TransformEngine(OptionEngine):
    """Prices European options, and policies that are sums of them."""

    #: Under Heston with correlated rates, a stand-in for √v from the papers, for comparison.
    approximation: str | None = eqx.field(static=True, default=None, kw_only=True)

    #: The real part of the points at which the transform is taken.
    line: ClassVar[float]

    def check_structure(self) -> None:
        if self.approximation is not None:
            name = f"{type(self).__name__}.approximation"
            require_choice(name, self.approximation, APPROXIMATIONS)

    @abc.abstractmethod
    def expected_minimum(self, cumulant: Cumulant, log_strike: Array) -> tuple[Array, Array]:
        """E[min(M, exp(log_strike))] for M of mean 1, and whether M is certain to be 1."""

    def obstacle(self, contract: Contract, market: Market) -> str | None:
        model = type(market.equity).__name__
        if contract.needs_option_prices() and not transforms.exist(market, forward_start=False):
            return f"{model} has no characteristic function in this market"
        if self._approximates(market) and not market.equity.has("approximated_with_rates"):
            return f"the approximation {self.approximation!r} is for Heston, not {model}"
        return contract.why_not_options(market)

    def method(self, contract: Contract, market: Market) -> str:
        if self._approximates(market):
            return f"{self.name} (approximate: {self.approximation})"
        return self.name

    def _approximates(self, market: Market) -> bool:
        return self.approximation is not None and market.is_correlated

    def pricer(self, market: Market) -> OptionPricer:
        def price(
            forward: Array,
            strike: Array,
            term: Array,
            sign: Any,
            start: Any = None,
            blur: Any = None,
        ) -> Array:
            empty = (forward <= 0) | (strike <= 0)
            log_strike = jnp.log(jnp.where(empty, 1, strike) / jnp.where(empty, 1, forward))

            def column(times: Array) -> Array:
                return times.reshape((1,) * (log_strike.ndim - times.ndim) + times.shape + (1,))

            if start is not None and self._approximates(market):
                raise InputError(
                    f"approximation = {self.approximation!r} has no forward-start form: omit it."
                )
            if start is None:
                cumulant = transforms.of_index(market, column(term), self.line, self.approximation)
            else:
                first, last = map(column, jnp.broadcast_arrays(start, term))
                cumulant = transforms.of_return(market, first, last, self.line)
            cumulant = transforms.blurred(cumulant, blur if blur is None else column(blur))
            capped, certain = self.expected_minimum(cumulant, log_strike)
            # Far outside its bounds, the answer is a failure and not a price to be clipped.
            within = (capped > -_SLACK) & (capped < jnp.minimum(1, jnp.exp(log_strike)) + _SLACK)
            capped = capped * nan_unless(within)
            value = jnp.where(sign > 0, forward, strike) - forward * capped
            payoff = intrinsic(forward, strike, sign)
            # Rounding must not take a worthless option below zero.
            return jnp.where(
                empty | certain, payoff, with_slope_of(jnp.maximum(value, payoff), value)
            )

        return price

    def price(self, contract: Contract, market: Market) -> Any:
        return _sharing_terms(super().price, contract, market)

    def greeks(self, contract: Contract, market: Market) -> Any:
        return _sharing_terms(super().greeks, contract, market)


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
        # A row that fills whole vectors takes less time than a shorter one.
        width += -width % 8 if width > 8 else 0
        rows = [group[i : i + width] for group in groups for i in range(0, len(group), width)]
        source = np.array([row[np.minimum(np.arange(width), len(row) - 1)] for row in rows])
        return cls(source, np.unique(source, return_index=True)[1])


def _sharing_terms(verb: Callable[[Any, Market], Any], contract: Contract, market: Market) -> Any:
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
