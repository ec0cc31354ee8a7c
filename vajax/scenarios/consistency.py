"""`check_scenarios`: whether a set of scenarios reprices the market that it claims to follow."""

import dataclasses
from collections.abc import Callable, Iterator
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from vajax.checks.arguments import as_static_float, require_count, require_type
from vajax.checks.errors import InputError
from vajax.checks.fields import recheck
from vajax.checks.notices import warn
from vajax.checks.ranges import Range
from vajax.checks.refusals import require_known
from vajax.checks.rules import require_static
from vajax.contracts.options.european import Put
from vajax.kernels.compiling import jit
from vajax.models.market import Market, require_market
from vajax.models.quotes.black import implied_deviation
from vajax.mortality.life import Life
from vajax.scenarios.comparison import Comparison, Tally
from vajax.scenarios.correlations import CorrelationTally, RealisedCorrelation
from vajax.scenarios.generator import PriceIndex
from vajax.scenarios.sets import REAL_WORLD, Block, Scenarios
from vajax.scenarios.valuing import excess_returns
from vajax.valuation.verbs import price

MONEYNESS = (0.8, 1.0, 1.2)
FAN_LEVELS = (0.005, 0.05, 0.25, 0.5, 0.75, 0.95, 0.995)
_OPTION_TERMS = (1, 2, 3, 5, 7, 10, 15, 20, 25, 30)
_FEWEST_DRAWS, _MOST_IN_FAN, _MOST_FAN_DATES = 50, 10_000, 120
# Relative gaps that no test counts: a file's rounding, and the bias of a monthly step in an option.
_ROUNDING, _STEP_BIAS = 1e-5, 0.005


class ImpliedVols(NamedTuple):
    """Black volatilities of puts struck at the forward, by term."""

    terms: np.ndarray
    market: np.ndarray
    scenarios: np.ndarray
    stderr: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Consistency:
    """The outcome of `check_scenarios`. `write_report` makes a page of it.

    A gap fails if it is beyond `limit` standard errors, which is set so that a sound set fails any
    of its tests with probability `level` at most. `fans` holds each column's quantiles.
    """

    scenarios: Scenarios
    comparisons: dict[str, Comparison]
    implied_vols: ImpliedVols
    correlations: tuple[RealisedCorrelation, ...]
    fan_times: np.ndarray
    fans: dict[str, np.ndarray]
    level: float

    @property
    def test_count(self) -> int:
        return sum(len(comparison.times) for comparison in self.comparisons.values())

    @property
    def limit(self) -> float:
        """Bonferroni's, which holds however the tests depend on each other."""
        return -NormalDist().inv_cdf(self.level / (2 * self.test_count))

    @property
    def failures(self) -> dict[str, np.ndarray]:
        """The times at which each failing comparison fails."""
        times = {
            name: c.times[np.abs(c.scores) > self.limit] for name, c in self.comparisons.items()
        }
        return {name: at for name, at in times.items() if at.size}

    @property
    def passed(self) -> bool:
        return not self.failures

    @property
    def is_real_world(self) -> bool:
        return self.scenarios.info.get("measure") == REAL_WORLD

    def __repr__(self) -> str:
        failed = sum(map(len, self.failures.values()))
        if self.is_real_world:
            return (
                "Real-world scenarios, which are not meant to reprice the market: their risk "
                f"premia show in {failed} of {self.test_count} comparisons"
            )
        verdict = f"FAILED {failed} of" if failed else "Passed all"
        where = f": {', '.join(self.failures)}" if failed else ""
        return f"{verdict} {self.test_count} tests at a joint level of {100 * self.level:g}%{where}"


class _Test(NamedTuple):
    tally: Tally
    samples: Callable[[Block], np.ndarray]


def require_testable(scenarios: Scenarios) -> None:
    fewest = _FEWEST_DRAWS * scenarios.group_size
    require_count("the number of scenarios", scenarios.count, fewest, 10**9)


def check_scenarios(
    scenarios: Scenarios,
    market: Market,
    *,
    life: Life | None = None,
    inflation: PriceIndex | None = None,
    level: float = 0.01,
) -> Consistency:
    """Test that the scenarios reprice the market's bonds, indices and puts, at each whole year.

    With a `life` or `inflation`, the `survival` and `price_index` columns are tested too.
    """
    require_type("scenarios", scenarios, Scenarios, "generate_scenarios(market)")
    require_market(market)
    require_type("life", life, Life | None, "Life(age=55)")
    require_type("inflation", inflation, PriceIndex | None, "PriceIndex(JarrowYildirim(curve))")
    require_known("check_scenarios", market, life, inflation)
    recheck(market, life, inflation)
    level, group = as_static_float(level), scenarios.group_size
    require_static("level", level, Range(0, 0.5, "a chance of a false alarm", True, decimal=True))
    require_testable(scenarios)
    if scenarios.info.get("measure") == REAL_WORLD:
        warn(
            "These scenarios have risk premia, so they are not meant to reprice the market, and "
            "the gaps show only those premia. To test the generator, make them without `premia`."
        )
    tests = dict(_martingales(scenarios, market, life, inflation)) | dict(_puts(scenarios, market))
    correlations = CorrelationTally(scenarios, market)
    dates = len(scenarios.times)
    fan_rows = np.linspace(0, dates - 1, min(dates, _MOST_FAN_DATES + 1)).round().astype(int)
    kept, seen = [], 0
    for block in scenarios.blocks():
        for test in tests.values():
            test.tally.add(test.samples(block), group)
        correlations.add(block)
        if seen < _MOST_IN_FAN:
            kept.append({name: x[fan_rows, : _MOST_IN_FAN - seen] for name, x in block.items()})
            seen += block["index"].shape[1]
    comparisons = {name: test.tally.result() for name, test in tests.items()}
    fans = {
        name: np.quantile(np.hstack([block[name] for block in kept]), FAN_LEVELS, axis=1)
        for name in scenarios.names
    }
    vols = _implied_vols(comparisons[put_name(1.0)], market)
    times = scenarios.times[fan_rows]
    return Consistency(scenarios, comparisons, vols, correlations.result(), times, fans, level)


