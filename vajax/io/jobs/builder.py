"""Building the library's modules from the tables of a job, field by field."""

import dataclasses
import datetime
import functools
import inspect
import types
import typing
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from vajax.checks.errors import InputError
from vajax.io.jobs.inline import GRID_ROWS, inline_dates, inline_quotes
from vajax.io.jobs.options import read_option
from vajax.io.jobs.plugins import named_class, plugged_names
from vajax.io.jobs.registry import CHOICES
from vajax.io.jobs.section import Section
from vajax.io.lives.improvement import read_improvement
from vajax.io.lives.mortality import read_mortality
from vajax.io.lives.mortality_history import read_mortality_history
from vajax.io.markets.curves import read_curve
from vajax.io.markets.history import read_history
from vajax.io.markets.quotes import read_vol_history, read_vol_quotes
from vajax.io.markets.swaptions import read_swaption_quotes
from vajax.io.tables.text import naming
from vajax.models.curves.curve import YieldCurve
from vajax.models.quotes.series import TimeSeries
from vajax.models.quotes.volatilities import SwaptionQuotes, VolQuotes
from vajax.mortality.base import Mortality
from vajax.mortality.history import MortalityHistory
from vajax.mortality.joint import JointLife
from vajax.mortality.life import Life
from vajax.mortality.scale import ImprovementScale

_READERS: dict[type, Callable[..., Any]] = {
    ImprovementScale: read_improvement,
    Mortality: read_mortality,
    MortalityHistory: read_mortality_history,
    SwaptionQuotes: read_swaption_quotes,
    TimeSeries: read_history,
    VolQuotes: read_vol_quotes,
    YieldCurve: read_curve,
}


_hints_of = functools.lru_cache(maxsize=256)(typing.get_type_hints)


class Constant(dict[str, Any]):
    """A table that many contracts share, and so is built once."""

    built: Any = None


def keys_of(kind: Any) -> list[str]:
    if not isinstance(kind, type):
        return list(inspect.signature(kind).parameters)
    return [field.name for field in dataclasses.fields(kind) if field.init]


def read_key(section: Section, key: str, kind: Any) -> Any:
    """The value under a key, as a field annotated with `kind` wants it."""
    if isinstance(table := section.values[key], Constant):
        if table.built is None:
            table.built = read_key(section.having({key: dict(table)}), key, kind)
        return table.built
    is_union = typing.get_origin(kind) in (types.UnionType, typing.Union)
    kinds = typing.get_args(kind) if is_union else (kind,)
    if _names_subclass(kinds, section.values[key]):
        table = section.section(key)
        return construct(named_class(table, "type", kinds, {}), table, ["type"])
    kind = _likeliest(kinds, section.values[key])
    if typing.get_origin(kind) is tuple:
        items = {f"{key}[{i}]": item for i, item in enumerate(section.get(key, list))}
        return tuple(read_key(section.having(items), at, typing.get_args(kind)[0]) for at in items)
    if kind == Mapping[Any, VolQuotes]:
        section.section(key).require("file", "a table of dated quotes")
        return from_file(read_vol_history, section.section(key))
    if kind is datetime.date:
        return section.values[key]
    if kind in (bool, str):
        return section.get(key, kind)
    if kind in (int, float):
        # TOML has no None.
        if key == "term" and section.values[key] == "life":
            return None
        return section.get(key, float)
    if not dataclasses.is_dataclass(kind):
        return section.numbers(key)
    return _module(section, key, typing.cast(type, kind))


def _names_subclass(kinds: tuple[Any, ...], value: Any) -> bool:
    """Whether a table with no built-in choices has a `type`, which can only be a user's class."""
    classes = [kind for kind in kinds if dataclasses.is_dataclass(kind)]
    if not classes or not isinstance(value, dict) or "type" not in value or "file" in value:
        return False
    return not any(kind in CHOICES or "type" in keys_of(kind) for kind in classes)


def _likeliest(kinds: tuple[Any, ...], value: Any) -> Any:
    """A tuple for a list, the class that has most of a table's keys, or else the first."""
    if isinstance(value, list):
        return max(kinds, key=lambda kind: typing.get_origin(kind) is tuple)
    keys = set(value) if isinstance(value, dict) else set()
    return max(kinds, key=lambda k: dataclasses.is_dataclass(k) and len(keys & set(keys_of(k))))


