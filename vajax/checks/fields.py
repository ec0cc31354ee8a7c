"""Input checks, stated once on each field.

A known value that breaks a rule raises `InputError`. A traced one cannot, so the verbs multiply
their results by `validity`, which is then NaN.
"""

import dataclasses
import functools
import weakref
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any, ClassVar, Generic, TypeVar, dataclass_transform

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from vajax.checks.arguments import as_floats
from vajax.checks.errors import InputError, brief
from vajax.checks.printing import as_call
from vajax.checks.ranges import Range
from vajax.checks.rules import Rule, enforce, nan_unless, range_rule
from vajax.kernels.subclasses import overrides, users_nodes_in
from vajax.numerics.types import Numbers, PyTree

_Held = TypeVar("_Held")
_Given = TypeVar("_Given")

if TYPE_CHECKING:
    # Or a type checker would count it among the constructor's arguments.
    from typing import ClassVar as AbstractVar

    class Converted(Generic[_Held, _Given]):
        """Tells a type checker that a field holds one type, and takes another."""

        def __get__(self, module: object, owner: object) -> _Held: ...
        def __set__(self, module: object, value: _Given) -> None: ...

else:
    AbstractVar = eqx.AbstractVar

    class Converted:
        def __class_getitem__(cls, types: tuple[type, type]) -> type:
            return types[0]


Quantity = Converted[Array, Numbers]
OptionalQuantity = Converted[Array | None, Numbers | None]


def quantity(allowed: Range, *, ndim: tuple[int, ...] | None = (0,), **field: Any) -> Any:
    """A differentiable, checked field. `ndim` lists the allowed ranks; None allows any."""
    return eqx.field(converter=as_floats, metadata={"range": allowed, "ndim": ndim}, **field)


def ranges(module: Any) -> dict[str, Range]:
    """The range of each `quantity` field of a module or its class."""
    return dict(_ranges(module if isinstance(module, type) else type(module)))


@functools.cache
def _ranges(module: Any) -> dict[str, Range]:
    return {
        f.name: f.metadata["range"] for f in dataclasses.fields(module) if "range" in f.metadata
    }


#: Modules that passed every check when they were made. They cannot change, so that stands.
_SOUND: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()


@dataclass_transform(field_specifiers=(eqx.field, quantity))
class Checked(eqx.Module):
    """A module that checks its fields when it is made."""

    #: Methods that all engines call, so that a subclass may change them and keep every engine.
    #: None stands for all.
    hooks: ClassVar[tuple[str, ...] | None] = ()
    #: Methods that the engines go around, each with the one that they call in its place.
    bypassed: ClassVar[dict[str, str]] = {}

    # Equinox wraps each bound method in a module, which costs more than a quick price does.
    __getattribute__ = object.__getattribute__

    def __repr__(self) -> str:
        return as_call(self)

    def check_structure(self) -> None:
        """Raise `InputError` for wrong classes, shapes or static fields."""

    def rules(self) -> Iterable[Rule]:
        """Conditions that tie several values together."""
        return ()

    def __check_init__(self) -> None:
        for field in dataclasses.fields(self):
            if "range" in field.metadata:
                _check_numeric(self, field)
        self.check_structure()
        for field in dataclasses.fields(self):
            if _is_plain_number(field, value := getattr(self, field.name)):
                # In a user's subclass. As an array it has a derivative, and compiles once.
                object.__setattr__(self, field.name, as_floats(value))
        holds = enforce(_own_rules(self)) and not any(_ignored_overrides(type(self)))
        if holds and all(map(_is_sound, _children(self))):
            _SOUND[id(self)] = self


def _is_plain_number(field: dataclasses.Field, value: Any) -> bool:
    is_number = isinstance(value, float) or (type(value) is int and field.type in (float, "float"))
    return is_number and not field.metadata.get("static") and "converter" not in field.metadata


def _check_numeric(module: Checked, field: dataclasses.Field) -> None:
    value, name = getattr(module, field.name), f"{type(module).__name__}.{field.name}"
    if value is None and field.default is None:
        return
    meaning, ranks = field.metadata["range"].meaning, field.metadata["ndim"]
    if not isinstance(value, Array):
        raise InputError(f"{name} = {brief(value)} is not numeric: give {meaning}.")
    if value.size == 0:
        raise InputError(f"{name} is empty: give {meaning}.")
    if ranks is not None and value.ndim not in ranks:
        wanted = " or ".join(("one number", "a flat list", "a table")[rank] for rank in ranks)
        batch = " To try many values, use jax.vmap." if ranks == (0,) else ""
        raise InputError(f"{name} has shape {value.shape}: give {wanted}.{batch}")


def _own_rules(module: Checked) -> Iterator[Rule]:
    for name, allowed in ranges(module).items():
        if (value := getattr(module, name)) is not None:
            yield range_rule(f"{type(module).__name__}.{name}", value, allowed)
    if type(module).rules is not Checked.rules:
        yield from module.rules()


def _all_rules(tree: PyTree) -> Iterator[Rule]:
    if isinstance(tree, list | tuple):
        for child in tree:
            yield from _all_rules(child)
    elif isinstance(tree, eqx.Module):
        yield from _all_rules(_children(tree))
        if isinstance(tree, Checked):
            yield from _own_rules(tree)


def recheck(*trees: Any) -> None:
    """Check again, because `tree_at` and optimisers change values without a constructor."""
    if doubtful := [tree for tree in trees if not _is_sound(tree)]:
        enforce(_all_rules(doubtful))
        for kind, _ in users_nodes_in(jax.tree.structure(doubtful)):
            for message in _ignored_overrides(kind):
                raise InputError(message)


def _ignored_overrides(kind: type) -> Iterator[str]:
    for name, called in getattr(kind, "bypassed", {}).items():
        if name in overrides(kind) and called not in overrides(kind):
            yield (
                f"{kind.__name__}.{name} would be ignored, because a valuation calls `{called}`: "
                "override that instead."
            )


def _children(module: eqx.Module) -> list[Any]:
    return [getattr(module, field.name) for field in dataclasses.fields(module)]


def _is_sound(tree: PyTree) -> bool:
    if isinstance(tree, list | tuple):
        return all(map(_is_sound, tree))
    return not isinstance(tree, eqx.Module) or _SOUND.get(id(tree)) is tree


def validity(*trees: Any) -> Array:
    """1 if every rule holds and NaN if not."""
    holds = jnp.array([True, *(rule.holds for rule in _all_rules(trees))])
    return nan_unless(holds.all())


@jax.jit
def own_validity(module: Checked) -> Array:
    """`validity`, for a small module whose methods kernels call often. It is traced only once."""
    return validity(module)
