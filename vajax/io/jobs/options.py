"""A function's plain arguments from a job, checked against their annotations."""

import datetime
import os
import types
import typing
from collections.abc import Mapping, Sequence
from typing import Any

from vajax.io.jobs.section import Section

#: The kind of TOML value that stands for each annotation of a reader's options.
_WRITTEN_AS: dict[Any, type] = (
    {str: str, bool: bool, int: float, float: float}
    | {datetime.date: datetime.date}
    | dict.fromkeys((list, tuple, Sequence), list)
    | dict.fromkeys((dict, Mapping), dict)
)


def read_option(section: Section, key: str, hint: Any) -> Any:
    """A reader's argument, of any kind that its annotation admits. Paths start at the job."""
    union = typing.get_origin(hint) in (types.UnionType, typing.Union)
    kinds = [
        typing.get_origin(kind) or kind for kind in (typing.get_args(hint) if union else [hint])
    ]
    written = [_WRITTEN_AS[kind] for kind in kinds if kind in _WRITTEN_AS] or [str]
    if datetime.date in kinds and type(section.values[key]) is datetime.date:
        return section.values[key]
    given = _WRITTEN_AS.get(type(section.values[key]), str)
    value = section.get(key, given if given in written else written[0])
    for kind in typing.get_args(hint) if union else [hint]:
        if _WRITTEN_AS.get(typing.get_origin(kind)) is type(value):
            _check_items(section, key, typing.get_args(kind))
    return section.path(key) if os.PathLike in kinds and isinstance(value, str) else value


def _check_items(section: Section, key: str, annotations: tuple[Any, ...]) -> None:
    """Refuse an item of a list or table that is not the text or number annotated."""
    value = section.values[key]
    if isinstance(value, dict):
        kind, items = annotations[-1], section.section(key)
    else:
        kind = annotations[0]
        items = section.having({f"{key}[{i}]": item for i, item in enumerate(value)})
    if kind in (str, int, float):
        for name in items.values:
            items.get(name, _WRITTEN_AS[kind])
