"""Assumptions by name, and a policy in which each has risen by some share of itself."""

import functools
import operator
from collections.abc import Iterable, Sequence
from typing import Any

import equinox as eqx
from jax import Array

from vajax.checks.errors import InputError
from vajax.contracts.annuities.annuity import VariableAnnuity
from vajax.kernels.tracing import replace
from vajax.mortality.base import with_models
from vajax.mortality.loaded import Loaded
from vajax.valuation.places import STAIRS, child, steps_to

_MORTALITY = "mortality"
#: What a short name stands for. A rider is `*`.
_SHORT_NAMES = {
    "lapses": ("behaviour.rates",),
    "fees": ("fee", "*.fee"),
    "utilisation": ("*.utilisation",),
    "expenses": tuple(
        f"expenses.{x}" for x in ("per_policy", "on_account", "at_issue", "commission")
    ),
}


def checked_names(names: Any, policies: Iterable[VariableAnnuity]) -> tuple[str, ...]:
    """Each must be in at least one product."""
    names = [names] if isinstance(names, str) else names
    if not isinstance(names, Sequence) or not all(isinstance(name, str) for name in names):
        raise InputError(f'sensitivities = {names!r} is not valid: give, for example, ["lapses"].')
    policies = list(policies)
    for name in names:
        if name.rpartition(".")[2] in {*STAIRS, "term", "duration", "age"}:
            raise InputError(
                f"sensitivities has {name!r}, which picks dates, so a derivative would miss its "
                "effect: change it, and value the book again."
            )
        if not any(_places(policy, name) for policy in policies):
            raise InputError(
                f"sensitivities has {name!r}, which none of the book's products has: choose from "
                f"{_MORTALITY}, {', '.join(_SHORT_NAMES)}, or give the path to a number, such as "
                '"glwb.rate".'
            )
    return tuple(dict.fromkeys(names))


def raised(policy: VariableAnnuity, names: tuple[str, ...], shares: Array) -> VariableAnnuity:
    for name, share in zip(names, shares, strict=True):
        for steps in _places(policy, name):
            where = functools.partial(functools.reduce, child, steps)
            change = _loaded if name == _MORTALITY else operator.mul
            policy = eqx.tree_at(where, policy, change(where(policy), 1 + share))
    return policy


def _places(policy: VariableAnnuity, name: str) -> list[tuple[str | int, ...]]:
    paths = ("life",) if name == _MORTALITY else _SHORT_NAMES.get(name, (name,))
    riders = [rider.name for rider in policy.riders]
    every = dict.fromkeys(path.replace("*", rider) for path in paths for rider in [*riders, "*"])
    places = [steps for path in every if (steps := steps_to(policy, path))]
    return [
        x for x in places if name == _MORTALITY or eqx.is_array(functools.reduce(child, x, policy))
    ]


def _loaded(life: Any, factor: Array) -> Any:
    return with_models(life, lambda model: replace(Loaded(model), multiple=factor))
