"""Finding out, from its program, whether a function might be discontinuous."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Var, jaxprs_in_params

_STEPS = {"lt", "le", "gt", "ge", "sign", "floor", "ceil", "round", "rem", "argmax", "argmin"}


def may_jump(function: Callable[[Any], Any], argument: Any) -> bool:
    """Whether anything that depends on the argument's arrays is compared or rounded."""
    arrays, rest = eqx.partition(argument, eqx.is_inexact_array)
    program = jax.make_jaxpr(lambda arrays: function(eqx.combine(arrays, rest)))(arrays).jaxpr
    return _steps(program, set(program.invars))


def _steps(program: Any, dependent: set[Any]) -> bool:
    for equation in program.eqns:
        uses = [isinstance(value, Var) and value in dependent for value in equation.invars]
        if not any(uses):
            continue
        name, target = equation.primitive.name, equation.params.get("new_dtype")
        if name in _STEPS or (target is not None and not jnp.issubdtype(target, jnp.inexact)):
            return True
        for inner in jaxprs_in_params(equation.params):
            # A loop can pass dependence to any of its inputs; a plain call keeps them apart.
            plain = len(inner.invars) == len(uses) and name not in ("scan", "while")
            inputs = {value for i, value in enumerate(inner.invars) if not plain or uses[i]}
            if _steps(inner, inputs):
                return True
        dependent.update(equation.outvars)
    return False
