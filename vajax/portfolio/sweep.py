"""The second stage for a book: policies through a batch of scenarios, and back for their Greeks.

Each policy sees the scenarios and its own terms moved by its own amounts, which are zero. The
derivatives of its value in those amounts are its Greeks. The loops stop at the block's longest
term, so one compilation serves all terms.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from vajax.contracts.annuities import events
from vajax.contracts.annuities.annuity import INCOME, VariableAnnuity
from vajax.contracts.annuities.flows import Flows, State
from vajax.contracts.annuities.growth import from_levels, fund_memory, later_growth
from vajax.contracts.annuities.many import Calendar, Group, with_own_noise
from vajax.contracts.annuities.projection import Inputs, Progress
from vajax.contracts.annuities.stretches import has_rules_by_period
from vajax.contracts.period import Period
from vajax.contracts.riders.income import expected_payments
from vajax.contracts.riders.rider import Maturity
from vajax.kernels.sharing import with_shared_work
from vajax.kernels.tracing import frozen, plus_slope, replace
from vajax.models.market import Market
from vajax.models.simulation.paths import Paths
from vajax.numerics.arrays import at, put, row
from vajax.numerics.elementary import single
from vajax.numerics.types import PyTree
from vajax.portfolio.sensitivities import raised
from vajax.portfolio.slabs import Slab

#: A policy's state, and its fund's memory.
Carry = tuple[State, PyTree]
#: A row of the group's columns, and any moves [ways, ...] of each.
Cells = tuple[list[Array], list[Array | None]]


class Moves(NamedTuple):
    #: In each simulated direction, for each scenario apart.
    by_path: Array
    #: In every direction: of the market that rules read, and of the carry.
    market: Array
    assumptions: Array


class Product(eqx.Module):
    """What the policies of a block share."""

    #: Only its shared numbers are read.
    group: Group
    #: Whether each one's periods are the scenarios' months, so that all read the same row of them.
    is_monthly: bool = eqx.field(static=True)
    sensitivities: tuple[str, ...] = eqx.field(static=True)
    #: In place of those, a number of `ways`, and each shared leaf's moves in them or None.
    ways: int = eqx.field(static=True, default=0)
    shared_moves: list[Array | None] | None = None

    @property
    def assumptions(self) -> int:
        return self.ways + len(self.sensitivities)

    def policy(self, cells: Cells, amounts: Array | None = None) -> VariableAnnuity:
        """Moved by these amounts of each assumption."""
        group, (columns, own_moves) = self.group, cells
        if amounts is None:
            return group.member(columns)
        if not self.ways:
            return raised(group.member(columns), self.sensitivities, amounts)

        def moved(values: Any, moves: Any) -> list[Array]:
            pairs = zip(values, moves, strict=True)
            return [x if move is None else x + jnp.tensordot(amounts, move, 1) for x, move in pairs]

        leaves, layout = jax.tree.flatten(group.policy)
        policy = jax.tree.unflatten(layout, moved(leaves, self.shared_moves))
        return replace(group, policy=policy).member(moved(columns, own_moves))


class Member(NamedTuple):
    """A policy, with what is too dear to work out again for every batch."""

    cells: Cells
    calendar: Calendar
    #: Of an annuity from its term.
    payments: Array | None
    #: Of the chances of death and of those payments, with a last axis of assumptions.
    slopes: tuple[Array, Any]

    @classmethod
    def of(cls, product: Product, last_month: int, cells: Cells) -> "Member":
        def survival(shares: Array) -> tuple[tuple[Array, Array | None], Calendar]:
            policy = product.policy(cells, shares)
            calendar = Calendar.of(policy, product.group.years, last_month)
            life, left = policy.life, jnp.asarray(policy.term - policy.duration)
            payments = None if life is None else expected_payments(life, left, 0)
            return (calendar.periods.death, payments), calendar

        zeros = jnp.zeros(product.assumptions)
        (_, payments), calendar = survival(zeros)
        return cls(cells, calendar, payments, jax.jacfwd(lambda x: survival(x)[0])(zeros))


class When(NamedTuple):
    """One period of a policy."""

    months: tuple[Array, Array]
    period: Period
    death_slopes: Array


class View(NamedTuple):
    """A batch, as one policy sees it."""

    batch: Slab
    moves: Moves | None

    @property
    def assumptions(self) -> Array | None:
        return None if self.moves is None else self.moves.assumptions

    @property
    def market(self) -> Market:
        if self.moves is None or (directions := self.batch.directions) is None:
            return self.batch.market
        amounts = self.moves.market
        along = jax.tree.map(lambda x: jnp.tensordot(amounts, x, 1), directions.markets)
        return eqx.apply_updates(self.batch.market, along)

    def paths(self, *months: Array) -> Paths:
        return jax.tree.map(lambda *x: jnp.stack(x), *map(self.on, months))

    def on(self, month: Array) -> Paths:
        paths = at(self.batch.series.paths, month)
        if self.moves is not None and self.batch.slopes is not None:
            slopes, shift = at(self.batch.slopes.paths, month), self._shift(month)
            paths = jax.tree.map(self._moved, paths, slopes, is_leaf=lambda x: x is None)
            index, others = jax.tree.map(
                lambda x: plus_slope(x, -x, shift), (paths.index, paths.others)
            )
            discount = plus_slope(paths.discount, paths.discount, shift)
            paths = dataclasses.replace(paths, index=index, others=others, discount=discount)
        return dataclasses.replace(paths, times=jnp.asarray(month, float) / 12)

    def level(self, units: Array, month: Array) -> Array:
        """Of so many units of each shared fund."""
        level = _held(units, row(self.batch.series.funds, month))
        if self.moves is None or self.batch.slopes is None:
            return level
        slopes = _held(single(frozen(units)), row(self.batch.slopes.funds, month))
        return plus_slope(self._moved(level, slopes), -level, self._shift(month))

    def _shift(self, month: Array) -> Array:
        return row(self.batch.directions.carry, month) @ self.moves.market  # type: ignore[union-attr]

    def _moved(self, values: Any, slopes: Array | None) -> Any:
        if slopes is None:
            return values
        change = (self.moves.by_path * slopes.astype(values.dtype)).sum(axis=-2)  # type: ignore[union-attr]
        return plus_slope(values, jnp.ones(()), change)


class Paid(NamedTuple):
    """By scenario: present values by part; and the claims, the income and the net present value."""

    values: dict[str, Array]
    flows: tuple[Array, Array, Array]

    @classmethod
    def of(cls, values: dict[str, Array], flows: Flows, zeros: Array) -> "Paid":
        parts = [x for own in (flows, flows.opening) if own for x in own.parts.items()]
        claims = sum((x for name, x in parts if name not in INCOME), zeros)
        income = -sum((x for name, x in parts if name in INCOME), zeros)
        values = {name: x + zeros for name, x in values.items()}
        return cls(values, (claims, income, sum(values.values(), zeros)))


def start(product: Product, view: View, cells: Cells) -> Carry:
    policy, ones = product.policy(cells, view.assumptions), jnp.ones_like(view.batch.live)
    period = Period(*[jnp.zeros(())] * 3)
    state = Progress.widened(policy, events.start(policy), (period, ones, ones)).state
    if view.batch.series.funds is not None:
        return state, ones
    return state, jax.tree.map(lambda x: x * ones, fund_memory(policy))


def advance(
    product: Product, view: View, is_first: Array, cells: Cells, when: When, carry: Carry
) -> tuple[Carry, Paid]:
    """One period."""
    (state, memory), policy, market = carry, product.policy(cells, view.assumptions), view.market
    paths, period = with_own_noise(policy.fund_drivers, view.paths(*when.months)), when.period
    if view.moves is not None and product.assumptions:
        change = when.death_slopes @ view.moves.assumptions
        period = period._replace(death=plus_slope(period.death, jnp.ones(()), change))
    periods = jax.tree.map(lambda x: x[None], period)
    if view.batch.series.funds is None:
        moved = jax.tree.map(
            lambda x, y: y if x is y else jnp.where(is_first, x, y),
            from_levels(policy.index_level, paths),
            paths,
        )
        growth, memory = later_growth(policy, moved, market, periods, memory)
    else:
        level = view.level(policy.fund.units(paths.times[1]), when.months[1])  # type: ignore[union-attr]
        growth, memory = (level / memory)[None], level
    if product.is_monthly:
        growth = jnp.where(period.length > 0, growth, 1)
    inputs = jax.tree.map(lambda x: x[0], Inputs.of(policy, paths, market, periods, growth))
    values = dict.fromkeys(policy.part_names, jnp.zeros(()))
    progress, flows = Progress(state, values).after(policy, inputs, is_first | (period.length > 0))
    return (progress.state, memory), Paid.of(progress.values, flows, jnp.zeros_like(growth[0]))


def mature(product: Product, view: View, member: Member, carry: Carry) -> Paid:
    policy, months, payments = (
        product.policy(member.cells, view.assumptions),
        member.calendar.months,
        member.payments,
    )
    if has_rules_by_period(policy) and not any(getattr(x, "barrier", None) for x in policy.riders):
        months = months[-1:]
    if view.moves is not None and payments is not None:
        payments = plus_slope(payments, jnp.ones(()), member.slopes[1] @ view.moves.assumptions)
    paths = jax.vmap(view.on)(months)
    flows = events.mature(policy, carry[0], Maturity(view.market, paths, policy.life, payments))
    values = {name: paths.discount[-1] * x for name, x in flows.parts.items()}
    return Paid.of(values, flows, jnp.zeros_like(view.batch.live))


class Sums(NamedTuple):
    """A block's results on one batch."""

    #: Present values [policies, parts, scenarios].
    values: Array
    #: The derivatives of each policy's value, summed over the scenarios that are not apart.
    by_move: Moves | None


