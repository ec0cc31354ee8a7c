"""The one who revalues a book: its model, its training paths, and the rows' fits."""

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from vajax.checks.arguments import as_count, require_count
from vajax.checks.errors import InputError
from vajax.contracts.annuities.many import Calendar, Group, Policies
from vajax.contracts.funds.allocation import Allocation
from vajax.hedging.ageing import converts
from vajax.hedging.books import fitting, samples
from vajax.hedging.books.rows import Product, totals
from vajax.hedging.books.samples import Outlook, Sample
from vajax.hedging.buckets import Buckets
from vajax.hedging.exposure import Exposure
from vajax.hedging.features import ANNUITY_REACH
from vajax.hedging.instruments import Instruments
from vajax.hedging.limits import doubts_of_regression, require_followed
from vajax.kernels.compiling import jit
from vajax.kernels.tracing import replace
from vajax.models.market import Market

_TRAINING_PATHS, _MOST_TRAINING_CELLS = 2_048, 10_000_000
_USUAL_TERMS = 5.0, 10.0, 20.0
#: Rows whose fits are kept at once; and what a row's number of ticks is rounded up to.
_ROWS, _TICKS = 8, 12
#: A share of the scenarios' months that is too small to warn of.
_FEW_STRAYS = 0.05

#: Totals [months, ..., paths]: the exposure, and claims less income.
Totals = tuple[Exposure, np.ndarray]


