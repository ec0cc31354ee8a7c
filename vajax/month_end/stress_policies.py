"""A policy or a book under a stress."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vajax.checks.arguments import as_floats
from vajax.checks.errors import InputError
from vajax.checks.fields import ranges
from vajax.checks.rules import enforce, range_rule
from vajax.contracts.annuities.annuity import AnyTermAnnuity, Policy, VariableAnnuity
from vajax.contracts.annuities.behaviour import Lapses
from vajax.contracts.annuities.growth import levels_of, standing_still
from vajax.contracts.annuities.many import Group, as_contract
from vajax.contracts.annuities.surrender import surrender_now
from vajax.contracts.funds.fund import Fund
from vajax.kernels.compiling import jit
from vajax.kernels.subclasses import overrides
from vajax.kernels.tracing import replace
from vajax.models.market import Market
from vajax.month_end.paired import Held
from vajax.month_end.stress_shocks import Stress
from vajax.mortality.base import with_models
from vajax.mortality.loaded import Loaded
from vajax.portfolio.product_book import ProductBook


def stressable(held: Held, market: Market) -> Held:
    """Of the same value, with accounts that move with the indices and a loading on mortality."""
    if not isinstance(held, ProductBook):
        return _stressable(held, market, False) if isinstance(held, Policy) else held
    groups = {}
    for name, group in held.groups.items():
        by_row = {id(x) for x in group.columns[1:]}
        own_level = id(group.policy.index_level) in by_row
        policy = _stressable(group.policy, market, own_level)
        by_row |= {id(policy.index_level)} if own_level else set()
        flags = tuple(id(x) in by_row for x in jax.tree.leaves(policy))
        groups[name] = Group(policy, group.count, group.dates, flags, group.years)
    return replace(held, groups=groups)


def _stressable(policy: Any, market: Market, by_row: bool) -> Any:
    if not hasattr(policy, "index_level"):
        raise InputError(f"{type(policy).__name__} has no index_level: stress its `annuity`.")
    level = np.asarray(market.spot if policy.index_level is None else policy.index_level)
    if market.indices is not None and isinstance(policy, VariableAnnuity) and level.ndim == by_row:
        others = np.asarray(market.indices.spots)
        level = np.concatenate([level[..., None], others + 0 * level[..., None]], axis=-1)
    return _with_mortality(replace(policy, index_level=as_floats(level)), Loaded)


def stressed(held: Held, stress: Stress) -> Held:
    """Of one that is `stressable`. Every number that a stress can move is a new array."""
    if not isinstance(held, ProductBook):
        return _stressed(held, stress)
    groups = {
        name: replace(x, policy=_stressed(x.policy, stress)) for name, x in held.groups.items()
    }
    return replace(held, groups=groups)


def _stressed(policy: Any, stress: Stress) -> Any:
    multiple = float(stress.mortality)
    policy = _with_mortality(policy, lambda x: replace(x, multiple=as_floats(multiple)))
    if isinstance(lapses := getattr(policy, "behaviour", None), Lapses):
        rates, limit = np.asarray(lapses.rates), float(stress.lapse_limit)
        own_rule = overrides(type(lapses)) & {"base_rate", "probability"}
        if own_rule and float(stress.lapses) != 1:
            raise InputError(
                f"lapses multiplies `rates`, which {type(lapses).__name__}.{min(own_rule)} may "
                "ignore: put your rule in `multiplier`."
            )
        moved = np.minimum(rates + np.clip((float(stress.lapses) - 1) * rates, -limit, limit), 1)
        policy = replace(policy, behaviour=replace(lapses, rates=as_floats(moved)))
    if (costs := getattr(policy, "expenses", None)) is not None:
        moved = {
            name: float(stress.expenses) * np.asarray(getattr(costs, name))
            for name in ("per_policy", "on_account", "at_issue")
        } | {"inflation": np.asarray(costs.inflation) + float(stress.expense_inflation)}
        enforce(range_rule(f"Expenses.{name}", x, ranges(costs)[name]) for name, x in moved.items())
        policy = replace(policy, expenses=replace(costs, **jax.tree.map(as_floats, moved)))
    return policy


def _with_mortality(policy: Any, change: Callable[[Any], Any]) -> Any:
    life = getattr(policy, "life", None)
    return policy if life is None else replace(policy, life=with_models(life, change))


def unfelt(held: Held, name: str, stress: Stress) -> Iterator[str]:
    """Warnings of shocks that have nothing to act on, or miss a part of it."""
    policies = [x.policy for x in held.groups.values()] if isinstance(held, ProductBook) else [held]

    def any_has(field: str, kind: Any = object) -> bool:
        found = (getattr(policy, field, None) for policy in policies)
        return any(x is not None and isinstance(x, kind) for x in found)

    for shock, is_given, is_felt in (
        ("lapse rates", float(stress.lapses) != 1, any_has("behaviour", Lapses)),
        ("life", float(stress.mortality) != 1, any_has("life")),
        (
            "expenses",
            float(stress.expenses) != 1 or float(stress.expense_inflation),
            any_has("expenses"),
        ),
    ):
        if is_given and not is_felt:
            yield f"No policy has any {shock} for the stress {name!r} to move."
    moves = stress.rates, stress.relative_rates, stress.least_rise
    if any_has("fund", Fund) and (
        stress.curve is not None or any(map(np.any, jax.device_get(moves)))
    ):
        yield (
            "A stress of rates leaves the bonds in a Fund at today's price, as rho does. For bonds "
            "that move at once, give an Allocation on indices that have `durations`."
        )


def on_surrender(held: Held, market: Market) -> tuple[np.ndarray, np.ndarray]:
    """For each row, if all are asked to surrender now: the share who do, and the net liability."""
    if isinstance(held, ProductBook):
        figures = np.empty((2, len(held)))
        for name, group in as_contract(held).groups.items():  # type: ignore[attr-defined]
            figures[:, held.group == name] = _each_surrendered(group, market)
        return figures[0], figures[1] * held.count
    if not isinstance(held, Policy):
        raise InputError(f"mass_lapse is for policies, not a {type(held).__name__}: omit it.")
    held.require_standard_projection("mass_lapse")
    share, liability = np.asarray(_surrendered(AnyTermAnnuity.of(held.annuity), market))[:, None]
    return share, liability


@jit
def _each_surrendered(group: Group, market: Market) -> Array:
    return jax.vmap(lambda cells: _surrendered(group.member(cells), market))(group.columns).T


@jit
def _surrendered(policy: VariableAnnuity, market: Market) -> Array:
    today = standing_still(levels_of(market))
    leaving, flows = surrender_now(policy, today, replace(market, rates=None))
    # The value of those who stay holds their own flows at the start of the period.
    opening = 0.0 if flows.opening is None else sum(flows.opening.parts.values())
    return jnp.stack([leaving, sum(flows.parts.values()) + leaving * opening])
