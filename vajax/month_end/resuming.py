"""Writing a projection's state into a policy's fields, so that a valuation starts from it."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from vajax.checks.notices import warn
from vajax.contracts.annuities.flows import State
from vajax.contracts.funds.allocation import Allocation
from vajax.contracts.funds.volatility_target import VolatilityTarget
from vajax.contracts.indexed.account import CreditedAccount
from vajax.contracts.indexed.crediting import MonthlySum
from vajax.contracts.indexed.interim import Horizon
from vajax.contracts.period import whole_years
from vajax.contracts.riders.base_rules import Bonus, DollarForDollar, PlusCredits
from vajax.contracts.riders.bases import Greatest, Ratchet, RollUp
from vajax.contracts.riders.capped_withdrawals import CappedGMWB
from vajax.contracts.riders.lifetime import GLWB
from vajax.contracts.riders.withdrawals import GMWB
from vajax.kernels.subclasses import overrides
from vajax.kernels.tracing import replace
from vajax.mortality.base import with_models
from vajax.mortality.improved import Improved
from vajax.mortality.joint import JointLife
from vajax.mortality.projected import ProjectedMortality
from vajax.mortality.wrapper import Wrapper
from vajax.numerics.types import PyTree

#: In years: a history of trading days may end a few days from an anniversary.
_NEARLY_WHOLE = 0.02


def resumed(policy: Any, state: State, years: Any) -> Any:
    """The policy so many years later, in this state. Its fund is as it was."""
    passed = whole_years(policy.duration + years) - whole_years(policy.duration)
    riders = zip(policy.riders, state.riders, strict=True)
    sales, expenses = policy.sales_charge, policy.expenses
    if expenses is not None:
        inflated = expenses.per_policy * (1 + expenses.inflation) ** passed
        expenses = replace(expenses, per_policy=inflated)
    return replace(
        policy,
        account=state.account,
        duration=jnp.minimum(policy.duration + years, policy.term),
        riders=tuple(_rider(*pair, state.funded, passed) for pair in riders),
        life=policy.life and _older(policy.life, years),
        sales_charge=sales and replace(sales, remaining=state.sales.remaining),
        expenses=expenses,
    )


def in_later_year(policy: Any, years: float) -> Any:
    """With its time-series models of mortality moved on. Their `year` is static and whole."""

    def later(model: ProjectedMortality) -> ProjectedMortality:
        year = model.today + round(years)
        if abs(years - round(years)) > _NEARLY_WHOLE:
            warn(
                f"{type(model).__name__} starts on 1 January, so {years:.3g} years later its "
                f"`year` is taken as {year}. After several such steps, set `year` yourself."
            )
        return model if year == model.today else replace(model, year=year)

    return with_models(policy, later, ProjectedMortality)


def with_fund(policy: Any, memory: PyTree, levels: Array, market: Any, time: Array) -> Any:
    """With what its fund remembers at `time`, and its account as of the indices' `levels`."""
    fund, account, memory = policy.fund, policy.account, jax.tree.map(lambda x: x[..., 0], memory)
    level = own_levels(policy, levels)
    if isinstance(fund, Allocation):
        fund = replace(fund, shares=memory)
    elif isinstance(fund, VolatilityTarget):
        fund = replace(fund, estimate=jnp.sqrt(memory))
    elif isinstance(fund, CreditedAccount):
        rule: Any = fund.crediting
        account, level, basis = account / memory.worth, level / memory.record.ratio, fund.interim
        if isinstance(rule, MonthlySum):
            fund = replace(fund, crediting=replace(rule, current=memory.record.total))
        if basis is not None:
            fresh = basis.locked(rule, Horizon.of(market, time, jnp.asarray(rule.years)), False)
            budget, rate = jnp.where(
                rule.renews_at(policy.duration), *map(jnp.array, (fresh, memory.locked))
            )
            fund = replace(fund, interim=replace(basis, start_budget=budget, start_yield=rate))
    return replace(policy, fund=fund, account=account, index_level=level)


def own_levels(policy: Any, levels: Array) -> Array:
    """Of all the indices' levels, those that make the policy's `index_level`."""
    reads_others = len(levels) > 1 and policy.fund is not None and policy.fund.reads_other_indices
    return levels if reads_others else levels[0]


def _rider(rider: Any, state: Any, funded: Any, passed: Array) -> Any:
    kind: Any = type(rider)
    if "start" in overrides(kind):
        return rider
    if isinstance(rider, GMWB):
        rider, state = replace(rider, yearly_amount=state.yearly), state.base
    elif isinstance(rider, CappedGMWB):
        rider, state = replace(rider, balance=state.balance), state.base
    elif isinstance(rider, GLWB):
        if rider.ages is not None:
            is_fixed = (state.is_fixed > 0) | (funded is not None and funded == 0)
            rider = replace(rider, rate=jnp.where(is_fixed, state.rate, rider.rate))
        rider, state = replace(rider, yearly_amount=state.yearly), state.base
    # A user's rider may have a base that is no field.
    if "base" not in vars(rider):
        return rider
    return replace(rider, base=_base(rider.base, state, passed))


def _base(base: Any, state: Any, passed: Array) -> Any:
    if isinstance(base, Greatest):
        pairs = zip(base.of, state, strict=True)
        return replace(base, of=tuple(_base(*pair, passed) for pair in pairs))
    if isinstance(base, Bonus):
        base = replace(base, principal=state.principal)
        if base.years_left is not None or state.restarted:
            left = (base.years if base.years_left is None else base.years_left) - passed
            base = replace(base, years_left=jnp.maximum(left, sum(state.restarted)))
    if isinstance(base, DollarForDollar):
        cut = base.adjusted(state, lambda x: jnp.maximum(x - state.dollars, 0) * state.share_left)
        return replace(base, base=_base(base.base, cut.base, passed))
    if isinstance(base, Bonus | PlusCredits):
        return replace(base, base=_base(base.base, state.base, passed))
    if isinstance(base, RollUp | Ratchet) and hasattr(state, "principal"):
        return replace(base, current=state.amount, principal=state.principal)
    # One amount cannot stand for a user's state of several.
    is_amount = "current" in vars(base) and isinstance(state, Array)
    return replace(base, current=state) if is_amount else base


def _older(life: Any, years: Any) -> Any:
    if isinstance(life, JointLife):
        return replace(life, first=_older(life.first, years), second=_older(life.second, years))
    selected = life.years_since_selection
    if selected is not None or life.mortality.is_select:
        selected = (0.0 if selected is None else selected) + years
    mortality = _later(life.mortality, years)
    return replace(life, age=life.age + years, mortality=mortality, years_since_selection=selected)


def _later(mortality: Any, years: Any) -> Any:
    if isinstance(mortality, Wrapper):
        mortality = replace(mortality, table=_later(mortality.table, years))
    if isinstance(mortality, Improved):
        mortality = replace(mortality, year=mortality.year + years)
    return mortality
