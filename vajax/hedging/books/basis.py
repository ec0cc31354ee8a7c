"""The functions of a row's state that its value and Greeks are regressed on.

They are fewer than a single policy's, because every row of a book has a fit of its own.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vajax.contracts.annuities.annuity import VariableAnnuity
from vajax.contracts.annuities.flows import State
from vajax.contracts.funds.allocation import Allocation
from vajax.contracts.period import whole_years
from vajax.contracts.riders.base_rules import bonus_to_come
from vajax.contracts.riders.income import GMIB
from vajax.contracts.riders.lifetime import GLWB
from vajax.contracts.riders.rider import is_main
from vajax.hedging.ageing import converts
from vajax.hedging.features import ANNUITY_REACH, SPLINES, annuity_price, splines
from vajax.hedging.world import duration, expected_variance
from vajax.models.market import Market
from vajax.models.quotes.black import normal_cdf
from vajax.numerics.elementary import floored, quick_log, single

_USUAL_RATE, _USUAL_LEVEL, _LEVEL_UNIT = 0.03, 0.18, 0.1


class Horizon(NamedTuple):
    """Roughly how a guarantee is discounted and put at risk, from one date."""

    #: Its worth for each unit of base where rates are as expected, and its duration.
    worth: Array
    duration: Array
    #: The variance of the log account: for each unit of the squared level; and from elsewhere.
    by_level: Array
    by_model: Array
    by_rates: Array

    @classmethod
    def of(cls, market: Market, time: Array, years: Array, reach: Array, worth: Any) -> "Horizon":
        equity, rates, curve = market.equity, market.rates, market.curve
        today = equity.volatility(equity.initial_state(), jnp.zeros(()))
        usual = expected_variance(equity, today[None], jnp.asarray(10.0))[0] / 10
        soon = years / (1 + years)
        by_rates = (
            0 * years if rates is None else rates.variance(years + reach) - rates.variance(reach)
        )
        worth = worth * curve.discount(time + years) / curve.discount(time)
        return cls(worth, duration(market, years + reach), soon, usual * (years - soon), by_rates)


def horizons(policy: VariableAnnuity, market: Market, time: Array) -> tuple[Horizon, Horizon]:
    """To the guarantee's claims, and to the next anniversary."""
    term, age, zero = policy.term - policy.duration, policy.duration + time, jnp.zeros(())
    left = floored(term - time, 1 / 24)
    to_anniversary = jnp.minimum(whole_years(age) + 1 - age, left)
    worth, reach = jnp.ones(()), zero
    if isinstance(rider := converts(policy), GMIB):
        discount, reach = market.curve.discount, zero + ANNUITY_REACH
        worth = annuity_price(policy, rider, term, lambda x: discount(term + x) / discount(term))
    if policy.withdrawal_rider is not None:
        # Withdrawals fall due, and take the account out of risk, well before the term.
        left = jnp.minimum(left / 2, 10)
    else:
        worth *= jnp.exp(policy.fee * left)
    both = (left, reach, worth), (to_anniversary, zero, 1.0)
    return Horizon.of(market, time, *both[0]), Horizon.of(market, time, *both[1])


class Setting(NamedTuple):
    """What the basis needs besides the policy's state."""

    time: Array
    horizons: tuple[Horizon, Horizon]
    rate: Array
    #: The fund's beta to the market's own index.
    beta: Array


def size_of(policy: VariableAnnuity, state: State, growth: Array) -> Array:
    """The money at stake for one policy in force, which the `basis` is in units of."""
    amounts = _main_base(policy, state), *_other_amounts(policy, state)
    least = 1e-3 * policy.premium + 1e-12
    return state.account * growth + functools.reduce(jnp.maximum, amounts) + least


