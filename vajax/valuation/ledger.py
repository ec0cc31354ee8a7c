"""`ledger`: one scenario of a policy, period by period."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vajax.checks.arguments import as_floats, require_type
from vajax.checks.errors import InputError
from vajax.checks.guards import guarded
from vajax.checks.ranges import Range
from vajax.checks.rules import enforce, nan_unless, range_rule
from vajax.contracts.annuities import projection
from vajax.contracts.annuities.annuity import Policy, VariableAnnuity
from vajax.contracts.annuities.growth import from_levels, fund_memory, move_to_spot
from vajax.contracts.annuities.projection import Projection, by_date
from vajax.contracts.funds.investment import Returns
from vajax.contracts.indexed.account import CreditedAccount
from vajax.kernels.compiling import jit
from vajax.kernels.tracing import frozen, replace
from vajax.models.market import Market
from vajax.models.simulation.paths import Paths
from vajax.results.table import Table
from vajax.valuation.cash_flows import flows_by_period, part_column
from vajax.valuation.cautions import warn_of_slips
from vajax.valuation.verbs import choose_engine

_RETURN = Range(-1, 4, "a return over one period", decimal=True)
_INDEX_RETURN = dataclasses.replace(_RETURN, above_lower=True)
_MOVEMENTS = ("growth", "fees", "charges", "withdrawals", "premiums")


def ledger(policy: Policy, market: Market, returns: Any = None) -> Table:
    """One scenario, period by period, with rates that follow today's forwards.

    `returns` are the fund's over each period before fees, as decimals; by default it earns its
    forward. For a policy that stays in force, `opening` plus the movements `growth`, `fees`,
    `charges`, `withdrawals`, `premiums` and any `top_ups` is `closing`. Then come each rider's
    base and any fee of its own, the chance `in_force`, and the insurer's flows, weighted by that
    chance, with names that end in `_flow`. An `IndexedAnnuity`'s `returns` are the index's.
    """
    require_type("policy", policy, Policy, "VariableAnnuity(premium=100.0, term=10)")
    choose_engine(policy, market, None)
    policy.require_standard_projection("ledger")
    warn_of_slips(policy, market)
    annuity = policy.annuity
    if (reason := annuity.why_not_simulated()) is not None:
        raise InputError(
            f"No ledger follows this policy: {reason}. Give it a GMWB schedule instead."
        )
    valid: Any = 1.0
    if returns is not None:
        returns, count = as_floats(returns), len(annuity.dates) - 1
        if not isinstance(returns, Array) or returns.shape not in ((), (count,)):
            raise InputError(
                f"returns has shape {np.shape(returns)}: give one number, or one for each of the "
                f"policy's {count} periods."
            )
        allowed = _INDEX_RETURN if annuity.is_credited else _RETURN
        enforce([rule := range_rule("returns", returns, allowed)])
        valid = nan_unless(rule.holds)
    return guarded(_ledger(annuity, market, returns), policy, market, returns, valid=valid)


@jit
def _ledger(policy: VariableAnnuity, market: Market, returns: Array | None) -> Table:
    market = replace(market, rates=None)
    move: Any = 1.0
    if policy.is_credited:
        return _credited_ledger(policy, market, returns)
    if policy.index_level is not None and policy.withdraws_in_advance:
        # Today's withdrawal comes before the move.
        move = move_to_spot(policy, market)
    elif policy.index_level is not None:
        # The opening account takes the move, so the first period must not take it again.
        held = replace(market, spot=market.fixing)
        if policy.index_level.ndim:
            held = replace(held, indices=frozen(market.indices))
        policy, market = projection.as_of_spot(policy, market), held
    paths, growth = projection.forward_paths(policy, market), None
    if returns is not None:
        growth = (1 + returns + jnp.zeros(len(paths.times) - 1)).at[0].multiply(move)
    return _table(policy, paths, projection.project(policy, paths, market, growth))


def _credited_ledger(policy: VariableAnnuity, market: Market, returns: Array | None) -> Table:
    paths = projection.forward_paths(policy, market)
    if returns is not None:
        later = market.spot * jnp.cumprod(1 + returns + jnp.zeros(len(paths.times) - 1))
        paths = replace(paths, index=paths.index.at[1:, 0].set(later))
    result, fund = projection.project(policy, paths, market), policy.fund
    assert isinstance(fund, CreditedAccount)
    more = {"index": paths.index[1:]}
    if fund.interim is not None:
        periods = projection.periods(policy, paths.times)
        seen = Returns(from_levels(policy.index_level, paths), market, periods, False)
        more["crediting_base"] = result.after.account / fund.worth(seen, fund_memory(policy))
    return _table(policy, paths, result, **more)


def _table(policy: VariableAnnuity, paths: Paths, result: Projection, **more: Array) -> Table:
    flows, riders = (
        flows_by_period(policy, result),
        zip(policy.riders, result.after.riders, strict=True),
    )
    movements = dict(result.flows.movements)
    for name, amount in result.flows.opening.movements.items() if result.flows.opening else ():
        movements[name] = by_date(amount) + by_date(movements.get(name, 0 * amount))
    columns = {
        "time": paths.times[1:],
        "opening": result.before.account,
        **{name: movements.get(name, 0.0) for name in _MOVEMENTS},
        **{name: x for name, x in movements.items() if name not in _MOVEMENTS},
        "closing": result.after.account,
        **more,
        **{f"{rider.name}_base": rider.value(jax.tree.map(by_date, own)) for rider, own in riders},
        **result.flows.details,
        "in_force": flows["in_force"],
        **{f"{name}_flow": flows[part_column(name)] for name in (*policy.part_names, "net")},
    }
    return Table.of({name: jnp.ravel(column) for name, column in columns.items()})
