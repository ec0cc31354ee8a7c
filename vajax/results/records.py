"""What a stored result says of its origin: our version, and its inputs as plain data."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np

from vajax.checks.arguments import is_unstated
from vajax.results.version import VERSION as VERSION


def described(value: Any) -> Any:
    """A module as nested dictionaries, lists and numbers, with each class's name under "class"."""
    if isinstance(value, eqx.Module):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        given = {name: described(x) for name, x in fields.items() if x is not None}
        return {"class": type(value).__name__, **given}
    if isinstance(value, list | tuple):
        return [described(item) for item in value]
    if eqx.is_array(value):
        return np.asarray(value).tolist()
    if is_unstated(value):
        return int(value) or False
    return value if isinstance(value, str | int | float | None) else repr(value)
