"""The starting assets that policies need to reach each year end, along a block of scenarios."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vajax.contracts.annuities import events, projection
from vajax.contracts.annuities.annuity import VariableAnnuity
from vajax.contracts.annuities.growth import fund_growth
from vajax.contracts.annuities.many import Policies, Projected
from vajax.contracts.annuities.projection import Projection, by_date
from vajax.contracts.period import Period, date_tolerance
from vajax.kernels.compiling import jit
from vajax.kernels.tracing import replace
from vajax.models.simulation.paths import Paths

#: In years: long enough to count as a period, and too short for anything to happen.
_INSTANT = 1e-4


class Needs(NamedTuple):
    """Sums over policies, in today's money."""

    #: [year ends, paths]: the starting assets that would leave exactly nothing at each year end.
    #: That is the present value of its accumulated deficiency, with no assets to start from.
    #: Any other asset, such as a hedge, takes off the present value of its gains to that date.
    by_year: Array
    account: Array
    cash_value: Array


@jit
def needs(contract: Any, paths: Paths, market: Any, years: int) -> Needs:
    """Of a policy on paths at its own dates, or of a book on monthly ones."""
    if isinstance(contract, Policies):

        def see(one: Projected) -> Needs:
            return _of_policy(one.policy, one.paths, one.result, market, years)

        return contract.total(see, paths, market)

    # Under a derivative, only the scenarios are then kept from one block to the next.
    @jax.checkpoint
    def alone(policy: VariableAnnuity) -> Needs:
        result = projection.project(policy, paths, market)
        return _of_policy(policy, paths, result, market, years)

    return alone(contract.annuity)


@jit
def by_row(book: Policies, paths: Paths, market: Any, weights: Any) -> dict[str, Array]:
    """For each group, [2, rows]: cash values, and the needs beyond them summed with `weights`."""

    def figures(counts: dict[str, Array]) -> Array:
        groups = {name: replace(own, count=counts[name]) for name, own in book.groups.items()}
        found = needs(replace(book, groups=groups), paths, market, len(weights))
        return jnp.stack([found.cash_value, (weights * (found.by_year - found.cash_value)).sum()])

    # A total is linear in the counts, so its slope in each is one policy's figure.
    counts = {name: own.count for name, own in book.groups.items()}
    return jax.tree.map(jnp.multiply, jax.jacrev(figures)(counts), counts)


def _of_policy(
    policy: VariableAnnuity, paths: Paths, result: Projection, market: Any, years: int
) -> Needs:
    discount, state = paths.discount, result.before
    outgo = jax.vmap(_present_outgo)(result.flows, discount[1:], discount[:-1])
    is_past = paths.times[1:] <= np.arange(1.0, years + 1)[:, None] + date_tolerance()
    at_term = _present_outgo(result.maturity, discount[-1], discount[-1])
    has_ended = is_past[:, -1:]
    paid = is_past.astype(outgo.dtype) @ outgo + jnp.where(has_ended, at_term, 0)
    account, cash_value = _today(policy, paths, market)
    if policy.is_credited:
        # There is no separate account: the insurer holds the assets, and its outgo is all benefits.
        return Needs(paid, account, cash_value)
    # Between a policy's dates, its account is taken to earn the short rate.
    latest = jnp.minimum(is_past.sum(axis=1), len(outgo) - 1)
    held = by_date(state.account)[latest] * by_date(state.in_force)[latest] * discount[latest]
    return Needs(account + paid - jnp.where(has_ended, 0, held), account, cash_value)


def _present_outgo(flows: events.Flows, closing: Array, opening: Array) -> Array:
    """Claims less income. An indexed annuity's own account is no income, but a starting asset."""
    value = closing * sum(x for name, x in flows.parts.items() if name != "account")
    return (
        value if flows.opening is None else value + _present_outgo(flows.opening, opening, opening)
    )


def _today(policy: VariableAnnuity, paths: Paths, market: Any) -> tuple[Array, Array]:
    """The account, after any move since its `index_level`; and what a surrender would pay."""
    state, length = events.start(policy), jnp.full(1, _INSTANT)
    period = Period(policy.duration + length, length, jnp.zeros(1))
    if policy.index_level is not None or policy.is_credited:
        still = jax.tree.map(lambda x: x if x.ndim < 2 else x[..., :1], paths.at(np.zeros(2, int)))
        move = fund_growth(policy, still, market, period).reshape(())
        state = state._replace(account=state.account * move)
    now = events.moment(policy, state, jax.tree.map(lambda x: x[0], period))
    charge = state.account * events.surrender_charge(policy, now.period)
    if policy.sales_charge is not None:
        charge = policy.sales_charge.on_surrender(state.sales, now)
    return state.account, state.account - charge
