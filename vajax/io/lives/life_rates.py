"""Rates by age, whatever file they came from."""

from typing import Any, NamedTuple

import numpy as np

from vajax.numerics.arguments import require_count
from vajax.numerics.errors import InputError

# Adult mortality rises by about 10% a year of age; improvement and lapse rates level off or fall.
_LEAST_RISE = 1.03
_AGES_COMPARED = 10
_ONLY_MORTALITY_ENDS_ABOVE = 0.25


class Rates(NamedTuple):
    """Rates by age, and by duration or year in columns. Empty cells are NaN."""

    first_age: int
    values: np.ndarray


def complete_ages(rates: Rates) -> Rates:
    """Without the ages at either end that the table leaves blank, and so does not cover."""
    complete = np.flatnonzero(~np.isnan(rates.values).any(axis=1))
    if not complete.size:
        raise InputError("has no age with all of its rates. Fill in the empty cells.")
    if (gaps := np.flatnonzero(np.diff(complete) > 1)).size:
        age = rates.first_age + complete[gaps[0]] + 1
        raise InputError(f"has an empty cell at age {age}. Fill it in.")
    return Rates(rates.first_age + int(complete[0]), rates.values[complete])


def select_fields(select: Rates, ultimate: Rates, by_attained_age: bool) -> dict[str, Any]:
    """`LifeTable`'s arguments for the select rates."""
    first_age, values = select
    count, period = values.shape
    attained = np.arange(count)[:, None] + np.arange(period)
    if by_attained_age:
        padded = np.pad(values, ((0, period), (0, 0)), constant_values=np.nan)
        values = padded[attained, np.arange(period)]
    # Cells are left blank beyond the last age, which nobody outlives.
    beyond = first_age + attained >= ultimate.first_age + len(ultimate.values)
    select = complete_ages(Rates(first_age, np.where(np.isnan(values) & beyond, 1.0, values)))
    return {"select": select.values, "first_select_age": select.first_age}


def from_living(first_age: int, living: np.ndarray) -> np.ndarray:
    """Probabilities of death from numbers living, for every age but the last."""
    if (rises := np.flatnonzero(np.diff(living) > 0)).size:
        age = first_age + rises[0]
        raise InputError(f"has more living at age {age + 1} than at {age}. Correct the numbers.")
    count = np.count_nonzero(living[:-1] > 0)
    if not count:
        raise InputError("needs numbers living at two ages or more. Add them.")
    return (living[:count] - living[1 : count + 1]) / living[:count]


def from_central(rates: np.ndarray, fractional: str) -> np.ndarray:
    """The probabilities of death that give these central rates, as deaths fall within the year."""
    if fractional == "constant-force":
        return -np.expm1(-rates)
    return np.minimum(rates / (1 + rates / 2), 1)


def rises_like_mortality(rates: np.ndarray) -> bool:
    """Whether rates in order of age end as death rates do."""
    last = rates[~np.isnan(rates)][-_AGES_COMPARED:]
    if last.size and last.max() >= _ONLY_MORTALITY_ENDS_ABOVE and last[-1] >= last[0]:
        return True
    return last.size > 1 and last.min() > 0 and last[-1] >= last[0] * _LEAST_RISE ** (last.size - 1)


def choose_year(years: np.ndarray, year: int | None) -> int:
    first, last = int(years.min()), int(years.max())
    if year is None and first < last:
        raise InputError(f"has the years {first} to {last}. Choose one, as in year={last}.")
    if year is not None:
        require_count("year", year, first, last)
        if year not in years:
            raise InputError(f"has no rates for {year}. Choose another year.")
    return first if year is None else year


def first_of_consecutive(values: np.ndarray, name: str) -> int:
    """The first of sorted values, which must be consecutive whole numbers."""
    due = np.floor(values[0]) + np.arange(len(values))
    for i in np.flatnonzero(values != due):
        raise InputError(
            f"has {name} {values[i]:g} where {due[i]:g} is due. Give every whole {name}."
        )
    return int(values[0])
