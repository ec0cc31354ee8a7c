"""A row of a book along some paths, and its totals there by its fit."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from vajax.contracts.annuities.flows import State
from vajax.contracts.annuities.many import Calendar, Group
from vajax.contracts.funds.allocation import Allocation
from vajax.hedging.books.basis import Setting, basis, horizons, size_of
from vajax.hedging.books.samples import Outlook
from vajax.hedging.books.ticks import Marks, Tick, Walker, ticks_of
from vajax.hedging.buckets import Buckets
from vajax.hedging.exposure import Exposure
from vajax.kernels.compiling import tuned
from vajax.kernels.sharing import with_shared_work
from vajax.models.market import Market
from vajax.numerics.arrays import at, put, row
from vajax.numerics.elementary import TINY, floored, single

#: The first columns of a fit. Delta is in the log account, and vega in the outlook's level. Each
#: bucket's rho follows, and then any `mix` of `Labels`.
VALUE, DELTA, VEGA = 0, 1, 2


class Product(eqx.Module):
    """What the rows of a group share, and the hedger's model."""

    group: Group
    market: Market
    buckets: Buckets
    #: No row has more ticks.
    room: int = eqx.field(static=True)


class Functions(NamedTuple):
    """The basis, and its slopes in the log account, in units of the money at `stake`."""

    stake: Array
    values: Array
    slopes: Array


class Row(NamedTuple):
    """A policy along an outlook."""

    walker: Walker
    outlook: Outlook
    months: Array
    ticks: Tick
    length: Array
    horizons: Any
    betas: Array

    @classmethod
    def of(cls, product: Product, cells: list[Array], outlook: Outlook) -> "Row":
        policy, market = product.group.member(cells), product.market
        calendar = Calendar.of(policy, product.group.years, len(outlook.rate) - 1)
        ticks, count = ticks_of(calendar, product.room)
        ahead = jax.vmap(lambda month: horizons(policy, market, month / 12))(ticks.start)
        betas = jnp.ones(1) if market.indices is None else jnp.append(1, market.indices.betas)
        walker = Walker(policy, outlook.world, product.buckets)
        return cls(walker, outlook, calendar.months, ticks, count, ahead, betas)

    @property
    def rhos(self) -> slice:
        return slice(VEGA + 1, VEGA + 1 + len(self.walker.buckets.starts))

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

    def functions(self, number: Array, beta: Array, state: State, growth: Array) -> Functions:
        level = row(self.outlook.level, row(self.ticks.start, number))

        def made(growth: Array) -> tuple[Array, Array]:
            return self.basis(number, beta)(state, growth, level), self.stake(state, growth)

        along = with_shared_work(lambda x: jax.jvp(made, (x,), (x,)))
        (values, stake), (slopes, by_stake) = along(growth)
        return Functions(stake, values, slopes + single(by_stake / floored(stake, TINY)) * values)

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
        delta = figures[DELTA]
        return Exposure(
            figures[VALUE],
            delta * marks.by_index + (figures[self.rhos.stop :] if self.drifting else 0),
            gamma * (self.betas @ marks.by_index) ** 2,
            figures[self.rhos] + delta * marks.by_bucket,
            figures[VEGA] * row(self.outlook.per_volatility, month),
        )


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
        own, count = Row.of(product, at(cells, place), outlook), row(counts, place)
        walker, coefficients = own.walker, single(row(fits, place))

        def one_tick(number: Array, loop: Any) -> Any:
            (state, memory), exposures, flows = loop
            tick = at(own.ticks, number)
            marks, memory = walker.marks(tick, memory)
            beta, fitted = own.betas @ marks.by_index, row(coefficients, number)
            stake, values, slopes = own.functions(number, beta, state, marks.before)
            figures, (delta, by_delta) = fitted.T @ values, fitted[:, : DELTA + 1].T @ slopes
            gamma, figures = stake * (by_delta - figures[DELTA]), figures.at[DELTA].set(delta)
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
