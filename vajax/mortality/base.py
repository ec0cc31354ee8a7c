"""What a contract may ask of a mortality model."""

import abc
import math
from collections.abc import Callable, Iterable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from vajax.checks.arguments import (
    as_count,
    as_floats,
    common_shape,
    require_at_most,
    require_count,
    require_type,
)
from vajax.checks.errors import InputError
from vajax.checks.fields import Checked, validity
from vajax.checks.guards import guarded
from vajax.checks.ranges import YEARS, Range
from vajax.checks.rules import Rule, enforce, for_rules, nan_unless, range_rule
from vajax.kernels.subclasses import overrides
from vajax.mortality.yearly import YearlyRates, power
from vajax.numerics.types import Numbers

AGE = Range(0, 130, "an age in years")
MOST_SAMPLES = 200_000_000


class Mortality(Checked):
    """The base class of mortality models. A subclass writes `cohort_survival`.

    A random model writes `sample_survival` too. Mortality is independent of the market, so prices
    need only its expectation.
    """

    hooks: ClassVar[None] = None
    bypassed: ClassVar[dict[str, str]] = {"survival": "cohort_survival"}

    @abc.abstractmethod
    def cohort_survival(self, age: Array, years: Array, duration: Array) -> Array:
        """`survival` on arrays that are already checked. For a random model, its expectation."""

    def later_survival(self, age: Array, wait: Array, years: Array, duration: Array) -> Array:
        """The probability that a life now aged `age`, if alive after `wait`, lives `years` more."""
        start = self.cohort_survival(age, wait, duration)
        alive = start > jnp.finfo(start.dtype).tiny ** 0.3
        end = self.cohort_survival(age, wait + years, duration)
        return jnp.where(alive, end / jnp.where(alive, start, 1), jnp.where(years > 0, 0.0, 1.0))

    def sample_survival(
        self, age: Array, times: Array, duration: Array, key: Array, paths: int
    ) -> Array:
        """The share [times, paths] of a large cohort that is alive, in independent scenarios.

        `times` increase from 0, and may be traced. One key gives every age the same scenarios.
        """
        expected = self.cohort_survival(age, times, duration)
        return jnp.broadcast_to(expected[:, None], (len(times), paths))

    @property
    def is_random(self) -> bool:
        """Whether scenarios differ."""
        return type(self).sample_survival is not Mortality.sample_survival

    @property
    def is_select(self) -> bool:
        """Whether rates depend on the time since selection."""
        return False

    @property
    def is_tabular(self) -> bool:
        """Whether the model is made of yearly q, so that `yearly_rates` loses nothing."""
        return False

    @property
    def limiting_age(self) -> float:
        """The age at which a contract for life ends."""
        return 121

    def yearly_rates(self, age: Array, duration: Array) -> YearlyRates:
        """The q that these lives will meet.

        By default they match survival to each birthday, with a constant force in between.
        """
        age, duration = (x[..., None] for x in jnp.broadcast_arrays(age, duration))
        birthdays = jnp.floor(age) + jnp.arange(AGE.upper + 2) - age
        starts = jnp.where(birthdays > 0, birthdays, 0)
        spans = birthdays + 1 - starts
        qx = 1 - power(self.later_survival(age, starts, spans, duration), 1 / spans)
        return YearlyRates(jnp.floor(age[..., 0]), qx.at[..., -1].set(1), "constant-force")

    def rates_to_adjust(self, age: Array, duration: Array) -> YearlyRates:
        """`yearly_rates`, unless a subclass has changed survival and left those as they were."""
        stale = overrides(type(self)) & {"cohort_survival", "yearly_rates"} == {"cohort_survival"}
        return (Mortality if stale else type(self)).yearly_rates(self, age, duration)

    def cautions(self, whole: "Mortality", age: Array, duration: Array) -> Iterable[str]:
        """Warnings about this life's scenarios. `whole` is this model with any wrappers."""
        return ()

    def age_rules(self, name: str, age: Array, duration: Array) -> Iterable[Rule]:
        """Conditions for the model to cover a life of this age."""
        return ()

    def survival(self, age: Any, years: Numbers, duration: Any = 0.0) -> Array:
        """The probability that a life now aged `age` lives another `years`.

        All may be fractional, and arrays broadcast. `duration` is the number of years since
        selection, which only a select table uses.
        """
        age, years, duration = as_floats(age), as_floats(years), as_floats(duration)
        valid = self.checked("survival", age, years, duration)
        lives = jnp.broadcast_arrays(age, duration)
        alive = self.cohort_survival(lives[0], years, lives[1]) * valid
        return guarded(alive, self, age, years, duration, valid=valid)

    def checked(self, name: str, age: Array, years: Array, duration: Array) -> Array:
        """Raise for arguments known to be invalid. Otherwise 1, or NaN for traced ones that are."""
        arguments = {"age": age, "years": years, "duration": duration}
        arrays = {argument: as_floats(value) for argument, value in arguments.items()}
        for argument, array in arrays.items():
            require_type(f"{name} {argument}", array, Array, "10.0")
        size = math.prod(common_shape(name, arrays))
        require_at_most(f"{name} ages × years", size, MOST_SAMPLES, "ask in batches")
        rules = [
            range_rule(f"{name} age", age, AGE),
            range_rule(f"{name} years", years, YEARS),
            range_rule(f"{name} duration", duration, YEARS),
            *self.age_rules(f"{name} age", age, duration),
        ]
        enforce(rules)
        return jnp.where(jnp.array([rule.holds for rule in rules]).all(), validity(self), jnp.nan)


def with_models(tree: Any, change: Callable[[Any], Mortality], kind: type = Mortality) -> Any:
    """With a change to each outermost model of this kind in a policy, a life or a pair of lives."""

    def is_model(node: object) -> bool:
        return isinstance(node, kind)

    return jax.tree.map(lambda x: change(x) if is_model(x) else x, tree, is_leaf=is_model)


def checked_draws(name: str, times: Any, paths: Any) -> tuple[Array, int, Array]:
    """The times and the number of scenarios, and 1 or, if traced times are invalid, NaN."""
    times, paths = as_floats(times), as_count(paths)
    if not isinstance(times, Array) or times.ndim != 1 or not times.size:
        raise InputError(f"{name} times = {times!r} is not valid: give a flat list of years.")
    require_count(f"{name} paths", paths, 1, MOST_SAMPLES // len(times))
    given = for_rules(times)
    in_order = Rule((given[1:] >= given[:-1]).all(), lambda: f"{name} times fall: sort them.")
    enforce([in_range := range_rule(f"{name} times", times, YEARS), in_order])
    return times, paths, nan_unless(in_range.holds, in_order.holds)
