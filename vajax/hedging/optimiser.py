"""`optimise_hedge`: hedge ratios found by gradient descent through the backtest."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from vajax.checks.arguments import (
    as_count,
    as_static_float,
    require_choice,
    require_count,
    require_type,
)
from vajax.checks.ranges import Range
from vajax.checks.rules import require_static
from vajax.hedging.instruments import Costs
from vajax.hedging.results import Backtest
from vajax.hedging.trading import PARTS, Strategy, Tape, trade
from vajax.kernels.compiling import jit
from vajax.kernels.tracing import replace
from vajax.numerics.types import PyTree

_FEWEST_PATHS = 100


def optimise_hedge(
    study: Backtest,
    strategy: str = "delta-rho",
    *,
    risk_aversion: float = 1.0,
    steps: int = 200,
    optimiser: Any = None,
) -> Backtest:
    """Tune a strategy on half of the study's paths, and return the study on the other half.

    It minimises mean costs + `risk_aversion` × the standard deviation of profit, over the ratios,
    tilt and bands, and uses no instrument that `strategy` does not. Expected gains are left out, so
    that it hedges and does not speculate. The result is the strategy "optimised". `optimiser` is
    any from Optax, and Adam by default.
    """
    require_type("study", study, Backtest, "backtest(policy, market)")
    require_choice("strategy", strategy, [name for name in study.strategies if name != "none"])
    require_static("risk_aversion", as_static_float(risk_aversion), Range(0, 1e6, "a multiple"))
    require_count("steps", steps := as_count(steps), 1, 10**6)
    count = study.index.shape[1]
    require_count("the study's paths", count, _FEWEST_PATHS, 10**9)
    training, testing = (
        _some(study._tape, s) for s in (slice(count // 2), slice(count // 2, None))
    )
    start = study.strategies[strategy]
    start = replace(start, band=jnp.broadcast_to(start.band, 3))
    best = _descend(
        start, study.costs, training, np.asarray(risk_aversion, float), steps, optimiser
    )
    first = study._first_path + count // 2
    held_out = dataclasses.replace(study, _trades={}, _tape=testing, _first_path=first)
    return held_out.with_strategies({**study.strategies, "optimised": best})


def _some(tree: PyTree, paths: slice) -> Any:
    """Arrays that are the same on all paths have one column, or none."""

    def some(x: Any) -> Any:
        return np.asarray(x)[..., paths] if x.ndim > 1 and x.shape[-1] > 1 else x

    return jax.tree.map(some, tree)


@jit
def _descend(
    start: Strategy, costs: Costs, tape: Tape, risk_aversion: Any, steps: int, optimiser: Any
) -> Strategy:
    optimiser = optimiser or optax.adam(optax.cosine_decay_schedule(0.04, steps))

    def allowed(strategy: Strategy) -> Strategy:
        return replace(
            jax.tree.map(lambda x: jnp.clip(x, -5, 5), strategy),
            rho=jnp.where(start.rho == 0, 0, jnp.clip(strategy.rho, 0, 5)),
            vega=jnp.where(start.vega == 0, 0, jnp.clip(strategy.vega, 0, 5)),
            band=jnp.clip(strategy.band, 0, 1),
        )

    def objective(strategy: Strategy) -> Array:
        parts = trade(strategy, costs, tape).parts
        spread = jnp.sqrt(parts.sum(axis=0).var() + 1e-30)
        return jnp.log(risk_aversion * spread - parts[PARTS.index("costs")].mean() + 1e-30)

    def step(carry: PyTree, _: None) -> tuple[Any, Any]:
        strategy, state = carry
        value, gradient = jax.value_and_grad(objective)(strategy)
        updates, state = optimiser.update(gradient, state, strategy)
        return (allowed(eqx.apply_updates(strategy, updates)), state), (value, strategy)

    values, tried = lax.scan(step, (start, optimiser.init(start)), length=steps)[1]
    return jax.tree.map(lambda x: x[jnp.nanargmin(values)], tried)
