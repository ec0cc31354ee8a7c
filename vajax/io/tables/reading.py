"""What every reader does around its own work: keep a record, ask once, and waste no option."""

import contextlib
import contextvars
import dataclasses
import functools
import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, TypeVar, cast

from vajax.checks.errors import InputError, brief
from vajax.io.tables import arrow
from vajax.io.tables.questions import Question
from vajax.io.tables.text import naming

_Reader = TypeVar("_Reader", bound=Callable[..., Any])
#: The options that count as used only once they are applied, and what each needs for that.
_NEEDS = {
    "sheet": "sheets",
    "cells": "cells",
    "header_rows": "header",
    "unit": "rates that need a unit",
    "time_unit": "times that need a unit",
    "decimal": "figures written as text",
    "dayfirst": "dates",
    "valuation_date": "dates",
    "sex": "column, rows or title for one sex",
    "columns": "use for that column",
}
_MOST_QUESTIONS = 8


class Area(NamedTuple):
    """Cells of a table: their range as a spreadsheet writes it, their heading and columns."""

    cells: str
    heading: str
    positions: tuple[int, ...]


@dataclasses.dataclass
class Reading:
    """The record of one try at a source."""

    options: dict[str, Any]
    #: Sources that earlier tries have opened.
    opened: dict[object, Any]
    #: The first table that was found, and what was read of it, as which column and in which unit.
    layout: Any = None
    areas: dict[Area, tuple[str, str]] = dataclasses.field(default_factory=dict)
    #: Options that had an effect, with a key after a dot, as in "columns.age".
    used: set[str] = dataclasses.field(default_factory=set)
    #: The decimal mark that columns read earlier have proved.
    mark: str | None = None
    notes: list[str] = dataclasses.field(default_factory=list)
    result: Any = None
    error: InputError | None = None


_CURRENT: contextvars.ContextVar[Reading] = contextvars.ContextVar("reading")


def current() -> Reading:
    return _CURRENT.get(None) or Reading({}, {})


def note(message: str) -> None:
    """Tell the user, in a warning once the source is read."""
    if message not in (notes := current().notes):
        notes.append(message)


def name_of(source: object) -> str:
    """What messages call a source."""
    if isinstance(source, str | os.PathLike):
        return str(source)
    return f"SOA table {source}" if type(source) is int else type(source).__name__


def reader(read: _Reader) -> _Reader:
    """Make a public reader, whose errors and warnings name the source."""

    @functools.wraps(read)
    def public(source: Any, **options: Any) -> Any:
        first, *later = tries(read, source, options, {})
        if not isinstance(first.error, Question):
            for message in first.notes:
                warnings.warn(f"{name_of(source)}: {message}", stacklevel=2)
        if first.error is None:
            first.layout = None
            first.opened.clear()
            # Arrow would hold on to the cells' memory through the whole valuation.
            arrow.default_memory_pool().release_unused()
            return first.result
        asked = [f"\nAlso: {each.error}" for each in later if isinstance(each.error, Question)]
        first.error.args = (f"{name_of(source)}: {first.error}{''.join(asked)}",)
        raise first.error from None

    return cast(_Reader, public)


def tries(
    read: Callable[..., Any], source: Any, options: dict[str, Any], opened: dict[object, Any]
) -> list[Reading]:
    """A try with these options, and after each question another with its first choice.

    The later tries only find out what else would be asked. No caller gets their results.
    """
    found = [_try(read, source, options, opened)]
    while isinstance(error := found[-1].error, Question) and len(found) < _MOST_QUESTIONS:
        answers = {name: values[0] for name, values in error.choices.items()}
        if options | answers == options or any(map(_is_blank, answers.values())):
            break
        options = options | answers
        found.append(_try(read, source, options, opened))
    return found


def _is_blank(answer: Any) -> bool:
    return answer is ... or (isinstance(answer, Mapping) and ... in answer.values())


def _try(
    read: Callable[..., Any], source: Any, options: dict[str, Any], opened: dict[object, Any]
) -> Reading:
    token = _CURRENT.set(reading := Reading(options, opened))
    try:
        reading.result = read(source, **options)
        _require_effects(reading)
    except InputError as error:
        reading.error = error
    finally:
        _CURRENT.reset(token)
    return reading


def _require_effects(reading: Reading) -> None:
    for name, needs in _NEEDS.items():
        value = reading.options.get(name)
        given = {name: (name, value)}
        if isinstance(value, Mapping):
            given = {f"{name}.{key}": (f"{name}[{key!r}]", item) for key, item in value.items()}
        for key, (shown, item) in given.items():
            if item is not None and key not in reading.used:
                raise InputError(
                    f"{shown} = {brief(item)} does not apply to this table, which has no {needs}, "
                    "and would have no effect. Drop the option."
                )


@contextlib.contextmanager
def second_file(option: str, source: object) -> Iterator[None]:
    """For a file that an option names. The options that lay out a table are not for it."""
    reading = current()
    own = reading.areas, reading.mark
    reading.areas, reading.mark = {}, None
    try:
        with naming(f"{option} {name_of(source)}"):
            try:
                yield
            except Question as error:
                if not error.choices.keys() & {"sheet", "unit", "header_rows"}:
                    raise
                raise InputError(
                    f"{error.problem} Give that table alone, in a file or DataFrame of its own, "
                    "with any unit in its heading."
                ) from None
    finally:
        reading.areas, reading.mark = own
