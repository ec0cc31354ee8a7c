"""Strategies, and the self-financing account that follows one."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vajax.checks.errors import InputError
from vajax.checks.fields import Checked, Quantity, quantity
from vajax.checks.ranges import Range
from vajax.hedging.exposure import Exposure
from vajax.hedging.instruments import Costs, InstrumentPrices, quotes
from vajax.hedging.puts import Puts
from vajax.hedging.world import Moment, World
from vajax.kernels.compiling import jit
from vajax.models.equity.base import Equity
from vajax.models.market import Market

PARTS = ("delta", "gamma", "rho", "vega", "time", "costs", "residual")
_RATIO = Range(-5, 5, "a multiple of the exposure", decimal=True)
# An option that has lost nearly all of its vega is not bought in ever larger amounts.
_LEAST_VEGA_SHARE = 0.1


class Strategy(Checked):
    """The multiples of each exposure that are hedged.

    Options are bought for `vega`, then bonds or swaps for the `rho` that is left, then each index
    for the `delta` that is left. `tilt` adds that multiple of the index position which best offsets
    whatever rho and vega remain, through their correlation with the index. A holding is traded only
    as far as the edge of a `band`, a share of its target: one number, or one for each of the three.
    """

    delta: Quantity = quantity(_RATIO, default=0.0)
    rho: Quantity = quantity(_RATIO, default=0.0)
    vega: Quantity = quantity(_RATIO, default=0.0)
    tilt: Quantity = quantity(_RATIO, default=0.0)
    band: Quantity = quantity(
        Range(0, 1, "a share of the target", decimal=True), ndim=(0, 1), default=0.0
    )

    def check_structure(self) -> None:
        if self.band.shape not in ((), (3,)):
            raise InputError(
                f"Strategy.band has {self.band.size} values: give one, or three for the index, "
                "rates and options."
            )


#: The arguments of each named strategy.
STRATEGIES: dict[str, dict[str, Any]] = {
    "none": {},
    "delta": {"delta": 1.0},
    "minimum-variance": {"delta": 1.0, "tilt": 1.0},
    "delta-rho": {"delta": 1.0, "rho": 1.0},
    "delta-rho-vega": {"delta": 1.0, "rho": 1.0, "vega": 1.0},
}


class Options(NamedTuple):
    #: The hedger's prices and the world's, if any are traded.
    puts: tuple[Puts, Puts] | None
    term: float
    #: Whether the option is replaced on each date.
    rolls: Any


class Tape(NamedTuple):
    """All that a strategy acts on, by date. Arrays are [dates, ..., paths] or [dates].

    Deltas have an axis of indices, and rhos one of buckets.
    """

    moments: Moment
    liability: Exposure
    #: Claims less income.
    flows: Array
    quotes: InstrumentPrices
    rebalances: Array
    rolls: Array
    #: The main index's dividends over the step that ends on the date, as a factor.
    dividends: Array

    @classmethod
    def of(
        cls,
        market: Market,
        world: World,
        liability: Exposure,
        flows: Any,
        payment_dates: np.ndarray,
        *,
        rebalances: Any = None,
        options: Options | None = None,
        models: Sequence[Equity] = (),
    ) -> "Tape":
        """By default it rebalances on every date, has no options, and keeps the market's model."""
        times = np.asarray(world.moments.time)
        always = np.ones(len(times), bool)
        puts, term, rolls = options or Options(None, 1.0, ~always)
        bought: Any = np.maximum.accumulate(np.where(rolls, np.arange(len(rolls)), 0))
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *(models or [market.equity]))
        quoted = quotes(market, stacked, world, payment_dates, puts, bought, np.asarray(term))
        dividends: Any = np.exp(float(world.curves.dividend_yield) * np.diff(times, prepend=0))
        rebalances = always if rebalances is None else rebalances
        return cls(world.moments, liability, flows, quoted, rebalances, rolls, dividends)


class Trades(NamedTuple):
    """In today's money: profit [steps, paths], and its sum over time by part [parts, paths].

    `holdings` [steps, instruments, paths] are units of the indices, the rate instruments and the
    option.
    """

    profit: Array
    parts: Array
    holdings: Array


