"""What a contract may ask of a mortality model."""

import abc
from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
from jax import Array

from vajax.numerics.checks import YEARS, Checked, Range, Rule, as_floats, enforce, range_rule

AGE = Range(0, 130, "an age in years")


class Mortality(Checked):
    """The base class of mortality laws and tables. A subclass writes `cohort_survival`."""

    @abc.abstractmethod
    def cohort_survival(self, age: Array, years: Array, duration: Array) -> Array:
        """`survival` on arrays that are already checked."""

    def age_rules(self, name: str, age: Array, duration: Array) -> Iterable[Rule]:
        """Conditions for the model to cover a life of this age."""
        return ()

    def survival(self, age: Any, years: Any, duration: Any = 0.0) -> Array:
        """The probability that a life now aged `age` lives another `years`.

        All may be fractional, and arrays broadcast. `duration` is the number of years since
        selection, which only a select table uses.
        """
        age, years, duration = as_floats(age), as_floats(years), as_floats(duration)
        rules = [
            range_rule("survival age", age, AGE),
            range_rule("survival years", years, YEARS),
            range_rule("survival duration", duration, YEARS),
            *self.age_rules("survival age", age, duration),
        ]
        enforce(rules)
        valid = jnp.all(jnp.array([rule.holds for rule in rules]))
        return self.cohort_survival(age, years, duration) * jnp.where(valid, 1.0, jnp.nan)
