"""A row's fit: its pathwise value and Greeks from every month, regressed on its state then.

One sweep back through the policy gives all months' derivatives. Each month's fit is also traded as
a hedge in the month before, and the derivatives are those of the hedged cash flows. That leaves
their means as they are and takes out most of their noise (Potters, Bouchaud and Sestovic, 2001).
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vajax.contracts.annuities.flows import State
from vajax.contracts.annuities.many import Calendar, Group
from vajax.contracts.funds.allocation import Allocation
from vajax.hedging.books.basis import Setting, basis, horizons, roughness, size_of
from vajax.hedging.books.samples import Outlook, Sample
from vajax.hedging.books.ticks import Marks, Tick, Walker, ticks_of
from vajax.hedging.buckets import Buckets
from vajax.hedging.exposure import Exposure
from vajax.kernels.compiling import jit, tuned
from vajax.kernels.sharing import with_shared_work
from vajax.models.market import Market
from vajax.numerics.arrays import at, put, row
from vajax.numerics.elementary import TINY, floored, single

#: For each path: the pull of the splines toward a line, and of a fit toward the next month's.
_SMOOTHING, _STEADYING = 3e-5, 3e-4
#: The pull of the traded fit toward zero, so that its noise cannot feed on itself.
_CAUTION = 3e-3
#: The first columns of a fit. Delta is in the log account, and vega in the outlook's level. Each
#: bucket's rho follows, and then any `mix` of `_Labels`.
_VALUE, _DELTA, _VEGA = 0, 1, 2


class Product(eqx.Module):
    """What the rows of a group share, and the hedger's model."""

    group: Group
    market: Market
    buckets: Buckets
    #: No row has more ticks.
    room: int = eqx.field(static=True)


class _Functions(NamedTuple):
    """The basis, and its slopes in the log account, in units of the money at `stake`."""

    stake: Array
    values: Array
    slopes: Array


class _Row(NamedTuple):
    """A policy along an outlook."""

    walker: Walker
    outlook: Outlook
    months: Array
    ticks: Tick
    length: Array
    horizons: Any
    betas: Array

    @classmethod
    def of(cls, product: Product, cells: list[Array], outlook: Outlook) -> "_Row":
        policy, market = product.group.member(cells), product.market
        calendar = Calendar.of(policy, product.group.years, len(outlook.rate) - 1)
        ticks, count = ticks_of(calendar, product.room)
        ahead = jax.vmap(lambda month: horizons(policy, market, month / 12))(ticks.start)
        betas = jnp.ones(1) if market.indices is None else jnp.append(1, market.indices.betas)
        walker = Walker(policy, outlook.world, product.buckets)
        return cls(walker, outlook, calendar.months, ticks, count, ahead, betas)

    @property
    def rhos(self) -> slice:
        return slice(_VEGA + 1, _VEGA + 1 + len(self.walker.buckets.starts))

    @property
    def drifting(self) -> int:
        """The number of indices, if the account's mix of them drifts with their returns."""
        return len(self.betas) * (
            isinstance(self.walker.policy.fund, Allocation) and len(self.betas) > 1
        )

    def basis(self, number: Array, beta: Array) -> Callable[[State, Array, Array], Array]:
        month = row(self.ticks.start, number)
        setting = Setting(
            month / 12, at(self.horizons, number), row(self.outlook.rate, month), beta
        )
        return lambda *given: basis(self.walker.policy, setting, *given)

    def functions(self, number: Array, beta: Array, state: State, growth: Array) -> "_Functions":
        level = row(self.outlook.level, row(self.ticks.start, number))

        def made(growth: Array) -> tuple[Array, Array]:
            return self.basis(number, beta)(state, growth, level), self.stake(state, growth)

        along = with_shared_work(lambda x: jax.jvp(made, (x,), (x,)))
        (values, stake), (slopes, by_stake) = along(growth)
        return _Functions(stake, values, slopes + single(by_stake / floored(stake, TINY)) * values)

    def stake(self, state: State, growth: Array) -> Array:
        return state.in_force * size_of(self.walker.policy, state, growth)

    def later(self, tick: Tick, state: State, growth: Array) -> tuple[State, Array]:
        """The state after a tick, and the present value of its flows."""
        walker = self.walker

        def due(state: State, growth: Array) -> tuple[State, Array]:
            return walker.advance(tick, state, growth, walker.no_bumps)[0]

        return lax.cond(
            tick.ends_period, with_shared_work(due), lambda x, y: (x, 0 * y), state, growth
        )

    def exposure(self, month: Array, figures: Array, gamma: Array, marks: Marks) -> Exposure:
        """From figures [columns, paths] in the account, to those in each index and bucket."""
        delta = figures[_DELTA]
        return Exposure(
            figures[_VALUE],
            delta * marks.by_index + (figures[self.rhos.stop :] if self.drifting else 0),
            gamma * (self.betas @ marks.by_index) ** 2,
            figures[self.rhos] + delta * marks.by_bucket,
            figures[_VEGA] * row(self.outlook.per_volatility, month),
        )


