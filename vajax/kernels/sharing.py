"""Keeping XLA from repeating a long chain of arithmetic in every formula that uses its result.

XLA makes one loop for each output, and copies all the cheap steps that lead to it. For a product
with many states, that is several times the work. It does store the result of a division.
"""

import collections
import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from vajax.kernels import tracing

Function = TypeVar("Function", bound=Callable[..., Any])
#: Storing an array and reading it back costs about this many steps.
_WORTH_STORING = 12
#: A longer chain reads so many arrays that its loop is not vectorised.
_LONGEST = 40
_SMALL = 256
_CALLS = {"jit": "jaxpr", "pjit": "jaxpr", "custom_jvp_call": "call_jaxpr"}
_STORED_ANYWAY = frozenset({"div", "exp", "log", "sqrt", "dot_general", "reduce_sum", "scan"})
_FREE = frozenset({"broadcast_in_dim", "reshape", "squeeze", "slice", "stop_gradient"})


def with_shared_work(function: Function) -> Function:
    """The same function of arrays, to the last bit. It is not to be differentiated."""

    def call(*arguments: Any) -> Any:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        leaves = jax.tree.leaves(arguments)
        flat = jax.make_jaxpr(functools.partial(_run, traced.jaxpr, traced.consts, ()))(*leaves)
        results = _run(flat.jaxpr, flat.consts, _to_store(flat.jaxpr), *leaves)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return cast(Function, call)


def _needed(program: Jaxpr) -> list[JaxprEqn]:
    wanted, steps = {x for x in program.outvars if not isinstance(x, Literal)}, []
    for step in reversed(program.eqns):
        if step.effects or not wanted.isdisjoint(step.outvars):
            steps.append(step)
            wanted.update(_read(step))
    return steps[::-1]


def _read(step: JaxprEqn) -> set[Any]:
    return {x for x in step.invars if not isinstance(x, Literal)}


def _to_store(program: Jaxpr) -> set[Any]:
    steps, stored = _needed(program), set()
    uses = collections.Counter(x for x in program.outvars if not isinstance(x, Literal))
    for step in steps:
        # A comparison cannot be stored this way, so what it reads is.
        is_test = any(x.aval.dtype == bool for x in step.outvars)  # type: ignore[attr-defined]
        uses.update(dict.fromkeys(_read(step), 1 + is_test))
    chains: dict[Any, frozenset[int]] = collections.defaultdict(frozenset)
    for number, step in enumerate(steps):
        result: Any = step.outvars[0] if len(step.outvars) == 1 else None
        if result is None or result.aval.size < _SMALL or step.primitive.name in _STORED_ANYWAY:
            continue
        own = frozenset(() if step.primitive.name in _FREE else (number,))
        chain = own.union(*map(chains.__getitem__, _read(step)))
        is_float = jnp.issubdtype(result.aval.dtype, jnp.floating)
        if is_float and len(chain) >= (_WORTH_STORING if uses[result] > 1 else _LONGEST):
            stored.add(result)
        else:
            chains[result] = chain
    return stored


def _run(program: Jaxpr, constants: Any, stored: Any, *arguments: Any) -> list[Any]:
    """With the functions that it calls written out."""
    values = dict(zip([*program.constvars, *program.invars], [*constants, *arguments], strict=True))

    def value(variable: Any) -> Any:
        return variable.val if isinstance(variable, Literal) else values[variable]

    for step in _needed(program):
        given, primitive = list(map(value, step.invars)), step.primitive
        if primitive.name in _CALLS:
            inner = step.params[_CALLS[primitive.name]]
            made = _run(inner.jaxpr, inner.consts, (), *given)
        else:
            one = Jaxpr(
                (),
                list(read := dict.fromkeys(_read(step))),
                step.outvars,
                [step],
                step.effects,
                program.debug_info.with_unknown_names(),
            )
            made = jax.core.eval_jaxpr(one, (), *map(value, read))
        for variable, x in zip(step.outvars, made, strict=True):
            values[variable] = tracing.stored(x) if variable in stored else x
    return list(map(value, program.outvars))
