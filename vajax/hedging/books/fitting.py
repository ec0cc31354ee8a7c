"""A row's fit: its pathwise value and Greeks from every month, regressed on its state then."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vajax.hedging.books.basis import roughness
from vajax.hedging.books.labels import Labels, Recorded, before_events, before_month
from vajax.hedging.books.rows import DELTA, VALUE, Functions, Product, Row
from vajax.hedging.books.samples import Outlook, Sample
from vajax.hedging.books.ticks import Marks
from vajax.hedging.exposure import Exposure
from vajax.kernels.compiling import jit, tuned
from vajax.numerics.arrays import at, put, row
from vajax.numerics.elementary import TINY, floored, single

#: For each path: the pull of the splines toward a line, and of a fit toward the next month's.
_SMOOTHING, _STEADYING = 3e-5, 3e-4
#: The pull of the traded fit toward zero, so that its noise cannot feed on itself.
_CAUTION = 3e-3


@tuned
def fit(
    product: Product, cells: list[Array], sample: Sample, given: Array, month: Any
) -> tuple[Array, Exposure]:
    """A row's coefficients [ticks, functions, columns].

    With a `month` that is not negative it hedges with the `given` ones instead, and also gives
    each path's own figures from that month.
    """
    own = Row.of(product, cells, sample.outlook)
    walker, moments = own.walker, sample.outlook.world.moments

    def recorded(number: Array, carry: Any) -> tuple[Recorded, Marks, Any]:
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
        record = Recorded(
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
    labels = Labels(by_state, value, 0 * value, 0 * value, rho, 0 * value, 0 * shares, shares)

    def backward(done: Array, loop: Any) -> Any:
        (labels, (later, hedge), fits, asked), number = loop, own.length - 1 - done
        tick, record = at(own.ticks, number), at(history, number)
        labels = before_events(walker, tick, record, labels)
        hedge = jnp.where(month < 0, hedge, row(given, number))
        functions = own.functions(number, record.beta, record.state, record.before)
        labels = before_month(own, sample, number, record, functions, hedge, labels)
        figures = jnp.vstack([labels.value, labels.delta, labels.vega, labels.rho, labels.mix])
        figures /= row(moments.discount, tick.start)
        fitted = _regressed(functions, figures, later)
        asked = jnp.where((tick.start == month) & (tick.end > month), figures, asked)
        return labels, fitted, put(fits, fitted[0], number), asked

    loop = labels, (0 * given[0],) * 2, 0 * given, jnp.zeros((given.shape[-1], len(value)))
    *_, fits, asked = lax.fori_loop(0, own.length, backward, loop)
    return fits, own.exposure(jnp.maximum(month, 0), asked, 0 * value, marks)


def _regressed(functions: Functions, figures: Array, later: Array) -> tuple[Array, Array]:
    """The fit, and a more cautious one to trade.

    Each column is fitted alone, but the value's with delta as its slope (Huge and Savine, 2020).
    """
    (count, paths), is_live = functions.values.shape, functions.stake > TINY**0.5
    targets = figures / jnp.where(is_live, functions.stake, 1) * is_live
    penalty = _SMOOTHING * roughness(count) + _STEADYING * np.eye(count)

    def sums(rows: Array, targets: Array) -> tuple[Array, Array]:
        # The penalty far outweighs the rounding of single precision.
        rows = rows * is_live
        both = (jnp.matmul(rows, x.T, precision="highest") for x in (rows, single(targets)))
        products, moments = (x.astype(figures.dtype) / paths for x in both)
        return products, moments

    products, moments = sums(functions.values, targets)
    alone = jnp.linalg.solve(products + penalty, moments + _STEADYING * later)
    # Values and slopes count inversely to what their own fits leave unexplained.
    left = (targets**2).mean(axis=1) - ((2 * moments - products @ alone) * alone).sum(axis=0)
    weight = jnp.clip(2 * left[VALUE] / floored(left[DELTA], 1e-12), 1e-4, 1)
    slope_products, slope_moments = sums(functions.slopes, targets[DELTA])
    wanted = moments[:, VALUE] + weight * slope_moments + _STEADYING * later[:, VALUE]
    together = jnp.linalg.solve(products + weight * slope_products + penalty, wanted)
    hedge = jnp.linalg.solve(products + _CAUTION * (np.eye(count) + roughness(count)), moments)
    return alone.at[:, VALUE].set(together), hedge


def _where(condition: Array, chosen: Any, otherwise: Any) -> Any:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), chosen, otherwise)


@jit
def no_fit(product: Product, cells: list[Array], outlook: Outlook) -> Array:
    own = Row.of(product, cells, outlook)
    ones = jnp.ones_like(outlook.rate[0])
    count = len(own.basis(jnp.asarray(0), ones)(own.walker.start()[0], ones, ones))
    return jnp.zeros((product.room, count, own.rhos.stop + own.drifting))