def no_moves(product: Product, batch: Slab) -> Moves | None:
    """Zeros, or None if no derivative is wanted."""
    simulated = 0 if batch.slopes is None else batch.slopes.paths.index.shape[-2]
    every = 0 if batch.directions is None else batch.directions.carry.shape[1]
    shapes = (simulated, len(batch.live)), every, product.assumptions
    return Moves(*map(jnp.zeros, shapes)) if every or product.assumptions else None


def history_for(product: Product, batch: Slab, members: Member) -> Carry | None:
    """Room for each period's carry, or None without Greeks. Clearing it is slow: reuse it."""
    if no_moves(product, batch) is None:
        return None
    shapes = jax.eval_shape(
        jax.vmap(functools.partial(start, product, View(batch, None))), members.cells
    )
    periods = members.calendar.periods.length.shape[1]
    return jax.tree.map(lambda x: jnp.zeros((periods, *x.shape), x.dtype), shapes)


def sweep(
    product: Product, batch: Slab, members: Member, counts: Array, history: Any, flows: Array
) -> tuple[Carry | None, Array, Sums]:
    """Of `members` along a leading axis: `history` to use again, more `flows`, and the sums.

    The flows are the totals by count [months, kinds, scenarios].
    """
    view, cells, calendar = View(batch, None), members.cells, members.calendar
    names, periods = product.group.policy.part_names, calendar.last.max() + 1
    by_period = jax.tree.map(lambda x: x.swapaxes(0, 1), (calendar[:2], members.slopes[0]))
    (months, every), death_slopes = by_period
    when_axes = When(None if product.is_monthly else 0, 0, 0)  # type: ignore[arg-type]

    def when(number: Array) -> When:
        ends: Any = number, number + 1
        ends = ends if product.is_monthly else tuple(row(months, x) for x in ends)
        return When(ends, *at((every, death_slopes), number))

    def forward(number: Array, loop: tuple) -> tuple:
        carry, values, flows, history = loop
        history, now = history and put(history, carry, number), when(number)
        step = functools.partial(advance, product, view, number == 0)
        carry, paid = with_shared_work(jax.vmap(step, (0, when_axes, 0)))(cells, now, carry)
        flows = _added(product, flows, number, now.months[1], counts, paid)
        return carry, jax.tree.map(jnp.add, values, paid.values), flows, history

    first = jax.vmap(functools.partial(start, product, view))(cells)
    zeros = dict.fromkeys(names, jnp.zeros((len(counts), len(batch.live))))
    carry, values, flows, history = lax.fori_loop(
        0, periods, forward, (first, zeros, flows, history)
    )

    moves = no_moves(product, batch)
    # Mirror images are not live, but their deltas are wanted.
    weight = jnp.where(batch.live.any(), batch.live, 1)

    def at_term(member: Member, carry: Carry) -> tuple[Paid, Any]:
        def value(carry: Carry, moves: Moves | None) -> tuple[Array, Paid]:
            paid = mature(product, View(batch, moves), member, carry)
            return paid.flows[2], paid

        if moves is None:
            return value(carry, None)[1], None
        _, back, paid = jax.vjp(value, carry, moves, has_aux=True)
        return paid, back(weight)

    paid, slopes = jax.vmap(at_term)(members, carry)
    flows = flows.at[calendar.months[:, -1]].add(counts[:, None, None] * jnp.stack(paid.flows, 1))
    values = jnp.stack([values[name] + paid.values.get(name, 0) for name in names], axis=1)
    if moves is None:
        return None, flows, Sums(values, None)

    def backward(done: Array, loop: tuple[Carry, Moves]) -> tuple[Carry, Moves]:
        number = periods - 1 - done

        def own(cells: Cells, now: When, carry: Carry, by_carry: Carry) -> Any:
            def step(carry: Carry, moves: Moves) -> tuple[Carry, Array]:
                later, paid = advance(product, View(batch, moves), number == 0, cells, now, carry)
                return later, paid.flows[2]

            return jax.vjp(step, carry, moves)[1]((by_carry, weight))

        given = cells, when(number), at(history, number), loop[0]
        by_carry, more = with_shared_work(jax.vmap(own, (0, when_axes, 0, 0)))(*given)
        return by_carry, jax.tree.map(jnp.add, loop[1], more)

    def from_start(cells: Cells, by_carry: Carry) -> Moves:
        return jax.vjp(lambda x: start(product, View(batch, x), cells), moves)[1](by_carry)[0]

    # `jax.grad` cannot reverse a loop whose length is data.
    by_carry, by_move = lax.fori_loop(0, periods, backward, slopes)
    by_move = jax.tree.map(jnp.add, by_move, jax.vmap(from_start)(cells, by_carry))
    return history, flows, Sums(values, by_move)


def _added(
    product: Product, flows: Array, number: Array, months: Array, counts: Array, paid: Paid
) -> Array:
    """With one period's flows, each in its policy's month."""
    first, shares = months, counts[None]
    if not product.is_monthly:
        length = 12 // product.group.policy.dates_per_year
        first = jnp.clip((number - 1) * length, 0, len(flows) - 2 * length - 1)
        shares = counts * (months == first + jnp.arange(2 * length + 1)[:, None])
    totals = jnp.stack([_held(shares, x) for x in paid.flows], axis=1)
    so_far = lax.dynamic_slice_in_dim(flows, first, len(totals), allow_negative_indices=False)
    return lax.dynamic_update_slice_in_dim(
        flows, so_far + totals, first, 0, allow_negative_indices=False
    )


def _held(units: Array, levels: Array) -> Array:
    if units.shape == (1,):
        return units[0] * levels[0]
    return jnp.tensordot(units, levels, 1, precision="highest")
