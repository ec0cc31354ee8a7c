"""Conditions on values, which raise when the values are known and give NaN when they are traced."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from vajax.checks.errors import InputError, brief
from vajax.checks.ranges import Range
from vajax.kernels.tracing import known


class Rule(NamedTuple):
    """A condition on a module's values, and the message for when it fails."""

    holds: Any
    message: Callable[[], str]


def require_static(name: str, value: Any, allowed: Range) -> None:
    """Refuse what `as_static_float` could not convert, or a value out of range."""
    if not isinstance(value, float):
        raise InputError(
            f"{name} = {brief(value)} is not valid: give {allowed.meaning} as one plain number. It "
            "sets the size of arrays, so it cannot be traced."
        )
    enforce([range_rule(name, value, allowed)])


def range_rule(name: str, value: Any, allowed: Range) -> Rule:
    """The rule that every element of `value` lies in its range."""
    value = for_rules(value)
    return Rule(allowed.contains(value).all(), lambda: allowed.complaint(name, np.asarray(value)))


def for_rules(value: Any) -> Any:
    """The value in NumPy when it is known, so that a check costs no compilation."""
    values = known(value)
    return value if values is None else values


def enforce(rules: Iterable[Rule]) -> bool:
    """Raise for the first rule that is known to fail. Returns whether all are known to hold."""
    all_known = True
    for rule in rules:
        holds = known(rule.holds)
        if holds is not None and not holds:
            raise InputError(rule.message())
        all_known &= holds is not None
    return all_known


def increasing(name: str, values: Array) -> Rule:
    """The rule that each value exceeds the one before."""
    values = for_rules(values)
    rising = values[1:] > values[:-1]

    def message() -> str:
        i = int(np.argmin(rising)) + 1
        return (
            f"{name}[{i}] = {values[i]:g} does not exceed the value before it, "
            f"{values[i - 1]:g}: sort the values and remove repeats."
        )

    return Rule(rising.all(), message)


def nan_unless(*conditions: Any) -> Array:
    """1 where every condition holds, and NaN elsewhere: a factor for a result."""
    return jnp.where(functools.reduce(jnp.logical_and, conditions), 1.0, jnp.nan)