def basis(
    policy: VariableAnnuity, setting: Setting, state: State, growth: Array, level: Array
) -> Array:
    """[functions, paths], in single precision. The account has grown by `growth` since its date."""
    size = size_of(policy, state, growth)
    account, base = (single(x / size) for x in (state.account * growth, _main_base(policy, state)))
    (claims, anniversary), rate, beta = jax.tree.map(single, setting[1:])
    to_come = single(_bonus_to_come(policy, state, setting.time) / size)
    level = single(level)

    def put_shapes(horizon: Horizon, base: Array) -> tuple[Array, list[Array]]:
        strike = base * horizon.worth * jnp.exp(-horizon.duration * rate) + 1e-9
        own = beta**2 * (horizon.by_level * level**2 + horizon.by_model)
        deviation = jnp.sqrt(own + horizon.by_rates + 1e-5)
        distance = quick_log((account + 1e-9) / strike) / deviation
        bump = strike * jnp.exp(-(distance**2) / 2)
        legs = zip((account, strike), (deviation / 2, -deviation / 2), strict=True)
        bumps = bump, bump * distance, bump * distance**2 / 2
        return strike, [*(x * normal_cdf(-distance - y) for x, y in legs), *bumps]

    strike, shapes = put_shapes(claims, base + to_come)
    if any(rider.base.step_ups_per_year for rider in policy.riders):
        strike, shapes = base + to_come, shapes + put_shapes(anniversary, base)[1][:4]
    x = (account - strike) / (account + strike + 1e-9)
    vol, rate = (beta * level - _USUAL_LEVEL) / _LEVEL_UNIT, rate / _USUAL_RATE
    vol, rate = _held_back(vol), _held_back(rate)
    bell = 1 - x**2
    smooth: list[Any] = [1, x, bell, bell * x, *shapes[1:4]]
    factors = vol, rate, *[_held_back(4 * beta - 2.5)] * isinstance(policy.fund, Allocation)
    shapes += [factor * y for factor in factors for y in smooth]
    shapes += [rate**2, rate**2 * x, rate * vol * bell, vol**2 * bell]
    amounts = [single(amount / size) for amount in _other_amounts(policy, state)]
    shapes += [amount * y for amount in amounts for y in (*smooth[:2], rate)]
    return jnp.vstack([splines(x), jnp.stack(shapes)])


def _held_back(x: Array) -> Array:
    """Bounded, so that no path far out can steer a fit."""
    return x / jnp.sqrt(1 + 0.1 * x**2)


def roughness(count: int) -> np.ndarray:
    """A penalty that keeps the splines straight where there are no paths."""
    bends = np.diff(np.eye(SPLINES), 2, axis=0)
    return np.pad(bends.T @ bends, (0, count - SPLINES))


def _main_base(policy: VariableAnnuity, state: State) -> Array:
    pairs = zip(policy.riders, state.riders, strict=True)
    bases = [rider.value(own) for rider, own in pairs if is_main(rider, policy.riders)]
    if isinstance(policy.withdrawal_rider, GLWB):
        # The income may outlast its base.
        bases += [2 * amount for amount in _drawn(policy, state)]
    return functools.reduce(jnp.maximum, bases or [policy.premium])


def _other_amounts(policy: VariableAnnuity, state: State) -> list[Array]:
    pairs = list(zip(policy.riders, state.riders, strict=True))
    amounts = [rider.value(own) for rider, own in pairs] if len(pairs) > 1 else []
    amounts += _drawn(policy, state)
    return amounts + [policy.premium] * (policy.recurring_premium is not None)


def _bonus_to_come(policy: VariableAnnuity, state: State, time: Array) -> Array:
    drawn = policy.withdrawal_rider
    until = policy.term if drawn is None else drawn.deferral
    pairs = zip(policy.riders, state.riders, strict=True)
    span = policy.duration, policy.duration + time, until
    mains = (pair for pair in pairs if is_main(pair[0], policy.riders))
    return sum((bonus_to_come(rider.base, own, *span) for rider, own in mains), jnp.zeros(()))


def _drawn(policy: VariableAnnuity, state: State) -> list[Array]:
    """Ten years of any withdrawals."""
    rider: Any = policy.withdrawal_rider
    owns = (own for x, own in zip(policy.riders, state.riders, strict=True) if x is rider)
    return [10 * rider.per_year * rider.allowance(own) for own in owns]
