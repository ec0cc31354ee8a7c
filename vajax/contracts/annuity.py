"""The variable annuity."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from vajax.contracts import projection
from vajax.contracts.contract import Contract, Grid, OptionPricer, Outcome, step_count
from vajax.contracts.period import period_ends
from vajax.contracts.riders import Rider
from vajax.models.market import Market
from vajax.models.simulation import Paths
from vajax.mortality.life import Life
from vajax.numerics.checks import (
    AMOUNT,
    YEARS,
    InputError,
    Range,
    as_count,
    as_static_float,
    quantity,
    require_count,
    require_static,
    require_type,
)

FEE = Range(0, 0.25, "a continuous yearly rate", decimal=True)


def _as_riders(riders: Any) -> Any:
    return tuple(riders) if isinstance(riders, list | tuple) else (riders,)


class VariableAnnuity(Contract):
    """A premium invested in the index, with guarantees. Its value is the insurer's net liability.

    `fee` pays for the guarantees and is income; `charges` also drain the account but are not. Both
    are continuous yearly rates. `account` is today's account, if it is no longer the premium. With
    no `life`, nobody dies. `term` is in years; it fixes the number of periods, so it is not a leaf.
    """

    premium: Array = quantity(AMOUNT)
    term: float = eqx.field(static=True, converter=as_static_float)
    fee: Array = quantity(FEE, default=0.0)
    riders: tuple[Rider, ...] = eqx.field(converter=_as_riders, default=())
    life: Life | None = None
    charges: Array = quantity(FEE, default=0.0, kw_only=True)
    account: Array | None = quantity(AMOUNT, default=None, kw_only=True)
    periods_per_year: int = eqx.field(static=True, converter=as_count, default=12, kw_only=True)

    def check_structure(self) -> None:
        require_static("VariableAnnuity.term", self.term, YEARS)
        require_count("VariableAnnuity.periods_per_year", self.periods_per_year, 1, 365)
        require_type("VariableAnnuity.life", self.life, Life | None, "Life(age=55)")
        for rider in self.riders:
            require_type("VariableAnnuity.riders", rider, Rider, "(GMAB(), GMDB(Ratchet()))")
        names = [rider.name for rider in self.riders]
        if len(set(names)) < len(names):
            raise InputError(f"VariableAnnuity.riders = {names} repeats a kind: give one of each.")

    @property
    def part_names(self) -> tuple[str, ...]:
        return (*(rider.name for rider in self.riders), "fees")

    @property
    def dates_per_year(self) -> int:
        """`periods_per_year`, refined until every rider's dates are period ends."""
        counts = (count for rider in self.riders for count in rider.base.step_ups_per_year)
        return math.lcm(self.periods_per_year, *counts)

    @property
    def dates(self) -> np.ndarray:
        """Today and the end of each period, in years from today."""
        return period_ends(0.0, self.term, self.dates_per_year)

    def grid(self, steps_per_year: int) -> Grid:
        dates, stride = self.dates, step_count(1 / self.dates_per_year, steps_per_year)
        positions = np.arange((len(dates) - 1) * stride + 1) / stride
        return Grid(jnp.asarray(np.interp(positions, np.arange(len(dates)), dates)), stride)

    def outcome(self, paths: Paths, market: Market) -> Outcome:
        return projection.outcome(self, paths)

    def why_not_options(self) -> str | None:
        if any(rider.base.step_ups_per_year for rider in self.riders):
            return "a ratchet depends on the path"
        return None

    def from_options(self, pricer: OptionPricer, market: Market) -> dict[str, Array]:
        return projection.from_options(self, pricer, market)
