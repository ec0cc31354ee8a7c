"""Naming one number of a contract, and putting another in its place."""

import dataclasses
import functools
import math
import re
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from vajax.checks.arguments import require_choice
from vajax.checks.errors import InputError, brief
from vajax.checks.fields import Checked
from vajax.checks.ranges import Range
from vajax.contracts.contract import Contract

_EXAMPLE = '"glwb.fee", or lambda policy: policy.riders[0].fee'
#: These pick a date or a row, so the value is a staircase in them and a gradient sees nothing.
STAIRS = frozenset(
    {"deferral", "ages", "until_age", "restart_until_age", "years", "years_left", "renewal_years"}
    | {"first_year", "last_year", "charge_years"}
)


@dataclasses.dataclass(frozen=True)
class Place:
    """The `steps` from a contract to a field, and the `index` of a number if that holds a list."""

    name: str
    steps: tuple[str | int, ...]
    index: tuple[int, ...]
    allowed: Range | None

    def nodes(self, contract: Contract) -> list[Any]:
        """The contract, each thing on the way, and the field's value."""
        nodes: list[Any] = [contract]
        for step in self.steps:
            nodes.append(child(nodes[-1], step))
        return nodes

    def number(self, contract: Contract) -> Array | None:
        field = self.nodes(contract)[-1]
        return None if field is None else jnp.asarray(field, float)[self.index]

    def put(self, contract: Contract, x: Array) -> Contract:
        """With no checks run."""
        field = self.nodes(contract)[-1].at[self.index].set(x) if self.index else x
        return eqx.tree_at(lambda c: self.nodes(c)[-1], contract, field, is_leaf=_is_none)

    def check_structure(self, contract: Contract) -> None:
        """A field that was left out may not go with the others."""
        for node in reversed(self.nodes(contract)):
            if isinstance(node, Checked):
                node.check_structure()


def find_place(contract: Contract, number: Any) -> Place:
    """Of a dotted path, or of what a function picks from the contract."""
    name = _path_of(contract, number) if callable(number) else number
    if not isinstance(name, str):
        raise InputError(
            f"solve number = {brief(number)} is not valid: give, for example, {_EXAMPLE}."
        )
    words = re.sub(r"\[(\d+)\]", r".\1", name).replace("-", "_").split(".")
    node: Any = contract
    steps: list[str | int] = []
    field: Any = None
    while words and (routes := _routes(node)):
        word = words.pop(0)
        if isinstance(node, eqx.Module):
            field = next((x for x in dataclasses.fields(node) if x.name == word), field)
            if field is not None and field.name == word and field.metadata.get("static"):
                raise InputError(
                    f"solve number = {name!r} is a count, a date or a choice, which sets the "
                    f"contract's form: name a rate or an amount, such as {_EXAMPLE}."
                )
        require_choice(f"solve number = {name!r}: its part", word, routes)
        for step in routes[word]:
            node = child(node, step)
            steps.append(step)
    _require_number(name, node, field, words)
    allowed = field.metadata.get("range")
    is_bounded = allowed is not None and math.isfinite(allowed.lower)
    return Place(name, tuple(steps), tuple(map(int, words)), allowed if is_bounded else None)


def steps_to(contract: Contract, name: str) -> tuple[str | int, ...] | None:
    """To the number, list or whole part that a dotted path names; None if there is none."""
    node: Any = contract
    steps: tuple[str | int, ...] = ()
    for word in name.replace("-", "_").split("."):
        if (route := _routes(node).get(word)) is None:
            return None
        node, steps = functools.reduce(child, route, node), steps + route
    return steps if any(map(eqx.is_inexact_array, jax.tree.leaves(node))) else None


def _routes(node: Any) -> dict[str, tuple[str | int, ...]]:
    """The words that may come next, each with its steps. A rider also goes by its name."""
    if isinstance(node, tuple | list):
        named = {x.name: (i,) for i, x in enumerate(node) if hasattr(x, "name")}
        return {**{str(i): (i,) for i in range(len(node))}, **named}
    if not isinstance(node, eqx.Module):
        return {}
    riders = {x.name: ("riders", i) for i, x in enumerate(getattr(node, "riders", ()))}
    fields = [x.name for x in dataclasses.fields(node) if not x.metadata.get("static")]
    return {**riders, **{name: (name,) for name in fields}}


def _require_number(name: str, node: Any, field: Any, index: list[str]) -> None:
    subject = f"solve number = {name!r}"
    if routes := _routes(node):
        raise InputError(f"{subject} is not one number: add one of {', '.join(routes)}.")
    is_optional = node is None and "range" in field.metadata
    if is_optional and 0 in (field.metadata["ndim"] or (0,)) and not index:
        return
    if not eqx.is_inexact_array_like(node):
        raise InputError(
            f"{subject} is no number of this contract, whose {field.name} is {brief(node)}: give "
            "the contract one first, or name another."
        )
    shape = jnp.shape(node)
    fits = [x.isdecimal() and int(x) < size for x, size in zip(index, shape, strict=False)]
    if len(index) != len(shape) or not all(fits):
        last = "".join(f".{size - 1}" for size in shape)
        choice = f"from {field.name}{'.0' * len(shape)} to {field.name}{last}"
        remedy = f"is a list, so name one {choice}" if shape else "is one number, so end with it"
        raise InputError(f"{subject} is not valid: {field.name} {remedy}.")


def _path_of(contract: Contract, where: Callable[[Any], Any]) -> str:
    mark = object()
    try:
        marked = eqx.tree_at(where, contract, mark, is_leaf=_is_none)
        (path,) = (path for path, leaf in jax.tree.leaves_with_path(marked) if leaf is mark)
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise InputError(
            f"solve number is a function that picks no one field of the contract: give, for "
            f'example, {_EXAMPLE}. One number of a list goes by text, as in "glwb.rate.1".'
        ) from error
    return ".".join(str(getattr(key, "name", getattr(key, "idx", key))) for key in path)


def child(node: Any, step: str | int) -> Any:
    return node[step] if isinstance(step, int) else getattr(node, step)


def _is_none(node: Any) -> bool:
    return node is None