@jit
def trade(strategy: Strategy, costs: Costs, tape: Tape) -> Trades:
    """Each trade is paid for from the cash account, so only price moves and costs make a profit."""
    rates = _by_instrument(jnp.stack([costs.index, costs.rates, costs.options]), tape)

    def step(carry: tuple[Array, Array], pair: tuple[Tape, Tape]) -> tuple[Any, Any]:
        (before, parts), (now, later) = carry, pair
        held = jnp.where(now.rebalances, _rebalanced(strategy, now, before), before)
        traded = jnp.abs(held - before) * _prices(now)
        rolled = jnp.abs(before[-1]) * now.quotes.last_option + jnp.abs(held[-1]) * _prices(now)[-1]
        traded = traded.at[-1].set(jnp.where(now.rolls, rolled, traded[-1]))
        spent = now.moments.discount * (rates * traded).sum(axis=0)
        profit, by_part = _profit(held, now, later)
        return (held, parts + by_part.at[-2].add(-spent)), (profit - spent, held)

    nothing: Any = tuple(jnp.zeros((len(x), tape.flows.shape[1])) for x in (rates, PARTS))
    pairs = tuple(jax.tree.map(lambda x, s=s: x[s], tape) for s in (slice(-1), slice(1, None)))
    (held, parts), (profit, holdings) = lax.scan(step, nothing, pairs)
    end = jax.tree.map(lambda x: x[-1], tape)
    sold = _prices(end).at[-1].set(end.quotes.last_option)
    closing = end.moments.discount * (rates * jnp.abs(held) * sold).sum(axis=0)
    return Trades(profit.at[-1].add(-closing), parts.at[-2].add(-closing), holdings)


def _by_instrument(by_kind: Array, tape: Tape) -> Array:
    counts = tape.liability.delta.shape[-2], tape.liability.rho.shape[-2], 1
    return by_kind[np.repeat(np.arange(3), counts), None]


def _prices(now: Tape) -> Array:
    return jnp.vstack([now.moments.levels, now.quotes.rates.value, now.quotes.option.value])


def _rebalanced(strategy: Strategy, now: Tape, before: Array) -> Array:
    owed, quotes, indices = now.liability, now.quotes, len(now.liability.delta)
    bands = _by_instrument(jnp.broadcast_to(strategy.band, 3), now)

    def toward(target: Array, rows: int | slice) -> Array:
        slack, gap = bands[rows] * jnp.abs(target), before[rows] - target
        return target + jnp.where(jnp.abs(gap) < slack, gap, jnp.sign(gap) * slack)

    option = quotes.option
    squares = jnp.maximum(option.vega**2, (_LEAST_VEGA_SHARE * quotes.fresh_vega) ** 2)
    options = toward(strategy.vega * owed.vega * option.vega / (squares + 1e-30), -1)
    delta, rho, vega = (
        getattr(owed, name) - options * getattr(option, name) for name in ("delta", "rho", "vega")
    )
    bonds = toward(strategy.rho * quotes.rates.matching(rho), slice(indices, -1))
    rho_left = rho.sum(axis=0) - (bonds * quotes.rates.rho).sum(axis=(0, 1))
    tilt = rho_left * quotes.rate_beta + vega * quotes.volatility_beta
    wanted = (strategy.delta * delta).at[0].add(strategy.tilt * tilt)
    return jnp.vstack([toward(wanted / now.moments.levels, slice(indices)), bonds, options])


def _profit(held: Array, now: Tape, later: Tape) -> tuple[Array, Array]:
    """Over one step, before costs, and by part."""
    growth, quotes = later.moments.discount / now.moments.discount, now.quotes
    proceeds = [
        later.moments.levels.at[0].multiply(later.dividends),
        later.quotes.rates.value + later.quotes.rates.payment,
        later.quotes.last_option,
    ]
    gains = growth * jnp.vstack(proceeds) - _prices(now)
    owed = growth * (later.liability.value + later.flows) - now.liability.value
    profit = (held * gains).sum(axis=0) - owed

    net = Exposure(*(held[-1] * x - y for x, y in zip(quotes.option, now.liability, strict=True)))
    indices, move = len(net.delta), gains[0] / now.moments.index
    # What each instrument makes, once it stands for the exposure that is left unhedged.
    stand_ins = jnp.vstack([net.delta / now.moments.levels, quotes.rates.matching(net.rho)])
    left = (held[:-1] + stand_ins) * gains[:-1]
    parts = [
        left[:indices].sum(axis=0),
        net.gamma * move**2 / 2,
        left[indices:].sum(axis=0),
        net.vega * later.quotes.volatility_move,
        -net.gamma * quotes.variance / 2,
        jnp.zeros_like(profit),
    ]
    by_part = jnp.stack([*parts, profit - sum(parts)])
    return now.moments.discount * profit, now.moments.discount * by_part