def construct(kind: type, section: Section, also: Iterable[str] = (), /, **given: Any) -> Any:
    """A `kind` whose fields are the section's keys, or else `given`. `also` are keys to skip."""
    section.allow([*also, *keys_of(kind)])
    hints = _hints_of(kind)
    for field in dataclasses.fields(kind):
        if field.name in given or not field.init:
            continue
        if field.name in section:
            given[field.name] = read_key(section, field.name, hints[field.name])
        elif field.default is field.default_factory is dataclasses.MISSING:
            allowed = field.metadata.get("range")
            section.require(field.name, allowed.meaning if allowed else "it a value")
    try:
        return kind(**given)
    except InputError as error:
        message, owner = str(error), f"{kind.__name__}."
        if message.startswith(owner):
            raise InputError(section.name(message.removeprefix(owner))) from None
        raise InputError(f"{section.place}: {message}") from None


def choose(parent: Section, key: str, base: type) -> tuple[Any, Section]:
    """The class that a key names, and its table. A bare name stands for a table."""
    selector, members = CHOICES[base]
    if isinstance(name := parent.values[key], str):
        if base in _READERS and name not in members and name not in plugged_names():
            raise InputError(
                f"{parent.name(key)} = {name!r} is not valid: choose from {', '.join(members)}, "
                f"or for a file write {key} = {{ file = {name!r} }}."
            )
        parent = parent.having({key: {selector: name}})
    section = parent.section(key)
    if selector not in section:
        keys = [name for member in members.values() for name in keys_of(member)]
        section.allow(dict.fromkeys([selector, *["file"] * (base in _READERS), *keys]))
        section.require(selector, f"one of {', '.join(members)}")
    return named_class(section, selector, (base,), members), section


def _module(parent: Section, key: str, kind: type) -> Any:
    value = parent.values[key]
    if kind is TimeSeries and isinstance(value, list) and value:
        pieces = read_key(parent, key, tuple[TimeSeries, ...])
        with naming(parent.name(key)):
            return functools.reduce(TimeSeries.joined, pieces)
    if kind in _READERS and isinstance(value, dict) and "file" in value:
        return from_file(_READERS[kind], parent.section(key))
    if kind in CHOICES:
        member, section = choose(parent, key, kind)
        if isinstance(member, type):
            return construct(member, section, [CHOICES[kind].selector])
        options = keywords(member, section, [CHOICES[kind].selector])
        with naming(section.place):
            return member(**options)
    section = parent.section(key)
    if kind is Life:
        kind = _likeliest((Life, JointLife), value)
    if kind is YieldCurve:
        return _inline_curve(section)
    section.allow([*["file"] * (kind in _READERS), *keys_of(kind)])
    if kind is TimeSeries:
        return construct(kind, section, dates=inline_dates(section))
    arrays = inline_quotes(kind, section) if kind in GRID_ROWS else {}
    return construct(kind, section, **arrays)


def from_file(reader: Callable[..., Any], section: Section) -> Any:
    """The reader's result. Its keyword options are the section's other keys."""
    options = keywords(reader, section, ["file"])
    source = read_option(section, "file", next(iter(typing.get_type_hints(reader).values())))
    with naming(section.place):
        return reader(source, **options)


def keywords(
    function: Callable[..., Any], section: Section, also: Iterable[str] = ()
) -> dict[str, Any]:
    """The function's keyword-only arguments, from keys of the same names. `also` are skipped."""
    parameters = inspect.signature(function).parameters.values()
    options = [option for option in parameters if option.kind is option.KEYWORD_ONLY]
    section.allow([*also, *(option.name for option in options)])
    hints, chosen = typing.get_type_hints(function), {}
    for option in options:
        if option.default is option.empty:
            section.require(option.name, "it a value")
        if option.name in section:
            hint = hints[option.name]
            is_module = any(map(dataclasses.is_dataclass, (hint, *typing.get_args(hint))))
            read = read_key if is_module else read_option
            chosen[option.name] = read(section, option.name, hint)
    return chosen


def _inline_curve(section: Section) -> YieldCurve:
    if "flat" not in section:
        return construct(YieldCurve, section, ["flat", "file"])
    section.allow(["flat"])
    rate = section.get("flat", float)
    with naming(section.name("flat")):
        return YieldCurve.flat(rate)
