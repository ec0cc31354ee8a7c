"""Many policies as one contract, on scenarios that they share.

The scenarios are monthly from today. A policy keeps its own calendar for its rules, and sees the
market of the nearest month on each of its dates.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import Tracer

from vajax.checks.errors import InputError
from vajax.checks.fields import validity
from vajax.contracts.annuities import events, projection
from vajax.contracts.annuities.annuity import AnyTermAnnuity, Policy, VariableAnnuity
from vajax.contracts.annuities.projection import Course, Projection
from vajax.contracts.annuities.stretches import Stretches
from vajax.contracts.contract import Contract, Grid, Outcome, hedge_dates
from vajax.contracts.period import Period
from vajax.kernels.subclasses import changed_rules
from vajax.kernels.tracing import frozen, known, replace
from vajax.models.market import Market
from vajax.models.simulation.paths import Paths
from vajax.numerics.types import PyTree

#: Policies × paths in one pass: enough to fill the processor's lanes, and few enough for its cache.
_LANES = 1024
_ROUND_YEARS = 5


class Calendar(NamedTuple):
    """A policy's periods on monthly scenarios. The last ones may have no length."""

    #: The month of today and of each period's end.
    months: Array
    periods: Period
    #: The position of the period that ends at the term.
    last: Array

    @classmethod
    def of(cls, policy: VariableAnnuity, years: int, last_month: int) -> "Calendar":
        stretches = Stretches.of(policy, 1)
        # One more than the years hold, since the first may be a part of a period.
        dates = frozen(stretches.dates(jnp.arange(years * policy.dates_per_year + 2)))
        months = jnp.clip(jnp.round(12 * dates).astype(int), dates > 0, last_month)
        return cls(months, projection.periods(policy, dates), stretches.periods - 1)


def with_own_noise(drivers: int, paths: Paths) -> Paths:
    """Every product's first fund has the same luck, and so has every second one."""
    if paths.fund_noise is None:
        return paths
    return replace(paths, fund_noise=paths.fund_noise[:, :drivers])


class Projected(NamedTuple):
    """One policy along shared scenarios. Its last periods may have no length."""

    policy: VariableAnnuity
    #: The month of today and of each period's end, and the scenarios then.
    months: Array
    paths: Paths
    #: The position of the period that ends at the term.
    last: Array
    result: Projection

    @classmethod
    def of(
        cls,
        policy: VariableAnnuity,
        years: int,
        paths: Paths,
        market: Market,
    ) -> "Projected":
        months, periods, last = Calendar.of(policy, years, len(paths.times) - 1)
        course, own = (
            Course(events.start(policy), periods),
            with_own_noise(policy.fund_drivers, paths).at(months),
        )
        result = projection.project(policy, own, market, course=course)
        return cls(policy, months, own, last, result)

    @property
    def values(self) -> dict[str, Array]:
        """Present values [paths] by part."""
        zeros = 0 * validity(self.policy) + jnp.zeros(self.paths.index.shape[1:])
        return {name: zeros + self.result.values[name] for name in self.policy.part_names}

    def added_by_month(self, amounts: Array, months: int) -> Array:
        """From [periods, ...] to [months after today, ...]."""
        zeros = jnp.zeros((months, *amounts.shape[1:]))
        return zeros.at[jnp.maximum(self.months[1:] - 1, 0)].add(amounts)

    def held_in(self, history: Array, months: Array, at_term: bool = False) -> Array:
        """From the start of each period to the end of these months; 0 from or after the term."""
        periods = jnp.searchsorted(self.months[1:], months, side="right", method="compare_all")
        held = history[jnp.minimum(periods, len(history) - 1)]
        return jnp.where((months < self.months[-1] + at_term)[:, None], held, 0)


