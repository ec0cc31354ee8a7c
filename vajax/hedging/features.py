"""The functions of a policy's state that its value is regressed on."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vajax.contracts.annuities.annuity import VariableAnnuity
from vajax.contracts.annuities.events import State
from vajax.contracts.period import Period, whole_years
from vajax.contracts.riders.income import Shortfall, expected_payments
from vajax.contracts.riders.lifetime import Income
from vajax.contracts.riders.rider import is_main
from vajax.hedging.ageing import converts
from vajax.hedging.world import Moment, World, duration, expected_variance, slow_factor
from vajax.kernels.tracing import junction
from vajax.models.market import Market
from vajax.models.quotes.black import black
from vajax.numerics.elementary import floored

_CELLS, _STRETCH, _BUMPS, _PAYMENT_GROUPS = 8, 5, 4, 10
SPLINES = _CELLS + 3
#: How far beyond the term the rate that matters to an annuity lies, in years.
ANNUITY_REACH = 10.0


class Features(NamedTuple):
    """The value is a combination of products: in each block, of a shape and a factor."""

    #: Pairs of shapes [shapes, paths] and a list of factors. All but the last two are splines.
    blocks: list[tuple[Array, list[Array]]]
    #: The money at stake on each path, which its errors are measured against.
    size: Array

    def rows(self, weights: Array) -> Array:
        """[features, paths]."""
        return jnp.vstack(
            [junction(weights * x) * shapes for shapes, factors in self.blocks for x in factors]
        )

    def value(self, coefficients: Array) -> Array:
        """Without making the `rows`."""
        total: Any = 0.0
        for shapes, factors in self.blocks:
            own, coefficients = jnp.split(coefficients, [len(shapes) * len(factors)])
            total += sum(map(jnp.multiply, factors, own.reshape(len(factors), -1) @ shapes))
        return total

    @property
    def roughness(self) -> np.ndarray:
        """A penalty to keep splines straight where there are no paths (Eilers and Marx, 1996)."""
        counts = [shapes.shape[0] * len(factors) for shapes, factors in self.blocks]
        block = np.diff(np.eye(SPLINES), 2, axis=0)
        bends = np.kron(np.eye(sum(counts[:-2]) // SPLINES), block)
        return np.pad(bends.T @ bends, (0, sum(counts[-2:])))


def rate_horizon(policy: VariableAnnuity, time: Array) -> Array:
    """The term in years of the bond that sums up the curve."""
    left = policy.dates[-1] - time
    if policy.withdrawal_rider is not None:
        return jnp.clip(left / 2, 0.25, 15)
    return floored(left, 0.25) + ANNUITY_REACH * (converts(policy) is not None)


def moved(
    policy: VariableAnnuity, market: Market, now: Moment, state: State, moves: Any
) -> tuple[Moment, State]:
    """After a relative move in the index, a move in rates, and at a volatility."""
    move, rate_move, volatility = moves
    shares = zip(now.factors, slow_factor(market), strict=True)
    factors = tuple(factor + share * rate_move for factor, share in shares)
    account = state.account * (1 + _fund_return(policy, market, now, move, rate_move))
    now = now._replace(factors=factors, marked_volatility=volatility)
    return now, state._replace(account=account)


def features(
    policy: VariableAnnuity, market: Market, world: World, now: Moment, state: State
) -> Features:
    left, horizon = policy.dates[-1] - now.time, rate_horizon(policy, now.time)
    account, volatility, equity = junction(state.account), now.marked_volatility, market.equity
    one, least = jnp.ones_like(account), 1e-6 * policy.premium + 1e-12

    def bonds(years: Array) -> Array:
        return world.bonds(now, now.time + years)

    def variance(years: Array, reach: float = 0.0) -> Array:
        """Of the log account, in units of a bond that lasts for `reach` years more."""
        own = expected_variance(equity, volatility, years) * _equity_share(policy, now) ** 2 + 1e-6
        if (rates := market.rates) is None:
            return own
        return own + rates.variance(years + reach) - rates.variance(0 * years + reach)

    def by_moneyness(guarantee: Array, factors: list[Array]) -> tuple[Array, list[Array]]:
        whole = account + guarantee + least
        return splines((account - guarantee) / whole), [whole * x for x in factors]

    to_term, to_horizon = bonds(jnp.stack([left, horizon]))
    # Withdrawals fall due, and take the account out of risk, well before the term.
    bond, span = (to_term, left) if policy.withdrawal_rider is None else (to_horizon, 0.7 * horizon)
    age = policy.duration + now.time
    to_anniversary = jnp.minimum(whole_years(age) + 1 - age, left)
    riders = list(zip(policy.riders, state.riders, strict=True))
    bases = [rider.value(own) * one for rider, own in riders]
    guarantees, options = [], []
    for rider, base in zip(policy.riders, bases, strict=True):
        strike, reach = base * bond, 0.0
        if rider is converts(policy):
            annuity = annuity_price(policy, rider, policy.dates[-1], lambda x: bonds(left + x))
            strike, reach = annuity * (one if isinstance(rider, Shortfall) else base), ANNUITY_REACH
            if not isinstance(rider, Shortfall):
                spread = 0.004 * left + 1e-6
                options += [account * black(annuity / to_term, jnp.ones(()), spread, 1)]
        if is_main(rider, policy.riders):
            options += _put_shapes(account, strike, variance(span, reach))
        if rider.base.step_ups_per_year:
            options += _put_shapes(account, base, variance(to_anniversary))
        guarantees += [base if rider.base.step_ups_per_year else strike]
    size = account + bond * sum(bases) / max(len(bases), 1) + least

    forward_bond = market.curve.discount(now.time + horizon) / market.curve.discount(now.time)
    rate = (1 - to_horizon / forward_bond) / duration(market, horizon) / 0.03
    # Unlike the volatility now, that of the months ahead is smooth in a variance near zero.
    ahead = jnp.sqrt(2 * expected_variance(equity, volatility, jnp.asarray(0.5)) + 1e-6)
    vol = ((volatility if equity.has_signed_volatility else ahead) - 0.2) / 0.15
    first = [junction(state.in_force * x) for x in (one, vol, rate)]
    second = [*first, first[1] * vol, first[1] * rate, first[2] * rate]

    blocks = [by_moneyness(guarantee, first) for guarantee in guarantees]
    if len(bases) > 1:
        blocks += [by_moneyness(functools.reduce(jnp.maximum, bases), first[:1])]
    amounts = [x * one for x in (*guarantees, *_other_amounts(policy, riders))]
    amounts += [account, *(amount * account / size for amount in amounts)]
    blocks += [(jnp.stack(amounts), second), (jnp.stack(options or [account]), first)]
    return Features(blocks, size * state.in_force)


def _put_shapes(account: Array, strike: Array, variance: Array) -> list[Array]:
    """A put's price, and the bumps near its strike that skew and fat tails add to it."""
    deviation = jnp.sqrt(variance)
    distance = junction(jnp.log((account + 1e-9) / (strike + 1e-9)) / deviation)
    bump = junction(strike * deviation * jnp.exp(-(distance**2)))
    return [
        junction(black(account, strike, variance, -1)),
        *(bump * distance**k for k in range(_BUMPS)),
    ]


