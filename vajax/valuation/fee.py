"""The fee that pays for a policy's guarantees."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import Polynomial

from vajax.checks.arguments import as_floats, require_type
from vajax.checks.errors import InputError
from vajax.checks.guards import guarded
from vajax.checks.ranges import FEE
from vajax.checks.rules import nan_unless
from vajax.contracts.annuities.annuity import Policy
from vajax.engines.engine import Engine
from vajax.engines.results import FairFee
from vajax.kernels.tracing import frozen, is_eager, known, replace
from vajax.models.market import Market
from vajax.numerics.roots import first_zero
from vajax.valuation.cautions import warn_of_slips
from vajax.valuation.equation import ROUGH_MARGIN, Equation, Survey, noise, precision, root
from vajax.valuation.tolerance import settled
from vajax.valuation.verbs import choose_engine, with_refusals

_FIRST_TRIAL, _CLEAR_OF_ZERO = 0.005, 1e-6
#: A rough fee is sought to well within its own noise.
_ROUGH_PRECISION = 2e-5
#: In standard errors, on a secant's error. With the rough curvature, the true one is far less.
_NEGLIGIBLE = 1e-3
_MOST_PRICES = 5


def fair_fee(policy: Policy, market: Market, engine: Engine | None = None) -> FairFee:
    """The least fee at which the policy's value is zero. The policy's own `fee` is ignored.

    Riders' own fees stay as they are, and this one comes on top: `solve` finds a rider's. It is
    differentiated implicitly. Where no fee is fair this raises `InputError`, or under `jit` or
    `vmap` gives NaN.
    """
    require_type("policy", policy, Policy, "VariableAnnuity(premium=100.0, term=10)")
    engine = settled(choose_engine(policy, market, engine), policy, market)[0]
    warn_of_slips(policy, market)
    equation = _NoValue(policy, market, engine, 0.0)
    found, error = _from_rough(frozen(equation)) or (None, None)
    fee, is_crossing = root(equation, found), True
    if (solved := known(fee)) is not None and np.isnan(solved):
        raise _no_fair_fee(frozen(equation))
    if error is None:
        error, is_crossing = _examined(frozen(fee), frozen(equation))
    if solved is not None and not is_crossing:
        raise _only_tends_to_zero(float(solved), frozen(equation))
    result = FairFee(fee, error, engine.method(policy, market), bool(riders_with_fees(policy)))
    if solved is None:
        valid = nan_unless(~jnp.isnan(fee), is_crossing)
        result = guarded(result, policy, market, frozen(fee), valid=valid)
    return with_refusals(result, engine, policy, market)


def riders_with_fees(contract: Any) -> list[str]:
    return [rider.name for rider in getattr(contract, "riders", ()) if rider.fee is not None]


class _NoValue(Equation):
    """The value falls as the fee rises, at least at first."""

    def contract_at(self, x: Array) -> Any:
        return replace(self.contract, fee=x)

    def search(self, traced: bool) -> Array:
        return first_zero(self.gap, _FIRST_TRIAL, FEE.upper, precision(), traced)


def _from_rough(equation: _NoValue) -> tuple[Array, Array] | None:
    """The fee and its standard error, usually in two prices; or None if there is any doubt.

    A few of the paths give the shape of the value against the fee. All of them then need to give
    only the difference from that, which is small and nearly straight.
    """
    if not is_eager(equation) or (rough := equation.rough()) is equation:
        return None
    tried: dict[float, Any] = {}

    def roughly(fee: Any) -> Any:
        tried[float(fee)] = jax.device_get(rough.at(fee))
        return tried[float(fee)].value

    fee = float(first_zero(roughly, _FIRST_TRIAL, FEE.upper, _ROUGH_PRECISION, False))
    higher = 1.5 * fee + _FIRST_TRIAL / 5
    if not (fee > _CLEAR_OF_ZERO and higher < FEE.upper):
        return None
    if not -roughly(higher) > ROUGH_MARGIN * noise(tried[higher]):
        return None
    fees = list(tried)[-4:]
    shape = Polynomial.fit(fees, [float(tried[x].value) for x in fees], len(fees) - 1).convert()
    last = None
    for _ in range(_MOST_PRICES):
        here = jax.device_get(equation.at(fee))
        rest = float(here.value) - shape(fee)
        tilt = 0.0 if last is None else (rest - last[1]) / (fee - last[0])
        value, better = shape + Polynomial([rest - tilt * fee, tilt]), fee
        for _ in range(4):
            better -= value(better) / (slope := value.deriv()(better))
        if not (slope < 0 and _CLEAR_OF_ZERO < better < higher):
            return None
        error = float(here.stderr) / -slope
        shrinkage = np.inf if last is None else np.clip(abs(fee - last[0]) / _FIRST_TRIAL, 1e-3, 1)
        if better == fee or abs(better - fee) * shrinkage < max(precision(), _NEGLIGIBLE * error):
            return as_floats(better), as_floats(error)
        last, fee = (fee, rest), better
    return None


def _examined(fee: Array, equation: _NoValue) -> tuple[Array, Any]:
    """The fee's standard error, and whether some higher fee clearly earns more than it costs."""
    higher = jnp.minimum(jnp.array([1.5, 1.1, 4.0]) * fee + _FIRST_TRIAL / 5, FEE.upper)
    chord = jnp.where(fee < FEE.upper / 2, 1e-5, -1e-5)
    survey = Survey(equation, fee, chord, jnp.append(higher, FEE.upper)[None])
    return survey.stderr, survey.is_clear(0, -1, unless=fee == 0)


def _only_tends_to_zero(fee: float, equation: _NoValue) -> InputError:
    free, dearest = (equation.at(fee) for fee in (0.0, FEE.upper))
    advice = " If the policy is only too small to show through the noise, give more paths."
    return InputError(
        f"No fair fee exists: the policy is worth {float(free.value):,.6g} with no fee, and from "
        f"about {fee:.1%} a year its value cannot be told from zero, but it never falls clearly "
        "below, since a higher fee also drains the account. Lower the guarantee (its roll-up rate "
        f"or level, say).{advice if dearest.stderr else ''}"
    )


def _no_fair_fee(equation: _NoValue) -> InputError:
    free, dearest = (float(equation.at(fee).value) for fee in (0.0, FEE.upper))
    if free < 0 and (charged := riders_with_fees(equation.contract)):
        return InputError(
            f"No fair fee exists on top of the riders' own fees: with those alone the policy is "
            f"worth {free:,.6g}, because its income already exceeds its claims. For a rider's "
            f'fair fee, use solve(policy, market, "{charged[0]}.fee"), or for a job '
            f"`vajax solve JOB {charged[0]}.fee`."
        )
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