class _Recorded(NamedTuple):
    """What the way back needs of a tick."""

    state: State
    before: Array
    after: Array
    beta: Array
    #: Its exposure to each `drifting` index.
    shares: Array
    #: The fund's return, less its mean.
    surprise: Array


class _Labels(NamedTuple):
    """The hedged flows after a date and their derivatives, on each path and in today's money."""

    by_state: State
    value: Array
    delta: Array
    vega: Array
    rho: Array
    #: The part of `value` that was paid when the period opened, and so no longer feels rates.
    settled: Array
    #: What each index adds to delta by changing the account's mix for good; and that mix.
    mix: Array
    shares: Array


@tuned
def fit(
    product: Product, cells: list[Array], sample: Sample, given: Array, month: Any
) -> tuple[Array, Exposure]:
    """A row's coefficients [ticks, functions, columns].

    With a `month` that is not negative it hedges with the `given` ones instead, and also gives
    each path's own figures from that month.
    """
    own = _Row.of(product, cells, sample.outlook)
    walker, moments = own.walker, sample.outlook.world.moments

    def recorded(number: Array, carry: Any) -> tuple[_Recorded, Marks, Any]:
        tick = at(own.ticks, number)
        marks, memory = walker.marks(tick, carry[1])
        scatter = jnp.where(tick.is_first_period, sample.scatter, 1)
        before, after = marks.before * scatter, marks.after * scatter
        deflated = [
            at(moments, x).levels * row(moments.discount, x) for x in (tick.start, tick.end)
        ]
        dividends = jnp.exp(walker.market.dividend_yield * (tick.end - tick.start) / 12)
        returns = (deflated[1] / deflated[0]).at[0].multiply(dividends) - 1
        surprise = (marks.by_index * returns).sum(axis=0)
        surprise += marks.by_bucket.sum(axis=0) * row(sample.shocks.rate, tick.start)
        record = _Recorded(
            carry[0],
            before,
            after,
            own.betas @ marks.by_index,
            marks.by_index[: own.drifting],
            surprise,
        )
        return record, marks, (own.later(tick, carry[0], after)[0], memory)

    def forward(number: Array, loop: Any) -> Any:
        record, marks, carry = recorded(number, loop[0])
        is_asked = row(own.ticks.start, number) == month
        return carry, put(loop[1], record, number), _where(is_asked, marks, loop[2])

    first = walker.start()
    record, marks, _ = jax.eval_shape(recorded, 0, first)
    history = jax.tree.map(lambda x: jnp.zeros((product.room, *x.shape), x.dtype), record)
    loop: Any = first, history, jax.tree.map(jnp.zeros_like, marks)
    (state, _), history, marks = lax.fori_loop(0, own.length, forward, loop)

    value, back = jax.vjp(lambda *x: walker.at_term(own.months, *x), state, walker.no_bumps)
    by_state, rho = back(jnp.ones_like(value))
    shares = row(history.shares, own.length - 1)
    labels = _Labels(by_state, value, 0 * value, 0 * value, rho, 0 * value, 0 * shares, shares)

    def backward(done: Array, loop: Any) -> Any:
        (labels, (later, hedge), fits, asked), number = loop, own.length - 1 - done
        tick, record = at(own.ticks, number), at(history, number)
        labels = _before_events(walker, tick, record, labels)
        hedge = jnp.where(month < 0, hedge, row(given, number))
        functions = own.functions(number, record.beta, record.state, record.before)
        labels = _before_month(own, sample, number, record, functions, hedge, labels)
        figures = jnp.vstack([labels.value, labels.delta, labels.vega, labels.rho, labels.mix])
        figures /= row(moments.discount, tick.start)
        fitted = _regressed(functions, figures, later)
        asked = jnp.where((tick.start == month) & (tick.end > month), figures, asked)
        return labels, fitted, put(fits, fitted[0], number), asked

    loop = labels, (0 * given[0],) * 2, 0 * given, jnp.zeros((given.shape[-1], len(value)))
    *_, fits, asked = lax.fori_loop(0, own.length, backward, loop)
    return fits, own.exposure(jnp.maximum(month, 0), asked, 0 * value, marks)


