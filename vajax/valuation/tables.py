"""A policy's cash flows as tables: expected ones, and one scenario's ledger."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vajax.contracts import projection
from vajax.contracts.annuity import Policy, VariableAnnuity
from vajax.contracts.projection import Projection, by_date
from vajax.engines.estimators import block_paths
from vajax.engines.monte_carlo import MonteCarlo
from vajax.models.market import Market
from vajax.numerics.blocks import sum_blocks
from vajax.numerics.checks import (
    InputError,
    Range,
    as_floats,
    enforce,
    range_rule,
    require_type,
)
from vajax.numerics.figures import captioned, with_error
from vajax.numerics.guards import guarded
from vajax.numerics.moments import Moments
from vajax.numerics.noise import pair_means
from vajax.numerics.table import Table, abridged
from vajax.numerics.tracing import frozen, replace
from vajax.valuation.verbs import choose_engine

_RETURN = Range(-1, 4, "a return over one period", decimal=True)
_MOVEMENTS = ("growth", "fees", "charges", "withdrawals", "premiums")
_BENEFITS = ("premiums", "withdrawals", "death_benefits", "surrenders", "maturity_benefits")


class CashFlows(eqx.Module):
    """Risk-neutral expectations for one policy in force today, each with its standard errors.

    In `present`, each amount is discounted along its own path, so that the `net` column adds up to
    the policy's value. `time` and `in_force` are the same in both tables.
    """

    expected: Table
    expected_stderr: Table
    present: Table
    present_stderr: Table

    @property
    def part_names(self) -> tuple[str, ...]:
        """The columns of the insurer's flows, which add up to `net`."""
        names = self.expected.names
        return names[names.index("account") + 1 : names.index("net")]

    def _repr_html_(self) -> str | None:
        means, errors = np.asarray(self.expected.columns), np.asarray(self.expected_stderr.columns)
        if means.ndim != 2:
            return None
        names = self.expected.names[: self.expected.names.index("net") + 1]
        shown = slice(1, len(names))
        rows = [
            [f"{mean[0]:.4g}", *map(with_error, mean[shown], error[shown])]
            for mean, error in zip(means.T, errors.T, strict=True)
        ]
        return captioned("Expected cash flows, undiscounted", names, abridged(rows))


def cash_flows(policy: Policy, market: Market, engine: MonteCarlo | None = None) -> CashFlows:
    """Expected cash flows by period, by simulation.

    The columns are `time`, `in_force`, `account`, the insurer's flows as in `parts`, their sum
    `net`, and what the holder gets: `withdrawals`, `death_benefits` and so on, claims included.
    """
    require_type("policy", policy, Policy, "VariableAnnuity(premium=100.0, term=10)")
    require_type("engine", engine, MonteCarlo | None, "MonteCarlo()")
    engine = MonteCarlo() if engine is None else engine
    choose_engine(policy, market, engine)
    job = engine.job(policy.annuity, market)
    main, _, chunk = engine.plan(job)
    moments = sum_blocks(_cash_flow_block, job, main, chunk)[0].pooled()
    names = _flow_names(policy.annuity)
    means, errors = moments.mean, jnp.sqrt(frozen(moments.variance_of_mean))
    tables = (x[kind] for kind in range(2) for x in (means, errors))
    times = jnp.asarray(policy.annuity.dates[1:])
    flows = CashFlows(*(Table(("time", *names), jnp.vstack([times, x])) for x in tables))
    return guarded(flows, policy, market)


def _flow_names(policy: VariableAnnuity) -> tuple[str, ...]:
    return ("in_force", "account", *policy.part_names, "net", *_BENEFITS)


def _flows(policy: VariableAnnuity, result: Projection) -> dict[str, Any]:
    """Each flow as [periods, paths], with maturity's in the last period."""
    in_force = by_date(result.after.in_force)
    final = (jnp.arange(len(in_force)) == len(in_force) - 1)[:, None]
    history = jax.tree.map(by_date, result.flows)
    during, at_end = history.parts | history.holder, result.maturity.parts | result.maturity.holder
    flows: dict[str, Any] = {
        name: during.get(name, 0) + final * at_end.get(name, 0.0)
        for name in (*policy.part_names, *_BENEFITS)
    }
    net = sum(flows[name] for name in policy.part_names)
    account = in_force * by_date(result.after.account)
    return flows | {"in_force": in_force, "account": account, "net": net}


def _cash_flow_block(job: Any, number: Array) -> tuple[Moments]:
    paths, score = block_paths(job, number)
    flows = _flows(job.contract, projection.project(job.contract, paths, job.market))
    shape = paths.index[1:].shape
    plain = jnp.stack([jnp.broadcast_to(flows[name], shape) for name in _flow_names(job.contract)])
    samples = jnp.stack([plain, plain.at[1:].multiply(paths.discount[1:])])
    pairs = pair_means(score(samples))
    mean = pairs.mean(axis=-1)
    squares = frozen(((pairs - mean[..., None]) ** 2).sum(axis=-1))
    return (Moments(jnp.asarray(pairs.shape[-1], float), mean, squares),)


def ledger(policy: Policy, market: Market, returns: Any = None) -> Table:
    """One scenario, period by period, with rates that follow today's forwards.

    `returns` are the fund's over each period before fees, as decimals; by default it earns its
    forward. For a policy that stays in force, `opening` plus the movements `growth`, `fees`,
    `charges`, `withdrawals`, `premiums` and any `top_ups` is `closing`. Then come each rider's
    base, the chance `in_force`, and the insurer's flows, weighted by that chance, with names that
    end in `_flow`.
    """
    require_type("policy", policy, Policy, "VariableAnnuity(premium=100.0, term=10)")
    choose_engine(policy, market, None)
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
        enforce([rule := range_rule("returns", returns, _RETURN)])
        valid = jnp.where(rule.holds, 1.0, jnp.nan)
    return guarded(_ledger(annuity, market, returns), policy, market, returns, valid=valid)


@eqx.filter_jit
def _ledger(policy: VariableAnnuity, market: Market, returns: Array | None) -> Table:
    market = replace(market, rates=None)
    paths = projection.forward_paths(policy, market)
    growth = None if returns is None else 1 + returns + jnp.zeros(len(paths.times) - 1)
    result = projection.project(policy, paths, market, growth)
    flows, riders = _flows(policy, result), zip(policy.riders, result.after.riders, strict=True)
    columns = {
        "time": paths.times[1:],
        "opening": result.before.account,
        **{name: result.flows.movements.get(name, 0.0) for name in _MOVEMENTS},
        **{name: x for name, x in result.flows.movements.items() if name not in _MOVEMENTS},
        "closing": result.after.account,
        **{f"{rider.name}_base": rider.value(jax.tree.map(by_date, own)) for rider, own in riders},
        "in_force": flows["in_force"],
        **{f"{name}_flow": flows[name] for name in (*policy.part_names, "net")},
    }
    return Table.of({name: jnp.ravel(column) for name, column in columns.items()})
