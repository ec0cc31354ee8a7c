"""The policies of two dates, matched by id."""

import collections
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from vajax.checks.errors import InputError
from vajax.contracts.annuities import events
from vajax.contracts.annuities.annuity import Policy
from vajax.contracts.period import date_tolerance
from vajax.kernels.subclasses import own_rules
from vajax.kernels.tracing import replace
from vajax.models.market import Market
from vajax.month_end.history import levels_in
from vajax.month_end.resuming import own_levels, resumed
from vajax.month_end.rows import Rows, for_each, rows_of
from vajax.portfolio.product_book import ProductBook


class Pair(NamedTuple):
    """Earlier policies of one shape, whose survivors have one shape too."""

    group: str
    before: Rows
    #: Row for row, with any policy and no count where one has left; or None if all have.
    after: Rows | None
    stays: np.ndarray

    @property
    def stand_ins(self) -> np.ndarray:
        """Each row's position, or a survivor's if it has left."""
        return np.where(self.stays, np.arange(len(self.stays)), self.stays.argmax())

    @property
    def years(self) -> np.ndarray:
        """Of each survivor, between the dates."""
        if self.after is None:
            return np.zeros(0)
        passed = self.after.policy.duration - self.before.policy.duration + 0 * self.before.count
        return passed[self.stays]


def pairs_of(
    before: Policy | ProductBook, markets: tuple[Market, Market], after: Policy | ProductBook
) -> list[Pair]:
    old, new = (_written_out(x, market) for x, market in zip((before, after), markets, strict=True))
    earlier_ids, later_ids, later = ids_in(before), ids_in(after), list(new.values())
    found = {
        name: (number, place)
        for number, rows in enumerate(later)
        for place, name in enumerate(later_ids[rows.places])
    }
    pairs = []
    for group, rows in old.items():
        numbers, places = np.array([found.get(x, (-1, 0)) for x in earlier_ids[rows.places]]).T
        stays = numbers >= 0
        # Those who left go with the first survivor, so that they need no code of their own.
        numbers, places = (np.where(stays, x, x[stays.argmax()]) for x in (numbers, places))
        for number in np.unique(numbers):
            own = np.flatnonzero(numbers == number)
            match = None if number < 0 else later[number].take(places[own])
            pairs.append(Pair(group, rows.take(own), match, stays[own]))
    return pairs


def ids_in(subject: Policy | ProductBook) -> np.ndarray:
    if isinstance(subject, Policy):
        return np.array([""])
    ((name, times),) = collections.Counter(subject.id.tolist()).most_common(1)
    if times > 1:
        raise InputError(f"id = {name!r} names {times} rows: give each its own, to match them by.")
    return subject.id


def years_between(pairs: list[Pair], ids: np.ndarray) -> float:
    """As most survivors' durations tell it."""
    years = np.concatenate([pair.years for pair in pairs])
    if not years.size:
        raise InputError(
            f"The two books have no id in common (the first has {str(ids[0])!r}): give a policy "
            "the same id on both dates."
        )
    usual = float(np.median(years))
    if (is_wrong := years * np.copysign(1, usual) < -date_tolerance()).any():
        places = np.concatenate([pair.before.places[pair.stays] for pair in pairs])
        raise InputError(
            f"The duration of {str(ids[places[is_wrong][0]])!r} moves by {years[is_wrong][0]:g} "
            f"years, and that of most policies by {usual:g}: correct it, or give it a new id."
        )
    return usual if abs(usual) > date_tolerance() else 0.0


def _written_out(subject: Policy | ProductBook, market: Market) -> dict[str, Rows]:
    """With all that ageing would write, so that both dates' policies have one shape."""
    return {
        name: rows._replace(policy=for_each(_explicit, rows.policy, levels_in(market)))
        for name, rows in rows_of(subject).items()
    }


def _explicit(policy: Any, levels: Array) -> Any:
    same = resumed(policy, events.start(policy), 0.0)
    riders: Iterator[Any] = (
        x if own_rules(x) else y for x, y in zip(policy.riders, same.riders, strict=True)
    )
    if (given := policy.index_level) is not None:
        if given.ndim and len(given) != len(levels):
            raise InputError(f"index_level has {len(given)} levels: give 1, or {len(levels)}.")
        levels = levels.at[: given.size].set(given.ravel())
    return replace(same, riders=tuple(riders), index_level=own_levels(policy, levels))
