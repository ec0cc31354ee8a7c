"""The insured life."""

import math
from collections.abc import Iterable
from typing import Any

import equinox as eqx
from jax import Array

from vajax.mortality.base import AGE, Mortality
from vajax.mortality.makeham import Makeham
from vajax.numerics.checks import YEARS, Checked, InputError, Rule, quantity, require_type
from vajax.numerics.tracing import known

_LAST_AGE = 121


class Life(Checked):
    """A person of `age` years today, whose death is independent of the market.

    `mortality` defaults to the Standard Ultimate Life Table. `years_since_selection` matters only
    with a select table.
    """

    age: Array = quantity(AGE)
    mortality: Mortality = eqx.field(default_factory=Makeham)
    years_since_selection: Array = quantity(YEARS, default=0.0)

    def check_structure(self) -> None:
        require_type("Life.mortality", self.mortality, Mortality, 'read_mortality("table.xml")')

    def rules(self) -> Iterable[Rule]:
        return self.mortality.age_rules("Life.age", self.age, self.years_since_selection)

    def survival(self, years: Array) -> Array:
        """The probability of being alive `years` from today."""
        return self.mortality.cohort_survival(self.age, years, self.years_since_selection)


def years_to_last_age(owner: str, life: Any, duration: Any) -> int:
    """A term from issue, in whole years, that no one outlives: what `term=None` stands for."""
    age = known(life.age) if isinstance(life, Life) else None
    if age is None:
        raise InputError(
            f"{owner}.term = None means for life, which needs a life of known age: give "
            "life=Life(age=65), or a term in years."
        )
    return math.ceil(duration + max(_LAST_AGE - age, 1))
