"""The fee that pays for a policy's guarantees."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vajax.contracts.annuity import Policy
from vajax.engines.engine import Engine
from vajax.engines.results import FairFee, Valuation
from vajax.models.market import Market
from vajax.numerics.arguments import require_type
from vajax.numerics.errors import InputError
from vajax.numerics.guards import guarded
from vajax.numerics.ranges import FEE
from vajax.numerics.roots import first_zero
from vajax.numerics.rules import nan_unless
from vajax.numerics.tracing import frozen, is_eager, known, replace
from vajax.valuation.verbs import choose_engine

_FIRST_TRIAL, _CLEAR_OF_ZERO = 0.005, 1e-6
_Inputs = tuple[Policy, Market, Engine]


def fair_fee(policy: Policy, market: Market, engine: Engine | None = None) -> FairFee:
    """The least fee at which the policy's value is zero. The policy's own `fee` is ignored.

    It is differentiated implicitly. Where no fee is fair this raises `InputError`, or under `jit`
    or `vmap` gives NaN.
    """
    require_type("policy", policy, Policy, "VariableAnnuity(premium=100.0, term=10)")
    inputs = (policy, market, choose_engine(policy, market, engine))
    fee = _solve(inputs)
    solved = known(fee)
    if solved is not None and np.isnan(solved):
        raise _no_fair_fee(frozen(inputs))
    method = inputs[2].method(policy, market)
    result = FairFee(fee, _standard_error(frozen(fee), frozen(inputs)), method)
    if solved is not None:
        return result
    return guarded(result, policy, market, valid=nan_unless(~jnp.isnan(fee)))


def _at(fee: Any, inputs: _Inputs) -> Valuation:
    policy, market, engine = inputs
    return engine.price(replace(policy, fee=jnp.asarray(fee, float)), market)


@eqx.filter_custom_jvp
def _solve(inputs: _Inputs) -> Array:
    traced = not is_eager(inputs)
    tolerance = max(1e-11, 10 * float(jnp.finfo(float).eps))

    def search(inputs: _Inputs, near: float = 0.0) -> Array:
        return first_zero(
            lambda fee: _at(fee, inputs).value, _FIRST_TRIAL, FEE.upper, tolerance, traced, near
        )

    # Most of the search can be done on some of the paths.
    if not traced and (rough := inputs[2].rough()) is not None:
        near = float(search((*inputs[:2], rough)))
        if near > _CLEAR_OF_ZERO and (fee := search(inputs, near)) > _CLEAR_OF_ZERO:
            return fee
    return search(inputs)


@_solve.def_jvp
def _solve_jvp(primals: tuple[_Inputs], tangents: tuple[Any]) -> tuple[Array, Array]:
    fee = _solve(*primals)
    moved = eqx.filter_jvp(lambda inputs: _at(fee, inputs).value, primals, tangents)[1]
    return fee, jnp.zeros_like(fee) if moved is None else -moved / _slope(fee, *primals)


def _slope(fee: Array, inputs: _Inputs) -> Array:
    return jax.jvp(lambda fee: _at(fee, inputs).value, (fee,), (jnp.ones_like(fee),))[1]


def _standard_error(fee: Array, inputs: _Inputs) -> Array:
    # An error bar needs the slope to a percent only, which a chord gives without compiling more.
    here, chord = _at(fee, inputs), jnp.where(fee < FEE.upper / 2, 1e-5, -1e-5)
    if is_eager(inputs) and (rough := inputs[2].rough()) is not None:
        inputs = (*inputs[:2], rough)
        change = jnp.abs(_at(fee + chord, inputs).value - _at(fee, inputs).value)
    else:
        change = jnp.abs(_at(fee + chord, inputs).value - here.value)
    return jnp.where(here.stderr == 0, 0.0, here.stderr * jnp.abs(chord) / change)


def _no_fair_fee(inputs: _Inputs) -> InputError:
    free, dearest = (float(_at(fee, inputs).value) for fee in (0.0, FEE.upper))
    if free < 0:
        return InputError(
            f"No fair fee exists: with no fee at all the policy is worth {free:,.6g}, because its "
            "other income already exceeds its claims. Charge no fee, or raise the guarantee."
        )
    return InputError(
        f"No fair fee exists: the policy is worth {free:,.6g} with no fee and still {dearest:,.6g} "
        f"at {FEE.upper:.0%} a year, since a higher fee also drains the account. Lower the "
        "guarantee (its roll-up rate or level, say)."
    )