class Group(eqx.Module):
    """Policies of one shape. A number that differs between them has a leading axis of rows."""

    #: With no term or duration: those are the `dates`, which have no derivative.
    policy: VariableAnnuity
    count: Array
    dates: Any
    #: For each leaf of `policy`, whether it goes by row.
    by_row: tuple[bool, ...] = eqx.field(static=True)
    #: No policy has longer to run.
    years: int = eqx.field(static=True)

    @classmethod
    def of(cls, layout: Any, leaves: Sequence[Any], count: np.ndarray) -> "Group":
        """From each leaf's value in every row."""
        columns = jax.tree.unflatten(layout, [_Column.of(values) for values in leaves])
        term, duration = (known(x.values) for x in (columns.term, columns.duration))
        if term is None or duration is None:
            raise InputError("A book's terms set the size of arrays: read it outside jit and vmap.")
        rest, layout = jax.tree.flatten(replace(columns, term=None, duration=None))
        return cls(
            jax.tree.unflatten(layout, [jnp.asarray(x.values) for x in rest]),
            jnp.asarray(count, float),
            np.stack(np.broadcast_arrays(term, duration, count)[:2], axis=1),
            tuple(x.by_row for x in rest),
            rounded_years(np.max(term - duration)),
        )

    def __len__(self) -> int:
        return len(self.count)

    @property
    def columns(self) -> list[Array]:
        return [self.dates, *itertools.compress(jax.tree.leaves(self.policy), self.by_row)]

    def having(self, columns: Sequence[Any]) -> VariableAnnuity:
        """With these in place of the `columns` after the first."""
        (leaves, layout), given = jax.tree.flatten(self.policy), iter(columns)
        pairs = zip(leaves, self.by_row, strict=True)
        return jax.tree.unflatten(layout, [next(given) if own else x for x, own in pairs])

    def member(self, cells: Sequence[Any]) -> VariableAnnuity:
        """The policy of one row of the `columns`."""
        (term, duration), *others = cells
        return replace(self.having(others), term=jnp.asarray(term), duration=jnp.asarray(duration))

    def take(self, positions: np.ndarray) -> "Group":
        dates, *columns = (x[positions] for x in self.columns)
        years = rounded_years(np.max(dates[:, 0] - dates[:, 1]))
        return Group(self.having(columns), self.count[positions], dates, self.by_row, years)

    def padded(self, positions: np.ndarray, size: int) -> "Group":
        """Those rows, and then rows of no count, in a shape that any `size` rows share."""
        places = positions[np.minimum(np.arange(size), len(positions) - 1)]
        dates, *columns = (x[places] for x in self.columns)
        count = self.count[places] * (np.arange(size) < len(positions))
        return Group(self.having(columns), count, dates, self.by_row, self.years)

    def in_common(self, years: int) -> "Group":
        """With none of the rows' own numbers, so that groups of any size share compiled code."""
        policy = self.having([np.zeros(())] * len(self.columns))
        return Group(policy, None, None, self.by_row, years)  # type: ignore[arg-type]

    def at(self, position: int) -> VariableAnnuity:
        return self.member([x[position] for x in self.columns])

    def first_to_end(self) -> VariableAnnuity:
        """The policy that ends at the lowest age, as far as is known."""
        ages = None if self.policy.life is None else known(self.policy.life.age)
        return frozen(self.at(int(np.argmin(self.years_left + (0 if ages is None else ages)))))

    @property
    def years_left(self) -> np.ndarray:
        return self.dates[:, 0] - self.dates[:, 1]

    def in_passes(self, paths: int) -> tuple[list[Array], Array]:
        """The columns and counts as [passes, rows in one], filled up with rows of no count."""
        passes = math.ceil(len(self) / max(1, _LANES // paths))
        places = np.arange(passes * math.ceil(len(self) / passes)).reshape(passes, -1)
        rows = np.minimum(places, len(self) - 1)
        return [x[rows] for x in self.columns], self.count[rows] * (places < len(self))

    def total(self, see: Callable[[Projected], PyTree], paths: Paths, market: Market) -> PyTree:
        """The sum, by count, of what is seen of each policy."""

        @jax.checkpoint
        def one_pass(given: tuple[list[Array], Array]) -> PyTree:
            def one(columns: list[Array], _: Array) -> PyTree:
                return see(Projected.of(self.member(columns), self.years, paths, market))

            return jax.tree.map(lambda x: jnp.tensordot(given[1], x, 1), jax.vmap(one)(*given))

        passes = self.in_passes(paths.index.shape[1])
        shapes = jax.eval_shape(one_pass, jax.tree.map(lambda x: x[0], passes))
        zeros = jax.tree.map(jnp.zeros_like, shapes)
        return lax.scan(lambda x, own: (_added(x, one_pass(own)), None), zeros, passes)[0]


class Policies(Contract):
    """The value is the sum of each policy's, times its count."""

    #: In a dictionary, which checks pass by: each policy was checked alone.
    groups: dict[str, Group]

    @classmethod
    def of_one(cls, policy: Policy) -> "Policies":
        try:
            leaves, layout = jax.tree.flatten(as_member(policy))
        except InputError as error:
            raise InputError(f"The policy is followed as a book of one, and {error}") from None
        return cls({"policy": Group.of(layout, [[x] for x in leaves], np.ones(1))})

    @property
    def term(self) -> int:
        return max(group.years for group in self.groups.values())

    @property
    def last_month(self) -> int:
        return max(1, round(12 * max(x.years_left.max() for x in self.groups.values())))

    @property
    def part_names(self) -> tuple[str, ...]:
        groups = [self.groups[name] for name in sorted(self.groups)]
        return tuple(dict.fromkeys(name for x in groups for name in x.policy.part_names))

    @property
    def fund_drivers(self) -> int:
        return max(group.policy.fund_drivers for group in self.groups.values())

    @property
    def samples(self) -> tuple[VariableAnnuity, ...]:
        return tuple(group.first_to_end() for group in self.groups.values())

    def total(self, see: Callable[[Projected], PyTree], paths: Paths, market: Market) -> PyTree:
        first, *others = (group.total(see, paths, market) for group in self.groups.values())
        return _added(first, *others)

    def grid(self, steps_per_year: int) -> Grid:
        return Grid.through(np.arange(12 * self.term + 1) / 12, 12, steps_per_year)

    def outcome(self, paths: Paths, market: Market) -> Outcome:
        zeros = jnp.zeros_like(paths.index)
        hedged = hedge_dates(jnp.asarray(len(zeros) - 1))[:-1]

        def see(one: Projected) -> tuple[dict[str, Array], list[Array]]:
            exposures = projection.exposures(one.policy, one.result.before)
            held = [one.held_in(x, hedged) + zeros[0] for x in exposures]
            return dict.fromkeys(self.part_names, zeros[0]) | one.values, held

        parts, held = self.total(see, paths, market)
        asset, guarantee = (zeros.at[hedged].set(x) for x in held)
        return Outcome(parts, asset, guarantee, float(self.term))

    def reads_other_indices(self, paths: Paths) -> bool:
        return any(group.policy.reads_other_indices(paths) for group in self.groups.values())

    def why_not_differentiable(self) -> str | None:
        for name, group in self.groups.items():
            if group.policy.fund is not None and group.policy.fund.jump_dates:
                return (
                    f"The product {name!r} has a step credit beside rules that bend, and a book "
                    "would miss part of its jump: take `greeks` of each `book.policy(i)`."
                )
        return next(filter(None, (x.why_not_differentiable() for x in self.samples)), None)


def as_member(contract: Any) -> AnyTermAnnuity:
    """A product's contract, as one of many."""
    if not isinstance(contract, Policy):
        raise InputError(
            f"its product gave a {type(contract).__name__}: return a policy, such as a "
            "VariableAnnuity or an IndexedAnnuity."
        )
    if changed := changed_rules(type(contract)):
        raise InputError(
            f"a book would ignore {type(contract).__name__}.{min(changed)}: write a rider instead."
        )
    policy = contract.annuity
    if (reason := contract.why_not_simulated()) is not None:
        raise InputError(f"a book is simulated, and {reason}: give another behaviour.")
    if 12 % policy.dates_per_year:
        raise InputError(
            f"it has {policy.dates_per_year} dates a year, and a book's scenarios are monthly: "
            "give periods and events that divide 12."
        )
    if policy.fund is not None and policy.fund.jump_dates:
        # Their positions would make each duration a shape of its own.
        policy = replace(policy, fund=policy.fund.with_jump_dates(None))
    return AnyTermAnnuity.of(policy)


def alone(member: VariableAnnuity) -> VariableAnnuity:
    """With a plain term and duration again, so that every verb and engine takes it."""
    terms = {field.name: getattr(member, field.name) for field in dataclasses.fields(member)}
    terms |= {name: float(terms[name]) for name in ("term", "duration")}
    policy = VariableAnnuity(**terms)
    if policy.fund is None or not policy.fund.jump_dates:
        return policy
    return replace(policy, fund=policy.fund.with_jump_dates(policy.duration + policy.dates))


class Holding(Protocol):
    """A book of either kind."""

    def as_contract(self, market: Market | None = None) -> Policies: ...


def as_contract(given: Contract | Holding, market: Market | None = None) -> Contract:
    return given.as_contract(market) if hasattr(given, "as_contract") else given


def policies_in(contract: Contract | None) -> tuple[VariableAnnuity, ...]:
    """A policy itself, or one of each shape among many."""
    if isinstance(contract, Policies):
        return contract.samples
    return (contract.annuity,) if isinstance(contract, Policy) else ()


def rounded_years(years: float) -> int:
    """Up, so that a book's next valuation finds its code compiled."""
    step = 1 if years <= _ROUND_YEARS else _ROUND_YEARS
    return step * max(1, math.ceil(years / step - 1e-9))


@dataclasses.dataclass
class _Column:
    """One value if all rows share it, so that its derivative is the total's; or else each row's."""

    values: Any
    by_row: bool

    @classmethod
    def of(cls, values: Sequence[Any]) -> "_Column":
        if all(x is values[0] for x in values):
            return cls(values[0], False)
        if any(isinstance(x, Tracer) for x in values):
            return cls(jnp.stack(values), True)
        stacked = np.asarray(values)
        return cls(stacked[0], False) if (stacked == stacked[0]).all() else cls(stacked, True)


def _added(*trees: PyTree) -> PyTree:
    return jax.tree.map(lambda first, *rest: sum(rest, first), *trees)
