"""The one projection of a variable annuity, which every engine uses."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from vajax.contracts.contract import OptionPricer, Outcome
from vajax.contracts.period import Period
from vajax.models.market import Market
from vajax.models.simulation import Paths
from vajax.numerics.elementary import floored, mean_decay

if TYPE_CHECKING:
    from vajax.contracts.annuity import VariableAnnuity


class State(NamedTuple):
    """A policy between two periods. Amounts are for one policy that is still in force."""

    account: Array
    in_force: Array
    riders: tuple[Any, ...]


class TopUp(NamedTuple):
    """With probability `weight`, the insurer raises `account` to `guarantee`."""

    weight: Array
    account: Array
    guarantee: Array

    @property
    def claim(self) -> Array:
        return self.weight * floored(self.guarantee - self.account, 0)


class Flows(NamedTuple):
    """The insurer's cash flows on one date, by part, weighted by the chance that they are paid."""

    top_ups: dict[str, TopUp]
    income: dict[str, Array]

    @property
    def parts(self) -> dict[str, Array]:
        claims = {name: top_up.claim for name, top_up in self.top_ups.items()}
        return claims | {name: -amount for name, amount in self.income.items()}


def periods(policy: "VariableAnnuity", times: Array) -> Period:
    """The periods between `times`, in years from today."""
    death = jnp.zeros(len(times) - 1)
    if policy.life is not None:
        alive = policy.life.survival(times)
        living = alive[:-1] > 1e-100
        death = 1 - jnp.where(living, alive[1:], 0) / jnp.where(living, alive[:-1], 1)
    return Period(times[1:], jnp.diff(times), death)


def start(policy: "VariableAnnuity") -> State:
    """The policy today."""
    account = policy.premium if policy.account is None else policy.account
    riders = tuple(rider.base.start(policy.premium, 0.0) for rider in policy.riders)
    return State(account, jnp.ones(()), riders)


def advance(
    policy: "VariableAnnuity", state: State, period: Period, growth: Array
) -> tuple[State, Flows]:
    """One period in which the fund grows by the factor `growth`, with its events in order."""
    drain = (policy.fee + policy.charges) * period.length
    grown = state.account * growth
    fee = grown * (policy.fee * period.length * mean_decay(drain))
    account = grown * jnp.exp(-drain)
    riders = list(zip(policy.riders, state.riders, strict=True))
    riders = [(rider, rider.base.roll(base, period)) for rider, base in riders]
    deaths = state.in_force * period.death
    top_ups = _top_ups(deaths, account, {r.name: r.on_death(base) for r, base in riders})
    bases = tuple(rider.base.step_up(base, account, period) for rider, base in riders)
    after = State(account, state.in_force - deaths, bases)
    return after, Flows(top_ups, {"fees": state.in_force * fee})


def mature(policy: "VariableAnnuity", state: State) -> Flows:
    """The flows at the term, after the last period's."""
    riders = zip(policy.riders, state.riders, strict=True)
    guarantees = {rider.name: rider.at_maturity(base) for rider, base in riders}
    return Flows(_top_ups(state.in_force, state.account, guarantees), {})


def _top_ups(weight: Array, account: Array, guarantees: dict[str, Any]) -> dict[str, TopUp]:
    return {
        name: TopUp(weight, account, guarantee)
        for name, guarantee in guarantees.items()
        if guarantee is not None
    }


class Projection(NamedTuple):
    """Present values by part, and the history behind them with a leading axis of periods."""

    values: dict[str, Array]
    states: State
    flows: Flows
    maturity: Flows


def project(policy: "VariableAnnuity", paths: Paths) -> Projection:
    """Run the policy along scenarios at its own dates. Compilation drops any unused history."""

    def step(carry: Any, inputs: Any) -> Any:
        (state, values), (period, growth, discount) = carry, inputs
        state, flows = advance(policy, state, period, growth)
        return (state, _add(values, flows, discount)), (state, flows)

    inputs = periods(policy, paths.times), paths.index[1:] / paths.index[:-1], paths.discount[1:]
    carry = _widened(step, (start(policy), {}), jax.tree.map(lambda x: x[0], inputs))
    (end, values), (states, flows) = lax.scan(
        jax.checkpoint(step, prevent_cse=False), carry, inputs
    )
    maturity = mature(policy, end)
    return Projection(_add(values, maturity, paths.discount[-1]), states, flows, maturity)


def _add(values: dict[str, Array], flows: Flows, discount: Array) -> dict[str, Array]:
    return values | {name: values.get(name, 0) + discount * x for name, x in flows.parts.items()}


def _widened(step: Callable[[Any, Any], Any], carry: Any, inputs: Any) -> Any:
    """The first carry in its lasting shapes, so that what no path changes stays a scalar."""
    state, shapes = carry[0], carry
    for _ in range(3):
        shapes = jax.eval_shape(step, shapes, inputs)[0]
    first = state, dict.fromkeys(shapes[1], 0.0)
    return jax.tree.map(lambda x, like: jnp.full(like.shape, x, like.dtype), first, shapes)


def outcome(policy: "VariableAnnuity", paths: Paths) -> Outcome:
    """Present values on each path, with the account and the largest guarantee to hedge by."""

    def exposure(state: State) -> tuple[Array, Array]:
        bases = (r.base.value(base) for r, base in zip(policy.riders, state.riders, strict=True))
        weighted = (_by_date(base) * _by_date(state.in_force) for base in bases)
        asset = _by_date(state.account) * _by_date(state.in_force)
        return asset, functools.reduce(jnp.maximum, weighted, jnp.zeros_like(asset))

    result = project(policy, paths)
    today = exposure(jax.tree.map(lambda x: x[None], start(policy)))
    asset, guarantee = (
        jnp.vstack([jnp.broadcast_to(first, later[:1].shape), later])
        for first, later in zip(today, exposure(result.states), strict=True)
    )
    return Outcome(result.values, asset, guarantee, paths.times[-1])


def _by_date(history: Array) -> Array:
    return history.reshape(len(history), -1)


def from_options(
    policy: "VariableAnnuity", pricer: OptionPricer, market: Market
) -> dict[str, Array]:
    """The value when guarantees do not depend on the path.

    The account is then a multiple of the index, so a projection along the forward prices gives the
    income as it stands, and the forward and strike of each top-up's put.
    """
    times = jnp.asarray(policy.dates)
    forwards = market.forward(times).at[0].set(market.fixing)
    discount = market.curve.discount(times)
    result = project(policy, Paths(times, forwards[:, None], discount[:, None]))
    values = {name: value.reshape(()) for name, value in result.values.items()}
    for flows, dates in ((result.flows, slice(1, None)), (result.maturity, slice(-1, None))):
        for name, top_up in flows.top_ups.items():
            weight, account, guarantee = (jnp.ravel(x) for x in top_up)
            puts = pricer(account, guarantee, times[dates], -1)
            values[name] = jnp.sum(weight * discount[dates] * puts)
    return values
