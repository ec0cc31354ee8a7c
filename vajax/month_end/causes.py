"""Which cause of a change in value each input belongs to, and the straight path of the inputs."""

import dataclasses
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from vajax.contracts.annuities.market_risk_benefit import MarketRiskBenefit
from vajax.contracts.annuities.terms import Terms
from vajax.contracts.riders.income import GMIB
from vajax.contracts.riders.lifetime import GLWB
from vajax.models.indices import Indices
from vajax.models.market import Market
from vajax.mortality.improved import Improved
from vajax.mortality.life import Life
from vajax.mortality.projected import ProjectedMortality
from vajax.numerics.types import PyTree
from vajax.valuation.places import STAIRS

MARKETS = ("equity", "rates", "volatility", "dividends", "correlation")
ASSUMPTIONS = ("lapses", "mortality", "expenses", "withdrawals")
#: Those that can be taken in any order.
CAUSES = (*MARKETS, *ASSUMPTIONS, "own credit", "policy data")
#: A field that is not named has the cause of whatever holds it.
_BY_FIELD: dict[type, dict[str, str]] = {
    Market: {"spot": "equity", "curve": "rates", "foreign": "rates", "indices": "equity"}
    | {"equity": "volatility", "rates": "volatility"}
    | {"dividend_yield": "dividends", "correlation": "correlation"},
    Indices: {"vols": "volatility", "correlation": "correlation", "durations": "rates"},
    Terms: {"term": "time", "duration": "time", "life": "mortality", "behaviour": "lapses"}
    | {"expenses": "expenses", "withdrawals": "withdrawals", "starting_ages": "withdrawals"},
    Life: {"age": "time", "years_since_selection": "time"},
    Improved: {"year": "time"},
    ProjectedMortality: {"year": "time"},
    GLWB: {"utilisation": "withdrawals"},
    GMIB: {"exercise": "withdrawals"},
    MarketRiskBenefit: {"own_credit": "own credit"},
}


class Inputs(NamedTuple):
    """Groups of policies and a market, as rows."""

    policies: tuple[Any, ...]
    market: Any

    def taking(self, later: "Inputs", cause: str) -> "Inputs":
        """With the later value of all that belongs to one cause."""
        return Inputs(
            *(_taken(*pair, cause, "policy data") for pair in zip(self, later, strict=True))
        )


class Line(NamedTuple):
    """The way from one set of inputs to another."""

    start: Inputs
    end: Inputs
    #: By cause, the moves of the leaves of `start`, by position.
    moves: dict[str, dict[int, np.ndarray]]
    #: The causes with nothing between their two ends, such as a change of model.
    jumps: tuple[str, ...]

    @classmethod
    def of(cls, start: Inputs, legs: Sequence[tuple[str, Inputs]], end: Inputs) -> "Line":
        """`legs` lead from the start to the policies that the later market should have made."""
        here, jumps, moves = start, [], dict[str, dict[int, np.ndarray]]()
        for cause, given in (*legs, *((cause, None) for cause in CAUSES)):
            there = given or here.taking(end, cause)
            if (own := gaps(here, there, is_strict=given is None)) is None:
                jumps.append(cause)
                continue
            for place, gap in own.items():
                earlier = moves.setdefault(cause, {})
                earlier[place] = earlier.get(place, 0) + gap
            here = there
        return cls(start, end, {x: moves[x] for x in CAUSES if x in moves}, tuple(jumps))

    def at(self, shares: Any) -> Inputs:
        """With a share of each cause's move."""
        leaves, layout = jax.tree.flatten(self.start)
        for i, moves in enumerate(self.moves.values()):
            for place, move in moves.items():
                leaves[place] = leaves[place] + shares[i] * move
        return jax.tree.unflatten(layout, leaves)

    def after(self, causes: Collection[str]) -> Inputs:
        """With the whole of these causes, and none of the others."""
        if {*self.moves, *self.jumps} <= {*causes}:
            return self.end
        inputs = self.at([float(cause in causes) for cause in self.moves])
        for cause in self.jumps:
            inputs = inputs.taking(self.end, cause) if cause in causes else inputs
        return inputs


def gaps(one: PyTree, other: PyTree, is_strict: bool = True) -> dict[int, np.ndarray] | None:
    """By position, where the leaves differ by more than rounding; None if no line joins them."""
    (ours, layout), (theirs, other_layout) = (
        jax.tree.flatten_with_path(one),
        jax.tree.flatten(other),
    )
    if layout != other_layout:  # type: ignore[operator]
        return None
    found = {}
    for place, ((path, x), y) in enumerate(zip(ours, theirs, strict=True)):
        if not eqx.is_inexact_array(x) or not eqx.is_inexact_array(y):
            if not np.all(x == y):
                return None
        elif x.shape[1:] != y.shape[1:]:
            return None
        elif x is not y and (gap := _gap(x, y)).any():
            if is_strict and getattr(path[-1], "name", None) in STAIRS:
                return None
            found[place] = gap
    return found


def _gap(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.where(abs(y - x) > np.finfo(x.dtype).eps ** 0.75 * abs(x), y - x, 0)


def _taken(own: Any, later: Any, wanted: str, cause: str) -> Any:
    if type(own) is type(later) and isinstance(own, eqx.Module):
        named = {
            k: x for kind in _BY_FIELD if isinstance(own, kind) for k, x in _BY_FIELD[kind].items()
        }
        fields = {
            name: _taken(getattr(own, name), getattr(later, name), wanted, named.get(name, cause))
            for name in (field.name for field in dataclasses.fields(own))
        }
        vars(copy := object.__new__(type(own))).update(fields)
        return copy
    if type(own) is type(later) is tuple and len(own) == len(later):
        return tuple(_taken(*pair, wanted, cause) for pair in zip(own, later, strict=True))
    return later if cause == wanted else own