class Rows(NamedTuple):
    """Some of a group's."""

    group: str
    places: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Hedger:
    """It gives the same figures wherever it is called."""

    policies: Policies
    market: Market
    #: Of the rate instruments, as `Instruments` gives them.
    payment_dates: np.ndarray
    inner_paths: int
    key: Any

    @classmethod
    def of(
        cls,
        policies: Policies,
        market: Market,
        instruments: Instruments,
        horizon: float,
        inner_paths: int | None,
        key: Any,
    ) -> "Hedger":
        for policy in policies.samples:
            require_followed(policy)
        end = policies.last_month / 12 + ANNUITY_REACH * any(map(converts, policies.samples))
        usual = *(term for term in _USUAL_TERMS if term < end - 1), end
        dates = instruments.payment_dates(horizon, *usual)
        if np.abs(12 * dates - np.round(12 * dates)).max() > 1e-3:
            raise InputError(
                f"Instruments.rates_term = {instruments.rates_term} is not valid for a book, whose "
                "market is monthly: give whole months."
            )
        count = _TRAINING_PATHS if inner_paths is None else as_count(inner_paths)
        require_count("inner_paths", count, 512, _MOST_TRAINING_CELLS // (12 * policies.term))
        return cls(policies, market, np.round(12 * dates) / 12, count - count % 2, key)

    def __getstate__(self) -> dict[str, Any]:
        # Paths are quicker to make again than to send.
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @property
    def months(self) -> int:
        """The length of its paths, and of the worlds that it takes."""
        return self.policies.last_month

    @functools.cached_property
    def sample(self) -> Sample:
        given = self.months, self.inner_paths, self.policies.fund_drivers, self.key
        return samples.training(self.market, *given)

    @functools.cached_property
    def products(self) -> dict[str, Product]:
        buckets, products = Buckets.of(self.market, self.payment_dates[:, -1]), {}
        for name, group in self.policies.groups.items():
            room = _TICKS * math.ceil(_most_ticks(group, self.months) / _TICKS)
            products[name] = Product(group.in_common(group.years), self.market, buckets, room)
        return products

    def fit(self, group: str, place: int, *check: Any) -> Any:
        """Of one row; or with a sample, a fit and a month, what `fitting.fit` gives for those."""
        product = self.products[group]
        cells = [np.asarray(x)[place] for x in self.policies.groups[group].columns]
        if check:
            return fitting.fit(product, cells, *check)[1]
        nothing = fitting.no_fit(product, cells, self.sample.outlook)
        return fitting.fit(product, cells, self.sample, nothing, np.int32(-1))[0]

    def along(self, rows: Rows, *outlooks: tuple[Outlook, int]) -> list[Totals]:
        """The rows' totals in each outlook, up to its month."""
        group, sums = self.policies.groups[rows.group], None
        for places in np.split(rows.places, range(_ROWS, len(rows.places), _ROWS)):
            fits = [self.fit(rows.group, place) for place in places]
            own = group.padded(places, _ROWS)
            fitted = own.columns, own.count, jnp.stack(fits + fits[-1:] * (_ROWS - len(fits)))
            found = jax.device_get(
                [
                    totals(self.products[rows.group], *fitted, x, *np.array([len(fits), last]))
                    for x, last in outlooks
                ]
            )
            sums = found if sums is None else jax.tree.map(np.add, sums, found)
        if not all(np.isfinite(x).all() for x in jax.tree.leaves(sums)):
            raise InputError(
                f"The Greeks of the product {rows.group!r} are not finite on some path: check the "
                "units of the policies, the hedger's market and the scenarios."
            )
        return sums  # type: ignore[return-value]

    def doubts(self, outlook: Outlook, last: int) -> Iterator[str]:
        yield from doubts_of_regression(self.market)
        # Where a world goes further than the training paths, the fits are only extended.
        for name, what in (("rate", "ten-year rate"), ("level", "volatility")):
            seen, met = (
                np.asarray(getattr(x, name))[:last] for x in (self.sample.outlook, outlook)
            )
            low, high = seen.min(axis=1, keepdims=True), seen.max(axis=1, keepdims=True)
            if (share := ((met < low - 0.005) | (met > high + 0.005)).mean()) > _FEW_STRAYS:
                yield (
                    f"In {share:.0%} of the scenarios' months the {what} is beyond all that the "
                    "hedger's model gives, so its Greeks there are rough: give it a market that "
                    "starts where the scenarios do, and moves as much."
                )


def in_chunks(policies: Policies, most: int = 256) -> list[Rows]:
    """Enough for many cores, and of one size within a group, but for its last."""
    size = np.clip(math.ceil(sum(map(len, policies.groups.values())) / 16), _ROWS, most)
    chunks = []
    for name, group in sorted(policies.groups.items()):
        even = math.ceil(len(group) / math.ceil(len(group) / size))
        chunks += [
            Rows(name, x) for x in np.split(np.arange(len(group)), range(even, len(group), even))
        ]
    return chunks


def starting_from(market: Market, levels: Sequence[Any]) -> Market:
    """The hedger's market, with just the indices of a world that starts from these levels."""
    indices = market.indices if len(levels) > 1 else None
    if len(levels) != (count := 1 if indices is None else len(indices.names)):
        raise InputError(
            f"The policies' funds follow {len(levels)} indices, and the hedger's market has "
            f"{count}: give it Market(..., indices=Indices(...)) with the same ones, in order."
        )
    indices = indices and replace(indices, spots=jnp.asarray(levels[1:], float))
    return replace(market, spot=jnp.asarray(levels[0], float), indices=indices)


def reads_indices(policies: Policies) -> bool:
    funds = (policy.fund for policy in policies.samples)
    return any(isinstance(fund, Allocation) and fund.funds.shape[1] > 1 for fund in funds)


def months_apart(rebalances_per_year: int) -> int:
    if 12 % rebalances_per_year:
        raise InputError(
            f"rebalances_per_year = {rebalances_per_year} is not valid on the monthly market of "
            "a book or a reserve: give 1, 2, 3, 4, 6 or 12."
        )
    return 12 // rebalances_per_year


@jit
def _tick_counts(group: Group, last_month: int) -> Any:
    def count(cells: Any) -> Any:
        months, _, last = Calendar.of(group.member(cells), group.years, last_month)
        return jnp.cumsum(jnp.maximum(jnp.diff(months), 1))[last]

    return jax.vmap(count)(group.columns)


def _most_ticks(group: Group, last_month: int) -> int:
    return int(_tick_counts(group, last_month).max())