def put_name(moneyness: float) -> str:
    return f"put struck at {moneyness:.0%} of the forward"


def _rows(scenarios: Scenarios, wanted: Any) -> np.ndarray:
    """Those of the wanted dates that the scenarios have, or else their last."""
    rows = scenarios.rows_at(np.asarray(wanted, float))
    return rows[rows > 0] if (rows > 0).any() else np.array([len(scenarios.times) - 1])


@jit
def _curves(market: Market, times: Any) -> tuple[Array, Array]:
    return market.curve.discount(times), market.forward(times)


def _prices(market: Market, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Today's prices of 1 and of the index, each delivered at the times."""
    bond, forward = map(np.asarray, _curves(market, times))
    return bond, bond * forward


def _martingales(
    scenarios: Scenarios, market: Market, life: Life | None, inflation: PriceIndex | None
) -> Iterator[tuple[str, _Test]]:
    rows = _rows(scenarios, np.arange(1, 151))
    times = scenarios.times[rows]
    bond, index = _prices(market, times)

    def test(target: Any, samples: Callable[[Block], np.ndarray]) -> _Test:
        allowance = _ROUNDING * np.maximum(target, 1)
        tally = Tally(times, np.asarray(target), allowance, allowance / 10)
        return _Test(tally, lambda block: samples(block)[rows])

    yield "deflator", test(bond, lambda b: b["deflator"])
    spot = float(market.spot)
    yield "index", test(index / spot, lambda b: b["deflator"] * b["index"] / b["index"][0])
    if market.foreign is None:
        carry = float(market.dividend_yield)
        yield "index returns", test(0 * times, lambda b: excess_returns(b, scenarios.times, carry))
    for name in scenarios.indices[1:]:

        def earned(block: Block, name: str = name) -> np.ndarray:
            return block["deflator"] * block[name] / block[name][0]

        yield name, test(np.ones_like(times), earned)
    for name, term in scenarios.zero_terms.items():

        def deflated(block: Block, name: str = name, term: float = term) -> np.ndarray:
            return block["deflator"] * np.exp(-term * block[name])

        yield f"{term:g}-year bond", test(_prices(market, times + term)[0], deflated)
    for column, model in (("price_index", inflation), ("survival", life)):
        if model is not None and column not in scenarios.names:
            raise InputError(f"The scenarios have no column {column!r}: add it, or omit its model.")
    if inflation is not None:
        real_bond = _prices(inflation.market(market), times)[1]
        yield (
            "index-linked bond",
            test(real_bond, lambda b: b["deflator"] * b["price_index"] / b["price_index"][0]),
        )
    if life is not None:
        yield "survival", test(jit(Life.survival)(life, times), lambda b: b["survival"])


def _puts(scenarios: Scenarios, market: Market) -> Iterator[tuple[str, _Test]]:
    """For one unit of money in the index, so that the scenarios may start from any level."""
    rows = _rows(scenarios, _OPTION_TERMS)
    terms, spot = scenarios.times[rows], float(market.spot)
    bond, index = _prices(market, terms)
    strikes: Any = np.outer(MONEYNESS, index / bond / spot)
    prices = price(Put(spot * strikes, terms), market)
    values, errors = np.asarray(prices.value) / spot, np.asarray(prices.stderr) / spot
    for moneyness, strike, value, error in zip(MONEYNESS, strikes, values, errors, strict=True):

        def payoff(block: Block, strike: np.ndarray = strike[:, None]) -> np.ndarray:
            growth = block["index"][rows] / block["index"][0]
            return block["deflator"][rows] * np.maximum(strike - growth, 0)

        allowance = _STEP_BIAS * value + 4 * error + _ROUNDING
        # A put that pays in few scenarios is uncertain by at least what one of them would add.
        least_error = strike * bond / (4 * scenarios.count)
        yield put_name(moneyness), _Test(Tally(terms, value, allowance, least_error), payoff)


def _implied_vols(puts: Comparison, market: Market) -> ImpliedVols:
    prepaid = _prices(market, puts.times)[1] / float(market.spot)
    shares = np.stack([puts.target, puts.mean, puts.mean + puts.stderr]) / prepaid
    deviations = jax.jit(implied_deviation)(shares.clip(0, 1 - 1e-12), 1.0, 1.0, -1.0)
    model, ours, higher = np.asarray(deviations) / np.sqrt(puts.times)
    return ImpliedVols(puts.times, model, ours, higher - ours)
