"""Converting one argument, and refusing one of the wrong kind."""

import difflib
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vajax.checks.errors import InputError, brief


class _Unstated(int):
    def __repr__(self) -> str:
        return int.__repr__(self) if self else "False"


#: The default of a switch that is off, but whose omission earns a warning. It equals False.
UNSTATED: Any = _Unstated()
#: The default number of steps a year, which is only the least: the model may ask for more.
CHOSEN_STEPS: Any = _Unstated(12)
#: The default paths of a nested check, of which a book takes fewer.
CHECK_PATHS: Any = _Unstated(16_384)


def is_unstated(value: Any) -> bool:
    return isinstance(value, _Unstated)


def as_floats(value: Any) -> Any:
    """Numbers as one floating array. Anything else is left for the check to name."""
    try:
        leaves = jax.tree.leaves(value) if isinstance(value, list | tuple) else [value]
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return jnp.asarray(value, float)
        numbers = np.asarray(value)
    except (TypeError, ValueError):
        return value
    if numbers.dtype.kind not in "fiu":
        return value
    with jax.ensure_compile_time_eval():
        return jax.device_put(numbers.astype(jax.dtypes.canonicalize_dtype(float)))


def require_type(name: str, value: Any, kind: Any, example: str) -> None:
    """Refuse a value of the wrong class, showing a right one."""
    if not isinstance(False if is_unstated(value) else value, kind):
        raise InputError(f"{name} = {brief(value)} is not valid: give, for example, {example}.")


def require_count(name: str, value: Any, lowest: int, highest: int) -> None:
    """Refuse anything but a whole number within limits."""
    whole = isinstance(value, int | np.integer) and not isinstance(value, bool)
    if not whole or not lowest <= value <= highest:
        raise InputError(
            f"{name} = {brief(value)} is not valid: give a whole number from {lowest:,} to "
            f"{highest:,}."
        )


def as_count(value: Any) -> Any:
    """A whole number, however it is typed (1e5, say), as an int."""
    number = isinstance(value, float | np.number) and np.isfinite(value)
    return int(value) if number and value == int(value) else value


def as_tuple(value: Any) -> tuple[Any, ...]:
    """A list of modules, or one alone, as a tuple."""
    return tuple(value) if isinstance(value, list | tuple) else (value,)


def as_static_float(value: Any) -> Any:
    """A single known number as a Python float, for a field that sets array sizes."""
    number = as_floats(value)
    plain = isinstance(number, Array) and not isinstance(number, jax.core.Tracer)
    return float(value) if plain and not number.ndim else value


def require_unused(subject: str, **options: object) -> None:
    """Refuse an option that would otherwise be ignored."""
    for name, value in options.items():
        if value is not None:
            raise InputError(
                f"{name} = {brief(value)} does not apply to {subject}. Drop the option."
            )


def require_choice_if_given(name: str, value: Any, choices: Iterable[str]) -> None:
    if value is not None:
        require_choice(name, value, choices)


def require_choice(name: str, value: Any, choices: Iterable[str]) -> None:
    """Refuse a word that is not among the choices, suggesting the nearest."""
    choices = list(choices)
    if value not in choices:
        nearest = difflib.get_close_matches(str(value).lower(), choices, n=1)
        hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
        raise InputError(
            f"{name} = {brief(value)} is not valid: choose from {', '.join(choices)}.{hint}"
        )


def common_shape(owner: str, arrays: dict[str, Any]) -> tuple[int, ...]:
    """The shape that the arrays broadcast to, or an error that lists their shapes."""
    shapes = {name: array.shape for name, array in arrays.items() if array is not None}
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise InputError(
            f"{owner} has shapes that do not broadcast: {listed}. Give lists of one length, or "
            "for a grid make one a column, as in terms[:, None]."
        ) from None


def require_at_most(what: str, size: int, most: int, remedy: str) -> None:
    """Refuse a size that several inputs set together."""
    if size > most:
        raise InputError(f"{what} = {size:,} is over the limit of {most:,}: {remedy}.")