def _before_events(walker: Walker, tick: Tick, record: _Recorded, labels: _Labels) -> _Labels:
    def due(record: _Recorded, labels: _Labels) -> _Labels:
        given: Any = record.state, record.after, walker.no_bumps
        step: Any = functools.partial(walker.advance, tick)
        (_, paid), back, settled = jax.vjp(step, *given, has_aux=True)
        by_state, by_growth, rho = back((labels.by_state, jnp.ones_like(paid)))
        value, delta = labels.value + paid, by_growth * record.after
        return _Labels(by_state, value, delta, labels.vega, labels.rho + rho, settled, *labels[-2:])

    return lax.cond(tick.ends_period, with_shared_work(due), lambda _, x: x, record, labels)


def _before_month(
    own: _Row,
    sample: Sample,
    number: Array,
    record: _Recorded,
    functions: _Functions,
    hedge: Array,
    labels: _Labels,
) -> _Labels:
    """Less the gains of the `hedge`."""
    tick, buckets, stake = at(own.ticks, number), own.walker.buckets, functions.stake
    moves, level = tick.end > tick.start, row(own.outlook.level, tick.start)
    shocks = jax.tree.map(lambda x: row(x, tick.start) * moves, sample.shocks)
    by_return, by_next, by_shock, by_score = shocks.slopes
    deflator = row(own.outlook.world.moments.discount, tick.start)
    columns = single(jnp.vstack([hedge[:, : _VEGA + 1].T, hedge[:, own.rhos].sum(axis=1)]))
    traded = single(jnp.stack([record.surprise * moves, shocks.level, shocks.rate]))
    value, *held = deflator * (columns @ functions.values)
    per_stake = sum(map(jnp.multiply, held, traded))

    def made(state: State, growth: Array) -> tuple[Array, Array]:
        return own.basis(number, record.beta)(state, growth, level), own.stake(state, growth)

    by_functions = columns[_DELTA:].T @ (traded * single(deflator * stake))
    by_state, by_growth = with_shared_work(lambda x, y: jax.vjp(made, *x)[1](y))(
        (record.state, record.before), (by_functions, per_stake)
    )
    # The slope of delta in the level is that of vega in the account, which the paths always show.
    by_level = deflator * stake * (columns[_VEGA] @ functions.slopes) * traded[0]

    hedged, delta = labels.value - stake * per_stake, labels.delta - by_growth * record.before
    exposed = labels.delta / floored(1 + record.surprise, 0.01) - stake * held[0]
    vega = jnp.where(moves, labels.vega * by_next, labels.vega) - by_level
    # A path alone misses the changing chance that the variance sticks at zero.
    vega += (hedged - stake * value) * by_score
    mix = labels.mix + labels.delta * (labels.shares - record.shares)
    vega += (exposed * record.beta + own.betas[: own.drifting] @ mix) * by_return - stake * held[
        1
    ] * by_shock
    # A forward rate grows the fund, and discounts all later flows.
    start, end = tick.start / 12, tick.end / 12
    rho = labels.rho * jnp.exp(-buckets.reversion * (end - start))
    rho += buckets.durations(start, end)[:, None] * (delta - hedged + labels.settled)
    by_state = jax.tree.map(_less, labels.by_state, by_state)
    return _Labels(by_state, hedged, delta, vega, rho, labels.settled, mix, record.shares)


def _less(slope: Array, other: Array) -> Array:
    return slope if slope.dtype == jax.dtypes.float0 else slope - other


