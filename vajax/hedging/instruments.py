"""What a hedge may hold, what it costs to trade, and how each instrument moves."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vajax.checks.arguments import as_count, as_static_float, require_choice, require_count
from vajax.checks.errors import InputError
from vajax.checks.fields import Checked, Quantity, quantity
from vajax.checks.ranges import POSITIVE_YEARS, Range
from vajax.checks.rules import require_static
from vajax.contracts.period import date_tolerance
from vajax.hedging.buckets import Buckets
from vajax.hedging.exposure import Exposure, exposure_of, lifted
from vajax.hedging.puts import Puts
from vajax.hedging.world import Moment, World, duration, expected_variance, slow_factor
from vajax.kernels.compiling import jit
from vajax.models.equity.base import Equity
from vajax.models.market import Market
from vajax.numerics.elementary import floored

_COST = Range(0, 0.2, "a share of the value traded", decimal=True)
_MOST_BUCKETS = 12


class Costs(Checked):
    """What is lost on each purchase or sale, as a share of the value traded.

    For a swap that value is its fixed leg with the notional, which is close to the notional.
    """

    index: Quantity = quantity(_COST, default=0.0)
    rates: Quantity = quantity(_COST, default=0.0)
    options: Quantity = quantity(_COST, default=0.0)


def _as_terms(given: Any) -> Any:
    if isinstance(given, list | tuple) or np.ndim(given) == 1:
        return tuple(map(as_static_float, given))
    return as_static_float(given)


class Instruments(Checked):
    """The hedge's instruments, besides cash and each index.

    `rates` is "bond", a zero-coupon bond, or "swap", which receives today's par rate yearly against
    cash. It ends in `rates_term` years: by default with the policy, or ten years later if the
    policy converts to an annuity. Several terms give an instrument each, and hedge rho in the
    buckets between them; a book has those of 5, 10 and 20 years too, by default. The option is a
    put of `option_term` years, struck at the forward and replaced about `rolls_per_year` times a
    year.
    """

    rates: str = eqx.field(static=True, default="bond")
    rates_term: float | tuple[float, ...] | None = eqx.field(
        static=True, converter=_as_terms, default=None
    )
    option_term: float = eqx.field(static=True, converter=as_static_float, default=2.0)
    rolls_per_year: int = eqx.field(static=True, converter=as_count, default=4)

    def check_structure(self) -> None:
        require_choice("Instruments.rates", self.rates, ("bond", "swap"))
        terms = self.terms(1.0)
        require_count("the number of Instruments.rates_term", len(terms), 1, _MOST_BUCKETS)
        for term in terms:
            require_static("Instruments.rates_term", term, POSITIVE_YEARS)
        if np.any(np.diff(terms) <= 0):
            raise InputError(f"Instruments.rates_term = {terms} is not valid: give rising terms.")
        require_static("Instruments.option_term", self.option_term, POSITIVE_YEARS)
        require_count("Instruments.rolls_per_year", self.rolls_per_year, 1, 365)

    def terms(self, *default: float) -> tuple[float, ...]:
        given = default if self.rates_term is None else self.rates_term
        return given if isinstance(given, tuple) else (given,)

    def payment_dates(self, horizon: float, *default: float) -> np.ndarray:
        """[instruments, payments]. A shorter swap's first ones are today, and pay nothing."""
        ends = np.array(self.terms(*default))
        if ends[-1] < horizon - 1e-9:
            raise InputError(
                f"Instruments.rates_term = {ends[-1]:g} ends before the hedge does: give at least "
                f"{horizon:g}."
            )
        count = np.ceil(ends[-1] - 1e-6) if self.rates == "swap" else 1
        return np.maximum(ends[:, None] - np.arange(count)[::-1], 0)


class RatePrices(NamedTuple):
    """Arrays [dates, instruments, paths]. `rho` has an axis of buckets before the instruments."""

    value: Array
    #: What each pays on the date.
    payment: Array
    rho: Array

    def matching(self, rho: Array) -> Array:
        """On one date, the units that have this rho in each bucket."""
        units: list[Array] = []
        # None has rho beyond its own bucket, so the longest is settled first.
        for bucket in reversed(range(len(rho))):
            own, *longer = self.rho[bucket, bucket:]
            left = rho[bucket] - sum(map(jnp.multiply, longer, units))
            units.insert(0, jnp.where(own < 0, left / jnp.where(own < 0, own, 1), 0))
        return jnp.stack(units)


class InstrumentPrices(NamedTuple):
    """Arrays [dates, ..., paths]: the world's prices, with the hedger's sensitivities."""

    rates: RatePrices
    option: Exposure
    #: The price of the option that was held until the date, and the vega of one at the money.
    last_option: Array
    fresh_vega: Array
    #: The moves in rates and in volatility that go with a unit relative move in the index.
    rate_beta: Array
    volatility_beta: Array
    #: The variance of the index's return over the next step.
    variance: Array
    #: The move in volatility since the date before, as vega measures it.
    volatility_move: Array


