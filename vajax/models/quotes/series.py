"""A dated series of observations."""

import dataclasses
from typing import Any

import numpy as np

from vajax.checks.errors import InputError, brief

_LONGEST_GAP = np.timedelta64(35, "D")


def as_days(name: str, dates: Any) -> np.ndarray:
    """Dates as whole days, from `datetime` objects, NumPy's or ISO text."""
    try:
        given = np.asarray(dates)
        days = None if given.dtype.kind in "biuf" else given.astype("datetime64[D]")
    except (TypeError, ValueError):
        days = None
    if days is None or np.isnat(days).any():
        raise InputError(f'{name} = {brief(dates)} is not valid: give dates, as "2005-07-01".')
    return days


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class TimeSeries:
    """`values` on increasing `dates`. Rates are continuous and volatilities are decimals."""

    dates: np.ndarray
    values: np.ndarray

    def __post_init__(self) -> None:
        dates = as_days("TimeSeries.dates", self.dates)
        try:
            values = np.asarray(self.values, float)
        except (TypeError, ValueError):
            raise InputError("TimeSeries.values are not numeric: give numbers.") from None
        if dates.ndim != 1 or dates.shape != values.shape or not dates.size:
            raise InputError(
                f"TimeSeries has {dates.size} dates and {values.size} values: give two flat lists "
                "of one length."
            )
        for wrong, fault in (
            (~np.isfinite(values), "has no finite value: drop it"),
            (np.append(False, dates[1:] <= dates[:-1]), "repeats or is out of order: sort them"),
        ):
            if wrong.any():
                raise InputError(f"TimeSeries date {dates[wrong][0]} {fault}.")
        object.__setattr__(self, "dates", dates)
        object.__setattr__(self, "values", values)

    def __repr__(self) -> str:
        return f"TimeSeries({len(self.dates):,} values, {self.dates[0]} to {self.dates[-1]})"

    def joined(self, other: "TimeSeries") -> "TimeSeries":
        """One series from two downloads, which must agree wherever both have a value."""
        shared, ours, theirs = np.intersect1d(self.dates, other.dates, return_indices=True)
        ours, theirs = self.values[ours], other.values[theirs]
        if (apart := np.flatnonzero(~np.isclose(ours, theirs, rtol=1e-3, atol=2e-4))).size:
            i = apart[0]
            raise InputError(
                f"The two series have {ours[i]:g} and {theirs[i]:g} on {shared[i]}: join only "
                "downloads of one series, or cut one so that they do not overlap."
            )
        dates, first = np.unique(np.append(other.dates, self.dates), return_index=True)
        return TimeSeries(dates, np.append(other.values, self.values)[first])

    def at(self, dates: Any, name: str = "The series") -> np.ndarray:
        """What was known on each date: the last value on or before it, at most 35 days old."""
        days = as_days("dates", dates)
        rows = np.searchsorted(self.dates, days, side="right") - 1
        if (unknown := (rows < 0) | (days - self.dates[rows] > _LONGEST_GAP)).any():
            raise InputError(
                f"{name} runs from {self.dates[0]} to {self.dates[-1]}, and has no value on or "
                f"shortly before {days[unknown].flat[0]}: give more data, or other dates."
            )
        return self.values[rows]
