"""What happens to a policy in one period and at maturity. Every engine uses these rules."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from vajax.contracts.annuities import cohorts
from vajax.contracts.annuities.behaviour import Lapses
from vajax.contracts.annuities.fees import after_deduction, charge, proportional_charges
from vajax.contracts.annuities.flows import Flows, State, TopUp, add
from vajax.contracts.annuities.terms import Terms
from vajax.contracts.now import Now
from vajax.contracts.period import Period, by_policy_year, date_tolerance
from vajax.contracts.riders.rider import Maturity, Rider
from vajax.numerics.elementary import TINY, floored
from vajax.numerics.types import PyTree, Real

__all__ = [
    "Flows",
    "State",
    "advance",
    "mature",
    "proportional_charges",
    "start",
    "surrender_charge",
]


def start(policy: Terms) -> State:
    """The policy today."""
    if policy.starting_ages is not None:
        return cohorts.start(policy, start)
    account = policy.premium if policy.account is None else policy.account
    sales = policy.sales_charge
    return State(
        account,
        jnp.ones(()),
        tuple(rider.start(policy.holder) for rider in policy.riders),
        jnp.where(account > 0, 1.0, 0.0) if policy.settles_when_empty else None,
        sales and sales.start(policy.premiums_by(policy.duration)),
    )


def advance(
    policy: Terms,
    state: State,
    period: Period,
    growth: Array,
    request: Any = None,
    annuity_price: Array | None = None,
) -> tuple[State, Flows]:
    """One period in which the fund grows by the factor `growth`, with its events in order.

    `request` is a withdrawal to take in place of the contract's own. `annuity_price` is that of 1
    a year, for a rider that can be exercised.
    """
    if policy.starting_ages is not None:
        one = functools.partial(advance, period=period, growth=growth, annuity_price=annuity_price)
        return cohorts.advance(policy, state, one)
    now, flows = moment(policy, state, period), Flows.none()
    if policy.has_opening_flows:
        state, opening = _open(policy, state, now.having(is_opening=True))
        flows = flows._replace(opening=opening)
    if (basis := policy.market_risk_benefit) is not None:
        state = state._replace(in_force=state.in_force * basis.discount(period.length))
    # On the date when the account runs out, the bases still have that date's growth.
    now, opened = now.having(funded=state.funded), state
    flows.movements["growth"] = state.account * (growth - 1)
    if policy.is_credited:
        now = now.having(credit=flows.movements["growth"])
    state = state._replace(account=state.account * growth)
    state = _each(policy, state, now, lambda rider, own, now: rider.roll(own, now))
    state = charge(policy, state, opened, period, flows)
    if policy.expenses is not None:
        flows.income["expenses"] = -state.in_force * policy.expenses.running(_at(now, state))
    state = _die(policy, state, _at(now, state), flows)
    steps_up_first = policy.withdrawal_rider is not None and policy.withdrawal_rider.steps_up_first
    if steps_up_first:
        state = _each(policy, state, now, _step_up)
    state = _withdraw(policy, state, _at(now, state), flows, request)
    if any(rider.renews for rider in policy.riders):
        state = _renew(policy, state, _at(now, state), flows)
    if not steps_up_first:
        state = _each(policy, state, now, _step_up)
    if annuity_price is not None:
        state = _exercise(policy, state, _at(now, state), flows, annuity_price)
    state = _lapse(policy, state, _at(now, state), flows)
    state = _pay_in(policy, state, _at(now, state), flows)
    return state, _as_owed(policy, flows)


def mature(policy: Terms, state: State, world: Maturity) -> Flows:
    """The flows at the term, after the last period's."""
    if policy.starting_ages is not None:
        return cohorts.mature(policy, state, functools.partial(mature, world=world))
    flows, best = Flows.none(), state.account
    ranked = [pair for pair in _riders(policy, state) if pair[0].rank is not None]
    for rider, own in sorted(ranked, key=lambda pair: pair[0].rank):
        guarantee = rider.at_maturity(own, state.account, world)
        flows.top_up(
            rider.name, TopUp(state.in_force * rider.chance_in_effect(world), best, guarantee)
        )
        best = jnp.maximum(best, guarantee)
    claims = (top_up.claim for top_up in flows.top_ups.values())
    flows.holder["maturity_benefits"] = sum(claims, state.in_force * state.account)
    if policy.is_credited:
        # A policy that matures today has no period to open with its account.
        is_today = policy.term <= policy.duration
        flows.income["account"] = jnp.where(is_today, state.in_force * state.account, 0)
    return _as_owed(policy, flows)


def moment(policy: Terms, state: State, period: Period) -> Now:
    """What riders may know at the end of a period."""
    is_planned: Any = False
    for plan in filter(None, (policy.withdrawal_rider, policy.withdrawals)):
        is_planned |= plan.withdraws_in_year(period)
    premiums = policy.premiums_by(period.policy_start)
    return Now(period, policy.holder, state.account, premiums, is_planned, funded=state.funded)


