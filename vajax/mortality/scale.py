"""Yearly rates of mortality improvement."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from vajax.checks.arguments import as_count, require_count
from vajax.checks.errors import InputError, brief
from vajax.checks.fields import Checked, Quantity, quantity
from vajax.checks.ranges import Range


class ImprovementScale(Checked):
    """The share by which q falls in a year: `rates[x]` by age, or `rates[x, t]` by age and year.

    Rows are consecutive ages from `first_age`. Column t takes q from the year before
    `first_year + t` into that year. Beyond either end of either axis, the nearest rate continues.
    """

    rates: Quantity = quantity(
        Range(-0.5, 0.5, "a yearly improvement", decimal=True), ndim=(0, 1, 2)
    )
    first_age: int = eqx.field(static=True, converter=as_count, default=0)
    first_year: int | None = eqx.field(static=True, converter=as_count, default=None)

    def check_structure(self) -> None:
        require_count("ImprovementScale.first_age", self.first_age, 0, 130)
        if self.rates.ndim == 2:
            require_count("ImprovementScale.first_year", self.first_year, 1500, 2300)
        elif self.first_year is not None:
            raise InputError(
                f"ImprovementScale.first_year = {brief(self.first_year)} needs rates by age and "
                "year: give a table with a row an age, or omit it."
            )

    def factor(self, age: Array, start: Array, end: Array) -> Array:
        """q in the calendar year `end` over q in `start`, at the age last birthday."""
        logs = jnp.log1p(-self.rates).reshape(len(jnp.atleast_1d(self.rates)), -1)
        totals = jnp.cumsum(logs, axis=1) - logs
        row = jnp.clip(jnp.floor(age + 1e-9).astype(int) - self.first_age, 0, len(logs) - 1)
        if self.first_year is None:
            return jnp.exp(logs[row, 0] * (end - start))
        origin = self.first_year - 1

        def log_level(year: Array) -> Array:
            column = jnp.clip(jnp.floor(year - origin).astype(int), 0, logs.shape[1] - 1)
            return totals[row, column] + (year - origin - column) * logs[row, column]

        return jnp.exp(log_level(end) - log_level(start))
