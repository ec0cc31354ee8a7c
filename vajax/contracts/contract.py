"""What an engine may ask of a contract."""

import abc
import math
from typing import Any, ClassVar, NamedTuple, Protocol

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

from vajax.checks.arguments import as_floats
from vajax.checks.fields import Checked
from vajax.kernels.subclasses import own_rules
from vajax.models.market import Market
from vajax.models.simulation.paths import Paths
from vajax.numerics.arrays import refined
from vajax.numerics.types import Real


class OptionPricer(Protocol):
    def __call__(
        self,
        forward: Array,
        strike: Array,
        term: Array,
        sign: Any,
        start: Any = None,
        blur: Any = None,
    ) -> Array:
        """The undiscounted price of a call (`sign` 1) or put (−1). Arrays broadcast.

        It is on a multiple of the index that has this `forward`, or with a `start` on a multiple of
        the index's return since then. `blur` is the log variance of an independent factor.
        """


#: How many dates of a scenario the control variates look at.
HEDGE_DATES = 24


def hedge_dates(periods: Array) -> Array:
    """Their positions among the dates of so many periods, today's included. The last may repeat."""
    return jnp.minimum(jnp.arange(HEDGE_DATES + 1) * -(-periods // HEDGE_DATES), periods)


class Grid(eqx.Module):
    """The dates to simulate, from 0. The contract sees every `stride`-th."""

    times: Array
    stride: int = eqx.field(static=True, default=1)

    @classmethod
    def through(cls, dates: np.ndarray, dates_per_year: int, steps_per_year: int) -> "Grid":
        """The dates, with each gap cut into the same number of steps."""
        stride = step_count(1 / dates_per_year, steps_per_year)
        return cls(as_floats(refined(dates, stride)), stride)

    @property
    def dates(self) -> Any:
        """In NumPy if they are constants, which compiles nothing."""
        times = self.times if isinstance(self.times, Tracer) else np.asarray(self.times)
        return times[:: self.stride]


class Outcome(NamedTuple):
    """What a contract is worth on each path."""

    #: Present values [paths] by name, signed so that they add up to the value.
    parts: dict[str, Array]
    #: The rest only shapes control variates: the contract is hedged as if it were an option on
    #: `asset` struck at `guarantee`, expiring at `term`. Both broadcast to [dates, paths], but
    #: need not have the last date.
    asset: Array
    guarantee: Array
    term: Real


class Jumps(NamedTuple):
    """The positions of the dates on which a payoff compares the index, and the further indices."""

    in_index: tuple[int, ...] = ()
    in_others: tuple[int, ...] = ()


class Contract(Checked):
    """The base class of contracts."""

    #: Whether the index moves its value, so that the equity model's steps matter.
    follows_index: ClassVar[bool] = True

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the value: () unless this is an array of options."""
        return ()

    @property
    @abc.abstractmethod
    def part_names(self) -> tuple[str, ...]:
        """The keys of the value's parts."""

    @property
    def fund_drivers(self) -> int:
        """How many normals its funds need in each period, as the paths' `fund_noise`."""
        return 0

    def flattened(self) -> Any:
        """For an array of contracts, the same with one leading axis on every leaf."""
        raise NotImplementedError

    @abc.abstractmethod
    def grid(self, steps_per_year: int) -> Grid:
        """Dates that include all of the contract's own, at least `steps_per_year` to a year."""

    def coarsest_grid(self) -> Grid:
        """For the engine to refine as the model needs."""
        return self.grid(12)

    @abc.abstractmethod
    def outcome(self, paths: Paths, market: Market) -> Outcome:
        """One contract's present values on scenarios at its own dates."""

    def jumps(self, paths: Paths) -> Jumps:
        """Where the payoff may be discontinuous."""
        return Jumps()

    def years_to_kink(self, paths: Paths) -> Real:
        """A time before which the index has no bearing; for a policy, none that is abrupt."""
        return 0.0

    def reads_other_indices(self, paths: Paths) -> bool:
        return False

    def why_not_simulated(self) -> str | None:
        """Why `outcome` cannot value the contract, or None if it can."""
        return None

    def why_only_simulated(self) -> str | None:
        """Formulas and grids rely on the shape of each rule, so they take only those they know."""
        return own_rules(self)

    def why_not_differentiable(self) -> str | None:
        """Why autodiff would get every engine's Greeks wrong, or None if it would not."""
        return None

    def needs_option_prices(self) -> bool:
        """Whether `from_options` calls its pricer."""
        return True

    def why_not_options(self, market: Market) -> str | None:
        """Why the contract is not a sum of European options, or None if it is."""
        return "its payoff depends on the path"

    def from_options(self, pricer: OptionPricer, market: Market) -> dict[str, Array]:
        """The value by part, as a sum of European options."""
        raise NotImplementedError


def step_count(years: float, per_year: float) -> int:
    """The fewest equal steps, and at least one, that are no longer than 1/per_year."""
    return max(1, math.ceil(years * per_year - 1e-9))
