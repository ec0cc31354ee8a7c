"""What a stress is, and two ways to make a set of them."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from vajax.checks.arguments import as_floats, require_choice, require_type
from vajax.checks.errors import InputError, brief
from vajax.checks.fields import Checked, Converted, OptionalQuantity, Quantity, quantity
from vajax.checks.ranges import POSITIVE_YEARS, SHARE, Range
from vajax.checks.rules import Rule, increasing, range_rule
from vajax.models.curves.curve import YieldCurve
from vajax.numerics.types import Numbers

_RETURN = Range(-1, 3, "an index's relative move", above_lower=True, decimal=True)
_SHIFT = Range(-0.2, 0.2, "what is added to a yearly rate", decimal=True)
_MULTIPLE = Range(0, 20, "a multiple, such as 1.5 for half as much again", decimal=True)
_ON_GRID = ("equity", "rates", "volatility", "lapses", "mass_lapse", "mortality", "expenses")

# In percent, as on the sheet 'Shocks' of EIOPA's workbook for June 2026.
_SOLVENCY_TERMS = (*range(1, 21), 90)
_SOLVENCY_UP = 70, 70, 64, 59, 55, 52, 49, 47, 44, 42, 39, 37, 35, 34, 33, 31, 30, 29, 27, 26, 20
_SOLVENCY_DOWN = 75, 65, 56, 50, 46, 42, 39, 36, 33, 31, 30, 29, 28, 28, 27, 28, 28, 28, 29, 29, 20


def _as_moves(given: Any) -> Any:
    if isinstance(given, Mapping):
        return {name: as_floats(move) for name, move in given.items()}
    return as_floats(given)


class Stress(Checked):
    """Shocks that all happen today. Guarantees stay as they are.

    `equity` is the relative move of every equity index and the accounts on them, or a move for each
    index by name. `volatility` is added to today's and to the long-run volatility.

    `curve` takes the place of the market's. `relative_rates` then moves each annually compounded
    zero rate by that share of itself, a rise by `least_rise` at least, and a negative rate never
    down. `rates` is added to the continuous zero rates. Either is a number, or a list by `terms`.

    `lapses`, `mortality` and `expenses` multiply, and no lapse rate moves by more than
    `lapse_limit`. `expense_inflation` adds. `mass_lapse` is the share who surrender at once.
    With `only_if_worse`, a policy whose value the stress would lower keeps its value.
    """

    equity: Converted[Any, Numbers | Mapping[str, float]] = eqx.field(
        converter=_as_moves, default=0.0
    )
    rates: Quantity = quantity(_SHIFT, ndim=(0, 1), default=0.0)
    volatility: Quantity = quantity(
        Range(-1, 0.99, "what is added to a volatility", decimal=True), default=0.0
    )
    lapses: Quantity = quantity(_MULTIPLE, default=1.0)
    mortality: Quantity = quantity(_MULTIPLE, default=1.0)
    expenses: Quantity = quantity(_MULTIPLE, default=1.0)
    mass_lapse: Quantity = quantity(SHARE, default=0.0, kw_only=True)
    lapse_limit: Quantity = quantity(SHARE, default=1.0, kw_only=True)
    expense_inflation: Quantity = quantity(_SHIFT, default=0.0, kw_only=True)
    curve: YieldCurve | None = eqx.field(default=None, kw_only=True)
    terms: OptionalQuantity = quantity(POSITIVE_YEARS, ndim=(1,), default=None, kw_only=True)
    relative_rates: Quantity = quantity(
        Range(-1, 3, "a rate's relative move", decimal=True), ndim=(0, 1), default=0.0, kw_only=True
    )
    least_rise: Quantity = quantity(
        Range(0, 0.2, "a rate", decimal=True), default=0.0, kw_only=True
    )
    only_if_worse: bool = eqx.field(static=True, default=False, kw_only=True)

    @classmethod
    def grid(cls, **shocks: Sequence[float]) -> dict[str, "Stress"]:
        """Every pair from two lists, as in `Stress.grid(equity=[-0.2, 0.2], rates=[-0.01, 0.01])`.

        They have names such as "equity -0.2, rates 0.01".
        """
        if len(shocks) != 2:
            raise InputError(
                f"A grid has {len(shocks)} shocks: give two, as equity=[-0.2, 0], rates=[0, 0.01]."
            )
        sides = []
        for name, given in shocks.items():
            require_choice("A grid's shock", name, _ON_GRID)
            sizes = as_floats(given)
            labelled = isinstance(sizes, Array) and sizes.ndim == 1
            side = {f"{name} {x:z.10g}": x for x in sizes.tolist()} if labelled else {}
            if not side or len(side) < len(sizes):
                raise InputError(
                    f"A grid's {name} = {brief(given)} is not valid: give a list of different "
                    "numbers."
                )
            sides.append(side)
        return {
            ", ".join(labels): cls(
                **{name: side[x] for name, side, x in zip(shocks, sides, labels, strict=True)}
            )
            for labels in itertools.product(*sides)
        }

    @classmethod
    def solvency_ii(cls, symmetric_adjustment: float = 0.0) -> dict[str, "Stress"]:
        """The standard formula's shocks, in a dictionary that you may change.

        Equity is of type 1, and falls by 39% plus the adjustment. There is no aggregation.
        """
        up, down = np.array([_SOLVENCY_UP, _SOLVENCY_DOWN]) / 100
        return {
            "equity": cls(equity=-0.39 - symmetric_adjustment),
            "rates up": cls(terms=_SOLVENCY_TERMS, relative_rates=up, least_rise=0.01),
            "rates down": cls(terms=_SOLVENCY_TERMS, relative_rates=-down),
            "lapses up": cls(lapses=1.5, only_if_worse=True),
            "lapses down": cls(lapses=0.5, lapse_limit=0.2, only_if_worse=True),
            "mass lapse": cls(mass_lapse=0.4, only_if_worse=True),
            "mortality": cls(mortality=1.15, only_if_worse=True),
            "longevity": cls(mortality=0.8, only_if_worse=True),
            "expenses": cls(expenses=1.1, expense_inflation=0.01),
        }

    def check_structure(self) -> None:
        require_type("Stress.curve", self.curve, YieldCurve | None, "YieldCurve.flat(0.03)")
        require_type("Stress.only_if_worse", self.only_if_worse, bool, "True")
        for name, move in self._moves.items():
            if not isinstance(move, Array) or move.ndim:
                raise InputError(
                    f"{name} = {brief(move)} is not valid: give one number, or one for each index "
                    'by name, as {"small_cap": -0.49}.'
                )
        count = 0 if self.terms is None else len(self.terms)
        lists = {name: x for name in ("rates", "relative_rates") if (x := getattr(self, name)).ndim}
        for name, values in lists.items():
            if len(values) != count:
                raise InputError(
                    f"Stress.{name} has {len(values)} numbers and terms has {count}: give a term "
                    "in years for each."
                )
        if count and not lists:
            raise InputError("Stress.terms has no list to go with: give `rates` for each term.")

    def rules(self) -> Iterable[Rule]:
        yield from (range_rule(name, move, _RETURN) for name, move in self._moves.items())
        if self.terms is not None:
            yield increasing("Stress.terms", self.terms)

    @property
    def _moves(self) -> dict[str, Any]:
        if not isinstance(self.equity, dict):
            return {"Stress.equity": self.equity}
        return {f"Stress.equity.{name}": move for name, move in self.equity.items()}
