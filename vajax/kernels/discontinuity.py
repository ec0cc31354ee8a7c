"""Finding out, from its program, whether a function might be discontinuous."""

import itertools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.extend.core import Var, jaxprs_in_params

from vajax.kernels.tracing import known

#: Starts the name of a compiled function that compares, but whose derivative misses nothing.
_MINDED = "minded_"
_STEPS = {"lt", "le", "gt", "ge", "sign", "floor", "ceil", "round", "rem", "argmax", "argmin"}


def may_jump(function: Callable[[Any], Any], argument: Any) -> bool:
    """Whether anything that depends on the argument's arrays is compared or rounded."""
    arrays, rest = eqx.partition(argument, eqx.is_inexact_array)
    program = jax.make_jaxpr(lambda arrays: function(eqx.combine(arrays, rest)))(arrays).jaxpr
    return _steps(program.eqns, set(program.invars))


def feels_step(function: Callable[[Any], Any], argument: Any) -> bool:
    """Whether a result depends on a step that `exceeds` takes."""
    program = jax.make_jaxpr(lambda x: function(x))(argument).jaxpr
    stepped: set[Any] = set()
    for equation in program.eqns:
        is_step = equation.params.get("name") == f"{_MINDED}step"
        if is_step or any(isinstance(x, Var) and x in stepped for x in equation.invars):
            stepped.update(equation.outvars)
    return any(isinstance(x, Var) and x in stepped for x in program.outvars)


def takes_step(function: Callable[[], Any]) -> bool:
    """Whether any part of its program takes a step whose derivative is smoothed."""

    def within(program: Any) -> bool:
        return any(
            x.params.get("name") in (f"{_MINDED}step", f"{_MINDED}onset")
            or any(map(within, jaxprs_in_params(x.params)))
            for x in program.eqns
        )

    return within(jax.make_jaxpr(function)().jaxpr)


def rows_read(function: Callable[[Any], Any], array: Any, to_compare: bool = False) -> set[int]:
    """The rows of an array that a function may read, or may read on the way to a jump."""
    program = jax.make_jaxpr(lambda x: function(x))(array).jaxpr
    (whole,), rows = program.invars, set[int]()
    for i, equation in enumerate(program.eqns):
        if not any(value is whole for value in equation.invars):
            continue
        if to_compare and not (
            _steps([equation], {whole}) or _steps(program.eqns[i + 1 :], set(equation.outvars))
        ):
            continue
        if equation.primitive.name != "slice":
            return set(range(len(array)))
        limits = (
            equation.params[name] or (1,) for name in ("start_indices", "limit_indices", "strides")
        )
        rows.update(range(*(limit[0] for limit in limits)))
    return rows


def has_step(function: Callable[[Any], Any], points: Any) -> bool:
    """Whether an elementwise function moves between points by more than its slopes explain.

    If its values are not known, it must be taken to.
    """
    points = jnp.asarray(points)
    x, values, slopes = map(
        known, (points, *jax.jvp(function, (points,), (jnp.ones_like(points),)))
    )
    if x is None or values is None or slopes is None:
        return True
    explained = 2 * np.maximum(abs(slopes[1:]), abs(slopes[:-1])) * np.diff(x)
    return bool((abs(np.diff(values)) > explained + 1e-4).any())


def with_numbers_apart(
    function: Callable[[Any], Any], example: Any
) -> tuple[Callable[[list[Any], Any], Any], list[Any]]:
    """The function with the traced numbers that it holds as a first argument, and those numbers."""
    program, shape = jax.make_jaxpr(lambda x: function(x), return_shape=True)(example)
    traced = [isinstance(x, Tracer) and eqx.is_inexact_array(x) for x in program.consts]

    def opened(numbers: list[Any], argument: Any) -> Any:
        given = iter(numbers)
        consts = [next(given) if t else x for x, t in zip(program.consts, traced, strict=True)]
        results = jax.core.eval_jaxpr(program.jaxpr, consts, *jax.tree.leaves(argument))
        return jax.tree.unflatten(jax.tree.structure(shape), results)

    return opened, list(itertools.compress(program.consts, traced))


def _steps(equations: Any, dependent: set[Any]) -> bool:
    for equation in equations:
        uses = [isinstance(value, Var) and value in dependent for value in equation.invars]
        if not any(uses):
            continue
        name, target = equation.primitive.name, equation.params.get("new_dtype")
        if name in _STEPS or (target is not None and not jnp.issubdtype(target, jnp.inexact)):
            return True
        is_minded = str(equation.params.get("name")).startswith(_MINDED)
        for inner in () if is_minded else jaxprs_in_params(equation.params):
            # A loop can pass dependence to any of its inputs; a plain call keeps them apart.
            plain = len(inner.invars) == len(uses) and name not in ("scan", "while")
            inputs = {value for i, value in enumerate(inner.invars) if not plain or uses[i]}
            if _steps(inner.eqns, inputs):
                return True
        dependent.update(equation.outvars)
    return False
