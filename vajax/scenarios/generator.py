"""`generate_scenarios`: the market's simulation, as named columns."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vajax.checks.arguments import (
    CHOSEN_STEPS,
    as_count,
    as_floats,
    as_static_float,
    as_tuple,
    is_unstated,
    require_at_most,
    require_count,
    require_type,
)
from vajax.checks.errors import InputError
from vajax.checks.fields import Checked, Quantity, quantity, recheck
from vajax.checks.keys import checked_seed
from vajax.checks.notices import warn
from vajax.checks.ranges import POSITIVE_YEARS, VOLATILITY
from vajax.checks.refusals import require_known
from vajax.checks.rules import require_static
from vajax.contracts.contract import Grid, Jumps
from vajax.contracts.period import period_ends
from vajax.engines.block_runs import with_others
from vajax.kernels.compiling import jit
from vajax.kernels.origin import thread_settings, using
from vajax.kernels.threads import in_order
from vajax.kernels.tracing import replace
from vajax.models.equity.base import Fineness
from vajax.models.equity.black_scholes import BlackScholes
from vajax.models.foreign import Foreign
from vajax.models.market import Market, require_market
from vajax.models.simulation.market_step import driver_count
from vajax.models.simulation.paths import Paths
from vajax.models.simulation.premia import RiskPremia, simulate_world
from vajax.models.simulation.simulator import kept_rows
from vajax.models.simulation.timeline import Cuts
from vajax.mortality.life import Life
from vajax.numerics.noise import Noise, antithetic_noise
from vajax.results.records import VERSION, described
from vajax.scenarios.academy import AcademyEquity
from vajax.scenarios.sets import (
    REAL_WORLD,
    RISK_NEUTRAL,
    Block,
    Scenarios,
    index_column,
    zero_rate_name,
)
from vajax.valuation.cautions import in_market

_LARGEST_BLOCK, _MOST_BLOCK_CELLS = 1024, 2**21
_MOST_STEPS, _MOST_ZERO_TERMS = 100_000, 200
_MOST_PATH_STEPS = 10**12


class PriceIndex(Checked):
    """Inflation beside the equity index, on the same nominal rates.

    `model` is `JarrowYildirim` or `MeanRevertingInflation`, and `sigma` is the price index's own
    volatility. It is tied to equity only through nominal rates.
    """

    model: Foreign
    sigma: Quantity = quantity(VOLATILITY, default=0.0)

    def check_structure(self) -> None:
        require_type("PriceIndex.model", self.model, Foreign, "JarrowYildirim(real_curve)")

    def market(self, nominal: Market) -> Market:
        """The market whose index this is, starting from 1."""
        equity = BlackScholes(self.sigma)
        return Market(jnp.ones(()), nominal.curve, equity, nominal.rates, foreign=self.model)


class _Plan(NamedTuple):
    market: Market
    prices: Market | None
    life: Life | None
    premia: RiskPremia | None
    equity: AcademyEquity | None
    #: The steps, and those of them that end on dates.
    times: Array
    shown: int | Array
    zero_terms: tuple[float, ...]
    key: Array
    block_size: int


def generate_scenarios(
    market: Market,
    *,
    paths: int = 1_000,
    years: float = 30.0,
    dates_per_year: int = 12,
    steps_per_year: int = CHOSEN_STEPS,
    seed: int = 0,
    zero_terms: tuple[float, ...] = (1.0, 10.0),
    life: Life | None = None,
    inflation: PriceIndex | None = None,
    premia: RiskPremia | None = None,
    equity: AcademyEquity | None = None,
) -> Scenarios:
    """Scenarios of the market, made when read; risk-neutral unless there are `premia` or `equity`.

    The columns are `index`, `variance`, `short_rate`, `deflator` = exp(−∫r dt), and a continuous
    zero rate such as `zero_10y` for each of `zero_terms`. Each further index of the market has a
    column `index_NAME`. A `life` adds `survival`. `inflation` adds `price_index` and its continuous
    yearly growth over the last period, `inflation`; a market with a `foreign` curve gets the latter
    for its own index.

    `equity` puts the Academy's real-world model in the place of the market's first indices.

    With an even number of `paths`, neighbours are antithetic pairs. More paths only add scenarios.
    Without `steps_per_year`, the steps between dates are chosen as `MonteCarlo` chooses them.
    """
    require_market(market)
    require_type("life", life, Life | None, "Life(age=55)")
    require_type("inflation", inflation, PriceIndex | None, "PriceIndex(JarrowYildirim(curve))")
    require_type("premia", premia, RiskPremia | None, "RiskPremia(equity=0.04)")
    require_type("equity", equity, AcademyEquity | None, 'AcademyEquity(["US", "SMALL"])')
    require_known("generate_scenarios", market, life, inflation, premia)
    recheck(market, life, inflation, premia)
    paths, seed, years = as_count(paths), checked_seed("seed", seed), as_static_float(years)
    require_count("paths", paths, 1, 10**9)
    grid = _grid(years, as_count(dates_per_year), as_count(steps_per_year))
    fineness = market.equity.fineness() if is_unstated(steps_per_year) else None
    times, shown = _steps(grid, fineness)
    require_at_most("paths × steps", paths * (len(times) - 1), _MOST_PATH_STEPS, "give fewer")
    _check_models(market, inflation, premia)
    if equity is not None:
        _check_academy(market, premia, grid)
    warn(*in_market(market, years))
    block_size = min(_LARGEST_BLOCK, 2 ** int(math.log2(_MOST_BLOCK_CELLS / len(times))))
    prices = None if inflation is None else inflation.market(market)
    terms = _zero_terms(zero_terms)
    plan = _Plan(
        market, prices, life, premia, equity, times, shown, terms, jax.random.key(seed), block_size
    )
    antithetic = paths % 2 == 0
    # The kernel keeps a pair's members half a block apart.
    halves = np.arange(block_size).reshape(2, -1)
    order = halves.T.ravel() if antithetic else halves[0]

    settings = thread_settings()

    def source(names: tuple[str, ...]) -> Iterator[Block]:
        @using(settings)
        def block(first: int) -> Block:
            columns = _block(plan, np.int32(first // len(order)))
            return {name: _finite(name, columns[name])[:, order[: paths - first]] for name in names}

        return in_order(block, range(0, paths, len(order)))

    model = {
        "market": market,
        "life": life,
        "inflation": inflation,
        "premia": premia,
        "equity": equity,
    }
    info = {
        "vajax_version": VERSION,
        "measure": RISK_NEUTRAL if premia is equity is None else REAL_WORLD,
        "seed": seed,
        "antithetic": antithetic,
        "steps_per_year": int(np.diff(kept_rows(np.arange(len(times)), shown)[-3:]).max())
        * int(dates_per_year),
        "dividend_yield": float(market.dividend_yield),
        "model": {name: described(part) for name, part in model.items() if part is not None},
    }
    if equity is not None:
        info["total_return"] = True
    return Scenarios(grid.dates, paths, _names(plan), info, source)


def _grid(years: float, dates_per_year: int, steps_per_year: int) -> Grid:
    require_static("years", years, POSITIVE_YEARS)
    require_count("dates_per_year", dates_per_year, 1, 365)
    require_count("steps_per_year", steps_per_year, 1, int(min(10_000, _MOST_STEPS / years)))
    return Grid.through(period_ends(0.0, years, dates_per_year), dates_per_year, steps_per_year)


def _steps(grid: Grid, fineness: Fineness | None) -> tuple[Array, Any]:
    if fineness is None:
        return grid.times, grid.stride
    ends: Any = grid.stride * Cuts.of(grid.dates, grid.stride, fineness).ends
    return as_floats(np.interp(np.arange(ends[-1] + 1), ends, grid.dates)), ends


def _zero_terms(given: Any) -> tuple[float, ...]:
    listed = as_tuple(given.tolist() if eqx.is_array(given) else given)
    require_count("the number of zero_terms", len(listed), 0, _MOST_ZERO_TERMS)
    terms = [as_static_float(term) for term in listed]
    for term in terms:
        require_static("zero_terms", term, POSITIVE_YEARS)
    return tuple(sorted(set(terms)))


def _check_models(market: Market, inflation: PriceIndex | None, premia: RiskPremia | None) -> None:
    if not market.equity.has("step"):
        raise InputError(f"{type(market.equity).__name__} has no simulation step: give it `step`.")
    if premia is not None:
        premia.check_market(market)
    if inflation is None:
        return
    if market.foreign is not None:
        raise InputError("inflation is given, but the market has a `foreign` curve too: omit one.")
    if market.correlation is not None and np.any(market.correlation.vol_rate):
        raise InputError(
            f"Correlation.vol_rate = {market.correlation.vol_rate} does not go with `inflation`: "
            "give 0."
        )


def _check_academy(market: Market, premia: RiskPremia | None, grid: Grid) -> None:
    if not np.allclose(np.diff(grid.dates), 1 / 12, atol=1e-4):
        raise InputError(
            "The Academy's model is monthly: give dates_per_year=12, and years in whole months."
        )
    if market.foreign is not None:
        raise InputError("equity is given, but the market's index has a `foreign` curve: omit one.")
    if premia is not None and np.any(premia.equity):
        raise InputError(
            f"RiskPremia.equity = {premia.equity} does not go with the Academy's model, which has "
            "its own drift: give only a `rate` premium."
        )


def _names(plan: _Plan) -> tuple[str, ...]:
    equity = plan.market.equity
    return (
        "index",
        *_other_indices(plan),
        *["variance"]
        * any((plan.equity, equity.has("diffusion"), equity.has("expected_variance"))),
        "short_rate",
        "deflator",
        *map(zero_rate_name, plan.zero_terms),
        *["price_index"] * (plan.prices is not None),
        *["inflation"] * (plan.prices is not None or plan.market.foreign is not None),
        *["survival"] * (plan.life is not None),
    )


def _other_indices(plan: _Plan) -> list[str]:
    indices = plan.market.indices
    names = ("",) if indices is None else indices.names
    if plan.equity is not None:
        names += plan.equity.funds[len(names) :]
    if len(set(names)) < len(names):
        raise InputError(f"The indices would be named {names}: rename the market's.")
    return [index_column(name) for name in names[1:]]


def _finite(name: str, column: Array) -> np.ndarray:
    values = np.asarray(column)
    if not np.isfinite(values).all():
        raise InputError(
            f"The scenarios' {name} is not finite: check the model's units, or give more "
            "steps_per_year."
        )
    return values


@jit
def _block(plan: _Plan, number: Any) -> dict[str, Array]:
    market, key = plan.market, jax.random.fold_in(plan.key, number)
    count = driver_count(market)
    noise = antithetic_noise(key, len(plan.times) - 1, count + 3, plan.block_size)
    paths = simulate_world(market, plan.times, noise[:count], plan.shown, plan.premia)
    times = paths.times[:, None]
    columns = {
        "index": paths.index,
        "variance": market.equity.volatility(paths.volatility_state, times) ** 2,
        "short_rate": sum(paths.rate_factors, market.mean_short_rate(times)),
        "deflator": paths.discount,
    }
    columns |= _indices(plan, paths, key)
    for term in plan.zero_terms:
        bond = market.bond(times, times + term, paths.rate_factors)
        columns[zero_rate_name(term)] = -jnp.log(bond) / term
    if plan.prices is not None:
        columns["price_index"] = _price_index(plan, plan.prices, noise)
    if plan.prices is not None or market.foreign is not None:
        log_level = jnp.log(columns.get("price_index", paths.index))
        growth = jnp.diff(log_level, axis=0) / jnp.diff(times, axis=0)
        priced = plan.prices or market
        today = jnp.log(priced.forward(times[1]) / priced.spot) / times[1]
        columns["inflation"] = jnp.vstack([today + jnp.zeros_like(growth[:1]), growth])
    if plan.life is not None:
        own_key = jax.random.fold_in(key, 1)
        columns["survival"] = plan.life.sample_survival(paths.times, own_key, plan.block_size)
    return {name: jnp.broadcast_to(columns[name], paths.index.shape) for name in _names(plan)}


def _indices(plan: _Plan, paths: Paths, key: Array) -> dict[str, Array]:
    """The further indices, and whatever the Academy's model replaces."""
    market, names, periods = plan.market, _other_indices(plan), len(paths.times) - 1
    columns: dict[str, Array] = {}
    if plan.equity is not None:
        wealth, vols = plan.equity.simulate(jax.random.fold_in(key, 3), periods, plan.block_size)
        index = market.spot * wealth[:, 0] * jnp.exp(-market.dividend_yield * paths.times)[:, None]
        paths, columns = replace(paths, index=index), {"index": index, "variance": vols[:, 0] ** 2}
        columns |= zip(names, wealth.swapaxes(0, 1)[1:], strict=False)
    if market.indices is not None:
        spots = market.indices.spots
        draws = antithetic_noise(jax.random.fold_in(key, 2), periods, len(spots), plan.block_size)
        start = jnp.broadcast_to(spots[:, None], (len(spots), plan.block_size))
        made: Any = with_others(market, paths, [x.normal for x in draws], start, True, Jumps())[0]
        for i, name in enumerate(names[: len(spots)]):
            columns[name] = spots[i] * columns[name] if name in columns else made.others[:, i]
    return columns


def _price_index(plan: _Plan, prices: Market, noise: list[Noise]) -> Array:
    *rates, own, real, bridge = noise[1 + plan.market.equity.drivers :]
    premia = None if plan.premia is None else RiskPremia(rate=plan.premia.rate)
    shared = [own, *rates, real, bridge]
    return simulate_world(prices, plan.times, shared, plan.shown, premia).index