def _equity_share(policy: VariableAnnuity, now: Moment) -> Any:
    if policy.mixed_fund is None:
        return 1.0
    zero = jnp.zeros(())
    return policy.mixed_fund.share(Period(policy.duration + now.time, zero, zero))


def _fund_return(
    policy: VariableAnnuity, market: Market, now: Moment, move: Array, rate_move: Array
) -> Array:
    if policy.mixed_fund is None:
        return move
    share = _equity_share(policy, now)
    return share * move - (1 - share) * duration(market, policy.mixed_fund.bond_term) * rate_move


def _other_amounts(policy: VariableAnnuity, riders: list[Any]) -> list[Array]:
    """Amounts of money, besides the account and the bases, that the value depends on."""
    amounts: list[Array] = []
    for _, own in riders:
        leaves = jax.tree.leaves(own.base if isinstance(own, Income) else own)
        amounts += leaves if len(leaves) > 1 else []
    has_schedule = getattr(policy.withdrawal_rider, "schedule", None) is not None
    return amounts + [policy.premium] * (policy.recurring_premium is not None or has_schedule)


def annuity_price(policy: VariableAnnuity, rider: Any, term: Any, bonds: Any) -> Array:
    """Roughly today's price of the rider's annuity, from a few groups of its payments."""
    if isinstance(rider, Shortfall):
        payments = rider.payments
    else:
        certain = getattr(rider, "certain_years", 0)
        payments = rider.rate * expected_payments(policy.life, term, certain)
    years = np.arange(len(payments))
    member = np.minimum(years // 4, _PAYMENT_GROUPS - 1) == np.arange(_PAYMENT_GROUPS)[:, None]
    totals = member @ payments
    return totals @ bonds(member @ (payments * years) / floored(totals, 1e-12))


def splines(x: Array) -> Array:
    """Cubic B-splines on [−1, 1], with the closest knots near 0."""
    stretched = junction(x * jnp.sqrt((1 + _STRETCH) / (1 + _STRETCH * x**2)))
    gap = (1 + stretched) / 2 * _CELLS - np.arange(-1, _CELLS + 2, dtype=x.dtype)[:, None]
    far = jnp.where(gap < 0, -gap, gap)
    return (floored(2 - far, 0) ** 3 - 4 * floored(1 - far, 0) ** 3) / 6
