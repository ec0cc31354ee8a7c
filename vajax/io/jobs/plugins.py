"""Users' classes that a job can name. A name is only ever looked up, and never imported."""

import dataclasses
import difflib
import inspect
import re
import typing
from collections.abc import Mapping
from importlib import metadata
from typing import Any

from vajax.checks.errors import InputError, brief
from vajax.checks.fields import Checked
from vajax.engines.engine import Engine
from vajax.io.jobs.registry import CHOICES
from vajax.io.jobs.section import Section
from vajax.models.market import Market

GROUP = "vajax.types"
_REGISTERED: dict[str, type] = {}


def register(name: str, kind: type) -> None:
    """Let jobs name a class of your own, such as a rider or a base. Its fields are its keys.

    This holds for the running program. An installed package can do the same for every program,
    with an entry point in the group "vajax.types". A built-in name cannot be taken.
    """
    if not isinstance(name, str) or not re.fullmatch(r"\w[\w.+-]*", name):
        raise InputError(
            f'register name = {brief(name)} is not valid: give one word, as "earnings-enhancement".'
        )
    if any(name in choice.members for choice in CHOICES.values()):
        raise InputError(f"register name = {name!r} is built in: choose another.")
    if (fault := _fault(kind)) is not None:
        raise InputError(f"register kind = {getattr(kind, '__name__', kind)!r} {fault}.")
    # A notebook makes a new class of the same name each time that its cell is run.
    if (earlier := _full_name(_REGISTERED.get(name, kind))) != _full_name(kind):
        raise InputError(f"register name = {name!r} already stands for {earlier}: choose another.")
    _REGISTERED[name] = kind


def named_class(
    section: Section, key: str, bases: tuple[Any, ...], built_in: Mapping[str, Any]
) -> Any:
    """What a key names: one of `built_in`, or else a user's subclass of one of the `bases`."""
    name, subject = section.get(key, str), section.name(key)
    if name in built_in:
        return built_in[name]
    bases = tuple(base for base in bases if dataclasses.is_dataclass(base))
    if name not in _REGISTERED and (kind := _installed(subject, name)) is not None:
        _REGISTERED[name] = kind
    if name not in _REGISTERED:
        own = [name for name, kind in _REGISTERED.items() if issubclass(kind, bases)]
        raise _unknown(subject, name, [*built_in, *own])
    if not issubclass(kind := _REGISTERED[name], bases):
        wanted = " or ".join(base.__name__ for base in bases)
        raise InputError(
            f"{subject} = {name!r} is not valid here: {_full_name(kind)} is no {wanted}. Move it "
            "to the table that takes its kind."
        )
    return kind


def plugged_names() -> set[str]:
    """Those registered or installed. No plug-in is loaded for this."""
    return {*_REGISTERED, *metadata.entry_points(group=GROUP).names}


def registered_keys(kind: type) -> dict[str, str] | None:
    """The key that names a registered class in a job, with its value."""
    selectors = (choice.selector for base, choice in CHOICES.items() if issubclass(kind, base))
    names = (name for name, own in _REGISTERED.items() if own is kind)
    return next(({next(selectors, "type"): name} for name in names), None)


def _installed(subject: str, name: str) -> type | None:
    """The class that a plug-in gives this name. No other plug-in is loaded."""
    entries = {entry.value: entry for entry in metadata.entry_points(group=GROUP, name=name)}
    if not entries or any(name in choice.members for choice in CHOICES.values()):
        return None
    sources = [f"{getattr(x.dist, 'name', 'unnamed')} ({x.value})" for x in entries.values()]
    subject = f"{subject} = {name!r} comes from the plug-in {' and from '.join(sorted(sources))}"
    if len(entries) > 1:
        raise InputError(f"{subject}: uninstall all but one.")
    try:
        kind = next(iter(entries.values())).load()
    except (Exception, SystemExit) as error:
        raise InputError(
            f"{subject}, which failed to load with {type(error).__name__}: {error}. Repair it, or "
            "install it again."
        ) from error
    if (fault := _fault(kind)) is not None:
        raise InputError(f"{subject}, which {fault}.")
    return kind


def _fault(kind: Any) -> str | None:
    """Why a job could not build this."""
    if not isinstance(kind, type) or not issubclass(kind, Checked):
        return "is not a class that a job can hold: give a subclass of Rider or BenefitBase, say"
    if issubclass(kind, Engine | Market):
        return "is an engine or a whole market, which a job cannot replace: use it from Python"
    if inspect.isabstract(kind):
        return f"is abstract: write its {' and '.join(sorted(_missing(kind)))}"
    try:
        typing.get_type_hints(kind)
    except NameError as error:
        return f"has an annotation that cannot be read ({error}): import that name in its module"
    try:
        inspect.signature(kind).bind(**{x.name: 0 for x in dataclasses.fields(kind) if x.init})
    except TypeError:
        return "has an __init__ that does not take its fields by name: remove it"
    return None


def _missing(kind: Any) -> set[str]:
    return {*kind.__abstractmethods__, *getattr(kind, "__abstractvars__", ())}


def _unknown(subject: str, name: str, choices: list[str]) -> InputError:
    offered = ", ".join(sorted(metadata.entry_points(group=GROUP).names))
    own = "register a class of that name, install its plug-in"
    own += f" (those installed offer {offered})" if offered else ""
    if not choices:
        return InputError(f"{subject} = {name!r} is not valid: {own}, or omit the key.")
    nearest = difflib.get_close_matches(name.lower(), choices, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return InputError(
        f"{subject} = {name!r} is not valid: {own}, or choose from {', '.join(choices)}.{hint}"
    )


def _full_name(kind: type) -> str:
    return f"{kind.__module__}.{kind.__qualname__}"
