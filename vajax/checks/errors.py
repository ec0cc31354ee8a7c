"""The one error that bad input raises, and how its message shows a value."""

import dataclasses
import itertools
from typing import Any

_LONGEST, _FIRST_FEW = 80, 3


class InputError(ValueError):
    """An input that cannot be used. The message names the field, the value and the remedy."""


def brief(value: Any, room: int = _LONGEST) -> str:
    """In place of `repr` for what a user gave, so that no whole object buries the remedy."""
    kind = type(value).__name__
    if dataclasses.is_dataclass(type(value)):
        return kind
    if len(text := repr(value)) <= room and "\n" not in text:
        return text
    if isinstance(value, str | bytes):
        return f"{text[:room]}...{text[-1]}"
    if isinstance(shape := getattr(value, "shape", None), tuple):
        return f"<{'array' if kind in ('ndarray', 'ArrayImpl') else kind} of shape {shape}>"
    if not isinstance(value, list | tuple | set | dict) or room < _LONGEST:
        return f"<{kind}>"
    items = [brief(x, room // _FIRST_FEW) for x in itertools.islice(value, _FIRST_FEW)]
    if isinstance(value, dict):
        items = [f"{key}: ..." for key in items]
    brackets = {list: "[]", tuple: "()"}
    pair = next((x for of, x in brackets.items() if isinstance(value, of)), "{}")
    if len(value) <= _FIRST_FEW:
        return f"{pair[0]}{', '.join(items)}{pair[1]}"
    return f"{pair[0]}{', '.join(items)}, ...{pair[1]} ({len(value):,} in all)"
