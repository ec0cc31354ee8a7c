"""A row's pathwise value and Greeks, carried back a month at a time.

Each month's fit is also traded as a hedge in the month before, and the derivatives are those of the
hedged cash flows. That leaves their means as they are, and takes out most of their noise (Potters,
Bouchaud and Sestovic, 2001).
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from vajax.contracts.annuities.flows import State
from vajax.hedging.books.rows import DELTA, VEGA, Functions, Row
from vajax.hedging.books.samples import Sample
from vajax.hedging.books.ticks import Tick, Walker
from vajax.kernels.sharing import with_shared_work
from vajax.numerics.arrays import at, row
from vajax.numerics.elementary import floored, single


class Recorded(NamedTuple):
    """What the way back needs of a tick."""

    state: State
    before: Array
    after: Array
    beta: Array
    #: Its exposure to each `drifting` index.
    shares: Array
    #: The fund's return, less its mean.
    surprise: Array


class Labels(NamedTuple):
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


def before_events(walker: Walker, tick: Tick, record: Recorded, labels: Labels) -> Labels:
    def due(record: Recorded, labels: Labels) -> Labels:
        given: Any = record.state, record.after, walker.no_bumps
        step: Any = functools.partial(walker.advance, tick)
        (_, paid), back, settled = jax.vjp(step, *given, has_aux=True)
        by_state, by_growth, rho = back((labels.by_state, jnp.ones_like(paid)))
        value, delta = labels.value + paid, by_growth * record.after
        return Labels(by_state, value, delta, labels.vega, labels.rho + rho, settled, *labels[-2:])

    return lax.cond(tick.ends_period, with_shared_work(due), lambda _, x: x, record, labels)


def before_month(
    own: Row,
    sample: Sample,
    number: Array,
    record: Recorded,
    functions: Functions,
    hedge: Array,
    labels: Labels,
) -> Labels:
    """Less the gains of the `hedge`."""
    tick, buckets, stake = at(own.ticks, number), own.walker.buckets, functions.stake
    moves, level = tick.end > tick.start, row(own.outlook.level, tick.start)
    shocks = jax.tree.map(lambda x: row(x, tick.start) * moves, sample.shocks)
    by_return, by_next, by_shock, by_score = shocks.slopes
    deflator = row(own.outlook.world.moments.discount, tick.start)
    columns = single(jnp.vstack([hedge[:, : VEGA + 1].T, hedge[:, own.rhos].sum(axis=1)]))
    traded = single(jnp.stack([record.surprise * moves, shocks.level, shocks.rate]))
    value, *held = deflator * (columns @ functions.values)
    per_stake = sum(map(jnp.multiply, held, traded))

    def made(state: State, growth: Array) -> tuple[Array, Array]:
        return own.basis(number, record.beta)(state, growth, level), own.stake(state, growth)

    by_functions = columns[DELTA:].T @ (traded * single(deflator * stake))
    by_state, by_growth = with_shared_work(lambda x, y: jax.vjp(made, *x)[1](y))(
        (record.state, record.before), (by_functions, per_stake)
    )
    # The slope of delta in the level is that of vega in the account, which the paths always show.
    by_level = deflator * stake * (columns[VEGA] @ functions.slopes) * traded[0]

    hedged, delta = labels.value - stake * per_stake, labels.delta - by_growth * record.before
    exposed = labels.delta / floored(1 + record.surprise, 0.01) - stake * held[0]
    vega = jnp.where(moves, labels.vega * by_next, labels.vega) - by_level
    # A path alone misses the changing chance that the variance sticks at zero.
    vega += (hedged - stake * value) * by_score
    mix = labels.mix + labels.delta * (labels.shares - record.shares)
    vega += (exposed * record.beta + own.betas[: own.drifting] @ mix) * by_return
    vega -= stake * held[1] * by_shock
    # A forward rate grows the fund, and discounts all later flows.
    start, end = tick.start / 12, tick.end / 12
    rho = labels.rho * jnp.exp(-buckets.reversion * (end - start))
    rho += buckets.durations(start, end)[:, None] * (delta - hedged + labels.settled)
    by_state = jax.tree.map(_less, labels.by_state, by_state)
    return Labels(by_state, hedged, delta, vega, rho, labels.settled, mix, record.shares)


def _less(slope: Array, other: Array) -> Array:
    return slope if slope.dtype == jax.dtypes.float0 else slope - other