@jit
def quotes(
    market: Market,
    models: Equity,
    world: World,
    payment_dates: Any,
    puts: tuple[Puts, Puts] | None,
    bought: Array,
    option_term: Any,
) -> InstrumentPrices:
    """`puts` are the hedger's and the world's. `bought` is the date of each date's option."""
    moments, dividend_yield = world.moments, world.curves.dividend_yield
    payments = jax.vmap(lambda dates: _payments(world, dates))(payment_dates)
    buckets = Buckets.of(market, payment_dates[:, -1])
    expiries = moments.time[bought] + option_term

    def forward(now: Moment) -> Array:
        bond = world.bonds(now, (now.time + option_term)[None])[0]
        return now.index * jnp.exp(-dividend_yield * option_term) / bond

    def on_date(inputs: Any) -> InstrumentPrices:
        now, length, move, strikes, expiry = inputs
        left, zero = payment_dates - now.time, jnp.zeros_like(now.index)
        bonds = jax.vmap(lambda dates: world.bonds(now, dates))(payment_dates)
        present = jnp.where(left > 10 * date_tolerance(), payments, 0)[..., None] * bonds
        rho = -jnp.einsum("bik,ikp->bip", buckets.durations(now.time, payment_dates), present)
        paid = jnp.where(jnp.abs(left) <= 10 * date_tolerance(), payments, 0).sum(axis=1)
        rates = RatePrices(present.sum(axis=1), paid[:, None], rho)
        option, last_option, fresh_vega = Exposure(*[zero] * 5), zero, zero
        if puts is not None:
            option, last_option, fresh_vega = _options(market, world, puts, now, strikes, expiry)
        spans = buckets.durations(now.time, expiry[:1])
        is_main = (np.arange(len(now.levels)) == 0)[:, None]
        option = option._replace(
            delta=option.delta * is_main, rho=option.rho * spans / floored(spans.sum(), 1e-12)
        )
        equity = jax.tree.map(lambda leaf: leaf[now.fit], models)
        betas = _betas(market, equity, now, length)
        return InstrumentPrices(rates, option, last_option, fresh_vega, *betas, move)

    strikes, earlier = (
        lax.map(forward, moments)[bought],
        jnp.maximum(jnp.arange(len(bought)) - 1, 0),
    )
    lengths = jnp.diff(moments.time, append=moments.time[-1] + 1 / 12)
    after, before = moments.marked_volatility, moments.marked_volatility[earlier]
    # Prices are nearer linear in a variance than in its root.
    moves = (after**2 - before**2) / (2 * lifted(before))
    moves = after - before if market.equity.has_signed_volatility else moves
    pairs = (jnp.stack([x, x[earlier]], axis=1) for x in (strikes, expiries))
    return lax.map(on_date, (moments, lengths, moves, *pairs))


def _payments(world: World, dates: Array) -> Array:
    """1 at the end, and with several dates the coupons that make it worth 1 today."""
    if len(dates) == 1:
        return jnp.ones(1)
    bonds = world.bonds(jax.tree.map(lambda x: x[0], world.moments), dates)[:, 0]
    accruals = jnp.diff(dates, prepend=0)
    return (accruals * (1 - bonds[-1]) / (accruals @ bonds)).at[-1].add(1)


def _options(
    market: Market,
    world: World,
    puts: tuple[Puts, Puts],
    now: Moment,
    strikes: Array,
    expiry: Array,
) -> tuple[Exposure, Array, Array]:
    left, bonds = floored(expiry - now.time, 0), world.bonds(now, expiry)
    prepaid = now.index * jnp.exp(-world.curves.dividend_yield * left)[:, None]
    prices = bonds * puts[1](now.fit, now.volatility, prepaid / bonds, strikes, left)
    left, bond, prepaid = left[:1], bonds[:1], prepaid[:1]
    strikes = jnp.vstack([strikes[:1], prepaid / bond])

    def value(move: Array, rate_move: Array, volatility: Array) -> Array:
        moved = bond * jnp.exp(-duration(market, left) * rate_move)
        forward = prepaid * (1 + move) / moved
        return moved * puts[0](now.fit, volatility, forward, strikes, left)

    both = exposure_of(value, now.marked_volatility)
    return Exposure(prices[0], *(x[0] for x in both[1:])), prices[1], both.vega[1]


def _betas(
    market: Market, equity: Equity, now: Moment, length: Array
) -> tuple[Array, Array, Array]:
    volatility, rho = now.marked_volatility, equity.vol_correlation()
    variance = expected_variance(equity, volatility, length)
    per_variance = volatility * length / floored(variance, 1e-12)
    with_rate: Any = 0.0
    if (coupling := market.coupling()) is not None:
        with_rate = (coupling.equity_rate * coupling.rates.factors().sigma) @ slow_factor(market)
    with_volatility = 0.0 if rho is None else rho * equity.vol_of_vol()
    return with_rate * per_variance, with_volatility * per_variance, variance