def surrender_charge(policy: Terms, period: Period) -> Real:
    """The share of the account that the insurer keeps on a surrender."""
    charges = policy.surrender_charges
    if charges is None:
        return 0.0
    return by_policy_year(jnp.append(charges, 0) if charges.ndim else charges, period)


def _at(now: Now, state: State) -> Now:
    return now.having(account=state.account, funded=state.funded)


def _riders(policy: Terms, state: State) -> list[tuple[Any, Any]]:
    return list(zip(policy.riders, state.riders, strict=True))


def _each(policy: Terms, state: State, now: Now, hook: Callable[[Rider, Any, Now], Any]) -> State:
    now = now.having(account=state.account)
    riders = (_if_funded(now, hook(rider, own, now), own) for rider, own in _riders(policy, state))
    return state._replace(riders=tuple(riders))


def _if_funded(now: Now, later: PyTree, earlier: PyTree) -> PyTree:
    """A product and not a choice, so that the derivative sees the account run out."""
    if (funded := now.funded) is None:
        return later

    def blend(new: Any, old: Any) -> Any:
        if new is old or not jnp.issubdtype(jnp.result_type(new), jnp.inexact):
            return new if new is old else jnp.where(funded > 0, new, old)
        return funded * new + (1 - funded) * old

    return jax.tree.map(blend, later, earlier)


def _step_up(rider: Rider, own: PyTree, now: Now) -> PyTree:
    return rider.step_up(own, now.account, now)


def _open(policy: Terms, state: State, now: Now) -> tuple[State, Flows]:
    flows = Flows.none()
    if policy.expenses is not None:
        flows.income["expenses"] = -state.in_force * policy.expenses.initial(now)
    if policy.is_credited:
        is_today = (now.length > 0) & (now.policy_start < policy.duration + date_tolerance())
        flows.income["account"] = jnp.where(is_today, state.in_force * state.account, 0)
    state = _withdraw(policy, state, now, flows, None)
    return state, _as_owed(policy, flows)


def _die(policy: Terms, state: State, now: Now, flows: Flows) -> State:
    deaths = state.in_force * now.death
    paid, covered = deaths * state.account, deaths if now.funded is None else deaths * now.funded
    for rider, own in _riders(policy, state):
        if (guarantee := now.call(rider.on_death, own)) is not None:
            flows.top_up(rider.name, top_up := TopUp(covered, state.account, guarantee))
            paid = paid + top_up.claim
    flows.holder["death_benefits"] = paid
    return state._replace(in_force=state.in_force - deaths)


def _withdraw(policy: Terms, state: State, now: Now, flows: Flows, request: Any) -> State:
    """Those that fall at this end of the period: a rider's, and then any others."""
    plans: tuple[Any, Any] = policy.withdrawal_rider, policy.withdrawals
    rider, others = (
        plan if plan is not None and plan.in_advance == now.is_opening else None for plan in plans
    )
    if rider is None and others is None:
        return state
    own = policy.withdrawal_rider and _withdrawal_rider(policy, state)[1]
    amount: Any = 0.0
    excess: Any = jnp.zeros(())
    if rider is not None:
        wanted = rider.planned(own, now, policy.premium) if request is None else request
        amount = jnp.where(rider.is_due(now), wanted, 0)
    due, share_left = amount, None
    if others is not None:
        spare, reserve = None, 0.0
        if own is not None:
            main = policy.withdrawal_rider
            spare, reserve = main.spare_allowance(own, now), main.allowance(own) * main.per_year
        taking = others.taking(now, amount, spare, reserve)
        now = now.having(unplanned=taking.amount, excess=taking.excess)
        due, share_left = amount + taking.due, taking.share_left
        amount, excess = amount + taking.amount, floored(taking.excess, 0)
    state, now = after_deduction(state, due), now.having(wanted=due)
    if rider is not None and now.funded is not None:
        settled = jnp.where(now.falls_on(rider.per_year), rider.income_when_empty(own, now), 0)
        amount = now.funded * amount + (1 - now.funded) * settled
    state = _pay_out(policy, state, now, flows, amount, excess)

    # The same tie-break as the claim's, so that their derivatives add up.
    account = jnp.where(amount < state.account, state.account - amount, 0)
    flows.movements["withdrawals"] = account - state.account
    if share_left is None:
        share_left = 1 - amount / floored(account + amount, TINY**0.5)

    def cut(rider: Any, own: PyTree) -> PyTree:
        later = now.call(rider.after_withdrawal, own, amount, share_left)
        return later if rider is policy.withdrawal_rider else _if_funded(now, later, own)

    return state._replace(account=account, riders=tuple(cut(*x) for x in _riders(policy, state)))


