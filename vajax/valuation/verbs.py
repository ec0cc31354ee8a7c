"""`price` and `greeks`, and the choice of engine."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from vajax.checks.arguments import require_type
from vajax.checks.errors import InputError, brief
from vajax.checks.fields import recheck
from vajax.checks.guards import guarded
from vajax.checks.notices import warn
from vajax.checks.refusals import Refusal, refusing
from vajax.contracts.annuities.many import Holding, as_contract
from vajax.contracts.contract import Contract
from vajax.engines.closed_form import ClosedForm
from vajax.engines.engine import Engine
from vajax.engines.fourier import Fourier
from vajax.engines.monte_carlo import MonteCarlo
from vajax.engines.pde.engine import PDE
from vajax.engines.results import Greeks, Valuation
from vajax.kernels.tracing import is_eager, known, replace
from vajax.models.market import Market, require_market
from vajax.valuation.cautions import in_approximation, warn_of_slips
from vajax.valuation.error_bars import doubts, missed_jumps
from vajax.valuation.sizes import require_feasible
from vajax.valuation.tolerance import settled

_Result = TypeVar("_Result", Valuation, Greeks)


def price(contract: Contract | Holding, market: Market, engine: Engine | None = None) -> Valuation:
    """The contract's value today, by part. For a policy or a book it is claims less income.

    With no engine, the fastest that can do the job is used. The result is differentiable in every
    number of the contract and the market.
    """
    contract = as_contract(contract, market)
    engine, bias = settled(choose_engine(contract, market, engine), contract, market)

    def valuation(contract: Contract, market: Market) -> Valuation:
        result = engine.price(contract, market)
        return result if bias is None else replace(result, bias=jnp.asarray(bias))

    return _delivered(valuation, engine, contract, market)


def greeks(contract: Contract | Holding, market: Market, engine: Engine | None = None) -> Greeks:
    """The value, delta, gamma, vega, rho and the gradient in every number of the market."""
    contract = as_contract(contract, market)
    engine = choose_engine(contract, market, engine)
    if (reason := contract.why_not_differentiable()) is not None:
        raise InputError(reason)
    engine = settled(engine, contract, market)[0]
    return _delivered(engine.greeks, engine, contract, market)


def _delivered(
    verb: Callable[[Contract, Market], _Result], engine: Engine, contract: Contract, market: Market
) -> _Result:
    warn_of_slips(contract, market)
    warn(*in_approximation(getattr(engine, "approximation", None), market))
    result = verb(contract, market)
    warn_of_noise(result, engine, contract, market)
    if is_eager((contract, market)):
        return _finite(result, engine)
    result = guarded(_finite(result, engine), contract, market)
    return with_refusals(result, engine, contract, market)


def warn_of_noise(result: Any, engine: Engine, contract: Contract, market: Market) -> None:
    """Of what a simulated result's standard error, or its derivative, would miss."""
    if isinstance(engine, MonteCarlo):
        warn(*doubts(contract, market, result.value, engine.paths))
        if isinstance(result, Greeks) or not is_eager((contract, market)):
            warn(*missed_jumps(contract, market))


def with_refusals(result: Any, engine: Engine, contract: Contract, market: Market) -> Any:
    """The result, refusing each derivative that would be wrong."""
    if is_eager((contract, market)):
        return result
    refusals = engine.without_derivative(contract, market)
    if (reason := contract.why_not_differentiable()) is not None:
        refusals |= dict.fromkeys(vars(result), Refusal(reason, (contract, market)))
        refusals.pop("method", None)
    return refusing(result, refusals)


def choose_engine(contract: Contract, market: Market, engine: Engine | None) -> Engine:
    """Check the inputs, and return `engine` if it can do the job or else the fastest that can."""
    require_type("contract", contract, Contract, "Put(strike=100.0, term=1.0)")
    require_market(market)
    require_type("engine", engine, Engine | None, "MonteCarlo() or Fourier()")
    recheck(contract, market)
    engine = _able(contract, market, engine)
    require_feasible(contract, engine)
    return engine


def _able(contract: Contract, market: Market, engine: Engine | None) -> Engine:
    reason = None if engine is None else engine.refusal(contract, market)
    if engine is not None and reason is None:
        return engine
    reasons, able = {}, None
    for candidate in _in_order_of_speed(contract, market):
        reasons[candidate.name] = candidate.refusal(contract, market)
        if reasons[candidate.name] is None:
            able = candidate
            break
    if able is None:
        listed = "; ".join(f"{name}: {why}" for name, why in reasons.items())
        raise InputError(f"No engine can value this {type(contract).__name__} ({listed}).")
    if engine is None:
        return able
    raise InputError(
        f"{type(engine).__name__}() cannot value this {type(contract).__name__}: {reason}. "
        f"Use {type(able).__name__}() (engine {able.name}), or give no engine."
    )


def _in_order_of_speed(contract: Contract, market: Market) -> Iterator[Engine]:
    yield _default(ClosedForm)
    yield _default(Fourier)
    grid_first = PDE.comes_before_simulation(contract, market)
    yield from map(_default, (PDE, MonteCarlo) if grid_first else (MonteCarlo, PDE))


@functools.cache
def _default(kind: Any) -> Engine:
    return kind()


def _finite(result: _Result, engine: Engine) -> _Result:
    for path, leaf in jax.tree.leaves_with_path(result):
        values = known(leaf)
        if values is not None and not np.isfinite(values).all():
            raise InputError(
                f"The {result.method} engine gave {jax.tree_util.keystr(path)[1:]} = "
                f"{brief(values.tolist())}: {engine.failure}."
            )
    return result