def _regressed(functions: _Functions, figures: Array, later: Array) -> tuple[Array, Array]:
    """The fit, and a more cautious one to trade.

    Each column is fitted alone, but the value's with delta as its slope (Huge and Savine, 2020).
    """
    (count, paths), is_live = functions.values.shape, functions.stake > TINY**0.5
    targets = figures / jnp.where(is_live, functions.stake, 1) * is_live
    penalty = _SMOOTHING * roughness(count) + _STEADYING * np.eye(count)

    def sums(rows: Array, targets: Array) -> tuple[Array, Array]:
        rows = rows.astype(figures.dtype) * is_live
        return rows @ rows.T / paths, rows @ targets.T / paths

    products, moments = sums(functions.values, targets)
    alone = jnp.linalg.solve(products + penalty, moments + _STEADYING * later)
    # Values and slopes count inversely to what their own fits leave unexplained.
    left = (targets**2).mean(axis=1) - ((2 * moments - products @ alone) * alone).sum(axis=0)
    weight = jnp.clip(2 * left[_VALUE] / floored(left[_DELTA], 1e-12), 1e-4, 1)
    slope_products, slope_moments = sums(functions.slopes, targets[_DELTA])
    wanted = moments[:, _VALUE] + weight * slope_moments + _STEADYING * later[:, _VALUE]
    together = jnp.linalg.solve(products + weight * slope_products + penalty, wanted)
    hedge = jnp.linalg.solve(products + _CAUTION * (np.eye(count) + roughness(count)), moments)
    return alone.at[:, _VALUE].set(together), hedge


def _where(condition: Array, chosen: Any, otherwise: Any) -> Any:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), chosen, otherwise)


@jit
def no_fit(product: Product, cells: list[Array], outlook: Outlook) -> Array:
    own = _Row.of(product, cells, outlook)
    ones = jnp.ones_like(outlook.rate[0])
    count = len(own.basis(jnp.asarray(0), ones)(own.walker.start()[0], ones, ones))
    return jnp.zeros((product.room, count, own.rhos.stop + own.drifting))


@tuned
def totals(
    product: Product,
    cells: list[Array],
    counts: Array,
    fits: Array,
    outlook: Outlook,
    used: Array,
    last: Array,
) -> tuple[Exposure, Array]:
    """The exposure, and claims less income, of the first `used` rows [months, ..., paths].

    Months after the `last` are left out.
    """
    moments = outlook.world.moments

    def added(sums: Any, more: Any, month: Array, count: Array) -> Any:
        return put(sums, jax.tree.map(lambda x, y: row(x, month) + count * y, sums, more), month)

    def one_row(place: Array, sums: tuple[Exposure, Array]) -> tuple[Exposure, Array]:
        own, count = _Row.of(product, at(cells, place), outlook), row(counts, place)
        walker, coefficients = own.walker, single(row(fits, place))

        def one_tick(number: Array, loop: Any) -> Any:
            (state, memory), exposures, flows = loop
            tick = at(own.ticks, number)
            marks, memory = walker.marks(tick, memory)
            beta, fitted = own.betas @ marks.by_index, row(coefficients, number)
            stake, values, slopes = own.functions(number, beta, state, marks.before)
            figures, (delta, by_delta) = fitted.T @ values, fitted[:, : _DELTA + 1].T @ slopes
            gamma, figures = stake * (by_delta - figures[_DELTA]), figures.at[_DELTA].set(delta)
            exposure = own.exposure(tick.start, stake * figures, gamma, marks)
            exposures = added(exposures, exposure, tick.start, count * (tick.end > tick.start))
            state, paid = own.later(tick, state, marks.after)
            return (state, memory), exposures, added(flows, paid, tick.end, count)

        wanted = jnp.minimum(own.length, (own.ticks.start <= last).sum())
        (state, _), exposures, flows = lax.fori_loop(0, wanted, one_tick, (walker.start(), *sums))
        paid = walker.at_term(own.months, state, walker.no_bumps)
        return exposures, added(flows, paid, own.months[-1], count * (wanted == own.length))

    zeros = jnp.zeros_like(moments.index)
    by_bucket = jnp.zeros((len(zeros), len(product.buckets.starts), zeros.shape[1]))
    nothing = Exposure(zeros, 0 * moments.levels, zeros, by_bucket, zeros), zeros
    exposures, flows = lax.fori_loop(0, used, one_row, nothing)
    return exposures, flows / moments.discount