def _pay_out(
    policy: Terms, state: State, now: Now, flows: Flows, amount: Array, excess: Array
) -> State:
    """Of a withdrawal, the insurer pays what the account cannot, and keeps any charges."""
    kept = {}
    if policy.withdrawal_rider is not None:
        rider, own = _withdrawal_rider(policy, state)
        flows.top_up(rider.name, TopUp(state.in_force, state.account, amount))
        if (penalty := rider.penalty_on(own, amount)) is not None:
            kept["penalties"] = penalty
    if policy.sales_charge is not None:
        charged, sales = policy.sales_charge.on_withdrawal(state.sales, amount, excess, now)
        kept["surrender_charges"], state = charged, state._replace(sales=sales)
    elif policy.surrender_charges is not None and now.unplanned is not None:
        kept["surrender_charges"] = excess * surrender_charge(policy, now.period)
    flows.holder["withdrawals"] = state.in_force * amount
    for name, charged in kept.items():
        add(flows.income, name, state.in_force * charged)
        flows.holder["withdrawals"] -= state.in_force * charged
    return state


def _renew(policy: Terms, state: State, now: Now, flows: Flows) -> State:
    account, riders = state.account, []
    for rider, own in _riders(policy, state):
        if rider.renews:
            renewed = rider.renewal(own, account, now.having(account=account))
            least, own = _if_funded(now, renewed, (jnp.zeros(()), own))
            flows.top_up(rider.name, TopUp(state.in_force, account, least))
            # The same tie-break as the claim's, so that their derivatives add up.
            account = jnp.where(least < account, account, least)
        riders.append(own)
    flows.movements["top_ups"] = account - state.account
    return state._replace(account=account, riders=tuple(riders))


def _exercise(policy: Terms, state: State, now: Now, flows: Flows, annuity_price: Array) -> State:
    rider, own = next(pair for pair in _riders(policy, state) if pair[0].is_exercised)
    chance, price = rider.exercised(own, annuity_price, now)
    top_up = TopUp(state.in_force * chance, state.account, price)
    flows.top_up(rider.name, top_up)
    flows.holder["maturity_benefits"] = top_up.weight * state.account + top_up.claim
    return state._replace(in_force=state.in_force - top_up.weight)


def _withdrawal_rider(policy: Terms, state: State) -> tuple[Any, Any]:
    return next(pair for pair in _riders(policy, state) if pair[0] is policy.withdrawal_rider)


def _lapse(policy: Terms, state: State, now: Now, flows: Flows) -> State:
    lapses: Any = 0.0
    if isinstance(policy.behaviour, Lapses):
        guarantees = [rider.guarantee(own, now) for rider, own in _riders(policy, state)]
        guarantee = functools.reduce(jnp.maximum, guarantees or [jnp.zeros(())])
        chance = policy.behaviour.probability(now, state.account, guarantee)
        if now.funded is not None:
            chance *= now.funded
        elif policy.withdrawal_rider is not None:
            # Nobody surrenders an empty account that is paying an income.
            rider, own = _withdrawal_rider(policy, state)
            year = rider.allowance(own) * rider.per_year
            low = state.account < year
            chance *= jnp.where(low, state.account / floored(year, TINY**0.5), 1)
        lapses = state.in_force * chance
    if policy.sales_charge is None:
        kept = lapses * state.account * surrender_charge(policy, now.period)
    else:
        kept = lapses * policy.sales_charge.on_surrender(state.sales, now)
    if policy.charges_surrenders:
        add(flows.income, "surrender_charges", kept)
    if isinstance(policy.behaviour, Lapses):
        flows.holder["surrenders"] = lapses * state.account - kept
    return state._replace(in_force=state.in_force - lapses)


def _pay_in(policy: Terms, state: State, now: Now, flows: Flows) -> State:
    premium: Any = 0.0
    if policy.recurring_premium is not None:
        due = policy.recurring_premium.paid(now.period, policy.term)
        premium = _if_funded(now, due, jnp.zeros(()))
        flows.holder["premiums"] = -state.in_force * premium
        flows.movements["premiums"] = premium
        if policy.expenses is not None:
            flows.income["expenses"] -= state.in_force * policy.expenses.commission * premium
        riders = tuple(
            now.call(rider.credit, own, premium) for rider, own in _riders(policy, state)
        )
        state = state._replace(account=state.account + premium, riders=riders)
    if policy.sales_charge is None:
        return state
    return state._replace(sales=policy.sales_charge.after_period(state.sales, premium, now.period))


def _as_owed(policy: Terms, flows: Flows) -> Flows:
    """An insurer that credits the account owes all that the holder gets, which fees lessen."""
    if (basis := policy.market_risk_benefit) is not None:
        return flows._replace(income=basis.attributed(flows.income))
    if not policy.is_credited:
        return flows
    claims = sum(top_up.claim for top_up in flows.top_ups.values())
    own = {name: x for name, x in flows.income.items() if name in ("account", "expenses")}
    return flows._replace(
        income=own | {"benefits": claims - sum(flows.holder.values(), jnp.zeros(()))}
    )
