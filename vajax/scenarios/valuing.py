"""A contract's value and its losses on given scenarios, with no model behind them."""

import dataclasses
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vajax.checks.arguments import require_count, require_type
from vajax.checks.errors import InputError, brief
from vajax.checks.fields import recheck
from vajax.checks.keys import checked_seed
from vajax.checks.notices import warn
from vajax.checks.refusals import require_known
from vajax.contracts.annuities.annuity import AnyTermAnnuity, Policy
from vajax.contracts.annuities.many import Holding, Policies, as_contract, policies_in
from vajax.contracts.annuities.stretches import runs_in_stretches
from vajax.contracts.contract import Contract
from vajax.contracts.funds.allocation import Allocation
from vajax.contracts.options.european import European
from vajax.contracts.options.path_payoff import PathPayoff
from vajax.contracts.riders.income import GMIB, AnnuityOption, Shortfall
from vajax.engines.results import Valuation
from vajax.kernels.compiling import jit
from vajax.kernels.subclasses import overrides, own_rules
from vajax.kernels.tracing import replace
from vajax.models.curves.curve import YieldCurve
from vajax.models.equity.black_scholes import BlackScholes
from vajax.models.indices import Indices
from vajax.models.market import Market
from vajax.models.simulation.paths import Paths
from vajax.numerics.types import PyTree
from vajax.results.tails import Losses, standard_error
from vajax.scenarios.curves import ScenarioMarket
from vajax.scenarios.sets import REAL_WORLD, RISK_NEUTRAL, Scenarios
from vajax.valuation.cautions import between_months, in_policies

_SUSPECT_ERRORS = 5
#: A share of the value's parts that is too small to warn of.
_NEGLIGIBLE = 1e-3
#: Beyond the numbers of blocks, from which scenarios and lives are drawn with the same seed.
_FUND_STREAM = 2**31 - 1


class PathBlock(NamedTuple):
    """Some scenarios as a contract sees them. Paths after the first `used` repeat earlier ones."""

    paths: Paths
    market: Any
    used: int


def price_on(
    contract: Contract | Holding, scenarios: Scenarios, *, assumptions: Any = None
) -> Valuation:
    """The contract's value as its mean over risk-neutral scenarios, ours or a vendor's.

    The scenarios must hold all of the contract's dates. Bonds, for a mixed fund or an annuity, are
    priced from their zero rates. The model that our own scenarios record fills in the other terms.
    A vendor's are joined by straight lines and flat beyond the ends, with a warning if that choice
    matters. Mortality is the contract's own, and a fund's tracking error is drawn as by `losses`.

    A book gives its total. One in a built-in layout takes `assumptions`, as `value_portfolio` does.
    """
    require_type("scenarios", scenarios, Scenarios, 'read_scenarios("s.parquet")')
    if scenarios.info.get("measure") == REAL_WORLD:
        raise InputError(
            "These scenarios have risk premia, so their mean is no price: generate them without "
            "premia, or use `losses` or `reserve`."
        )
    contract = contract_on(contract, scenarios, assumptions)
    parts = _present_values("price_on", contract, scenarios, None)
    if scenarios.info.get("measure") != RISK_NEUTRAL:
        _warn_of_drift(scenarios)
    draws = np.vstack([parts, parts.sum(axis=0)])
    means, errors = draws.mean(axis=-1), standard_error(draws, scenarios.group_size)
    values, spreads = (dict(zip(contract.part_names, x[:-1], strict=True)) for x in (means, errors))
    return jax.device_put(Valuation(means[-1], errors[-1], values, spreads, "scenarios"))


def losses(
    contract: Contract | Holding, scenarios: Scenarios, *, seed: int = 0, assumptions: Any = None
) -> Losses:
    """The contract's loss in each scenario, discounted at the scenario's short rates.

    Each scenario draws any random mortality, and any fund's tracking error, from `seed`. The policy
    stands for a large cohort, so the luck of one life is not in the loss. A book has its
    expected mortality, and takes `assumptions` as in `price_on`.
    """
    require_type("scenarios", scenarios, Scenarios, "generate_scenarios(market)")
    key = jax.random.key(checked_seed("seed", seed))
    contract = contract_on(contract, scenarios, assumptions)
    lives = [x.life for x in policies_in(contract) if x.life is not None]
    if isinstance(contract, Policies) and any(x.mortality.is_random for x in lives):
        warn("A book's losses take its random mortality as expected, so their tail is too thin.")
    parts = _present_values("losses", contract, scenarios, key)
    return Losses(parts.sum(axis=0), scenarios.group_size)


def warn_unless_priced(scenarios: Scenarios) -> None:
    """For a caller that gives a mean over any scenarios."""
    if scenarios.info.get("measure") == REAL_WORLD:
        warn("These scenarios have risk premia, so a value is a mean loss on them, and no price.")
    elif scenarios.info.get("measure") != RISK_NEUTRAL:
        _warn_of_drift(scenarios)


def market_like(scenarios: Scenarios) -> Market:
    """A market that shares only its number of indices with the scenarios, for a book's funds."""
    count, indices = len(scenarios.indices), None
    with jax.ensure_compile_time_eval():
        if count > 1:
            indices = Indices(
                scenarios.indices, np.full(count, 0.1), np.eye(count), np.ones(count - 1)
            )
        return Market(1.0, YieldCurve.flat(0.0), BlackScholes(0.1), indices=indices)


def contract_on(given: Any, scenarios: Scenarios, assumptions: Any) -> Contract:
    """A book as one contract, with its funds on the scenarios' indices."""
    if assumptions is None:
        return as_contract(given, market_like(scenarios) if hasattr(given, "fund_shares") else None)
    if not hasattr(given, "fund_shares"):
        raise InputError(
            f"assumptions are for a book in a built-in layout, and a {type(given).__name__} has "
            "its own life, behaviour and fund: omit them."
        )
    if not hasattr(assumptions, "fund_map"):
        raise InputError(
            f"assumptions = {brief(assumptions)} is not valid: give Assumptions(Makeham())."
        )
    return given.as_contract(market_like(scenarios), assumptions)


def path_blocks(
    contract: Contract,
    scenarios: Scenarios,
    key: Array | None = None,
    padding: int = 0,
    until: float | None = None,
    with_variance: bool = False,
) -> Iterator[PathBlock]:
    """The scenarios on the contract's dates, which for a book are monthly, a block at a time.

    All blocks have one shape. `padding` more dates repeat the last. `key` draws tracking errors.
    After `until` years the market stands still, for a caller that reads nothing later. Any
    variance becomes the paths' `volatility_state`, if it is wanted.
    """
    dates = _dates(contract)
    with jax.ensure_compile_time_eval():
        rows, market = scenarios.rows_at(dates), ScenarioMarket.of(scenarios)
    if until is not None:
        rows = rows[np.minimum(np.arange(len(rows)), (dates <= until + 1e-6).sum() - 1)]
    if (rows < 0).any():
        date = dates[-1] if until is None and rows[-1] < 0 else dates[rows < 0][0]
        raise _missing_date(date, scenarios, isinstance(contract, Policies))
    require_count("the number of scenarios", scenarios.count, 2 * scenarios.group_size, 10**8)
    dates, rows = (np.pad(x, (0, padding), mode="edge") for x in (dates, rows))
    others, drivers = _other_indices(contract, scenarios), contract.fund_drivers
    is_credited = any(policy.is_credited for policy in policies_in(contract))
    if is_credited and scenarios.info.get("total_return") and not scenarios.info["dividend_yield"]:
        warn(
            "The scenarios' index includes its dividends, and an indexed annuity is credited on "
            "the price: give the market or read_scenarios a dividend_yield, to take them out."
        )
    key, width, seen = jax.random.key(0) if key is None else key, 0, 0
    variance = ["variance"] * (with_variance and "variance" in scenarios.names)
    for block in scenarios.blocks(["index", "deflator", *others, *variance, *market.names]):
        used = block["index"].shape[1]
        # A short last block is padded, so that it needs no compilation of its own.
        width = max(width, used)
        own: Any = {name: x[rows][:, np.arange(width) % used] for name, x in block.items()}
        numbers = seen + np.arange(width)
        paths = Paths(
            dates,  # type: ignore[arg-type]
            own["index"],
            own["deflator"] / own["deflator"][0],
            own.get("variance", ()),
            rate_factors=tuple(own[name] for name in market.names),
            others=np.stack([own[x] for x in others], 1) if others else None,  # type: ignore[arg-type]
            fund_noise=_normals(key, numbers, (len(dates), drivers)) if drivers else None,
        )
        yield PathBlock(paths, replace(market, spot=np.asarray(own["index"][0, 0])), used)
        seen += used


def evened(blocks: Iterator[PathBlock], count: int, width: int) -> Iterator[PathBlock]:
    """`count` scenarios cut anew. The last block is filled up with repeats."""

    def columns(paths: Paths, places: np.ndarray) -> Paths:
        return jax.tree.map(lambda x: x if x.ndim == 1 else x[..., places], paths)

    def joined(first: Any, second: Any) -> Any:
        library = np if isinstance(first, np.ndarray) else jnp
        return first if first.ndim == 1 else library.concatenate([first, second], axis=-1)

    waiting = None
    for paths, market, used in blocks:
        paths = columns(paths, np.arange(used))
        paths = paths if waiting is None else jax.tree.map(joined, waiting, paths)
        while count and (held := paths.index.shape[1]) >= min(width, count):
            yield PathBlock(columns(paths, np.arange(width) % held), market, min(width, count))
            paths, count = columns(paths, np.arange(width, held)), max(0, count - width)
        waiting = paths


def _other_indices(contract: Contract, scenarios: Scenarios) -> tuple[str, ...]:
    """The columns of further indices, unless the contract is on the first alone."""
    count, policies = len(scenarios.indices), policies_in(contract)
    widths = {x.fund.funds.shape[1] for x in policies if isinstance(x.fund, Allocation)}
    if widths == {1}:
        return ()
    for width in widths - {count}:
        raise InputError(
            f"The funds have weights on {width} indices, and the scenarios hold {count} "
            f"({', '.join(scenarios.indices)}): generate them from a market with those indices, or "
            "name a file's with read_scenarios(..., indices=[...])."
        )
    return scenarios.indices[1:]


def _present_values(verb: str, contract: Contract, scenarios: Scenarios, key: Any) -> np.ndarray:
    """[parts, scenarios]. With a key, mortality is drawn; without, it is as expected."""
    require_known(verb, contract)
    results, doubt = [], 0.0
    valued, padding = in_shared_shape(contract, key is not None)
    for number, (paths, market, used) in enumerate(path_blocks(contract, scenarios, key, padding)):
        parts = _parts(valued, paths, market, key, np.int32(number))
        results.append(np.asarray(parts)[:, :used])
        if not number and (other := other_reading(contract, market)) is not None:
            doubt = float((_parts(valued, paths, other, key, np.int32(0)) - parts).sum(0).mean())
    if not np.isfinite(values := np.hstack(results)).all():
        scenario = 1 + int(np.argmin(np.isfinite(values).all(axis=0)))
        raise InputError(f"The contract's value in scenario {scenario} is not finite: check it.")
    error = standard_error(values.sum(axis=0), scenarios.group_size)
    warn_of_curve(scenarios, doubt, error, np.abs(values.mean(axis=1)).sum())
    warn_of_contract(contract, market)
    return values


def other_reading(contract: Contract, market: ScenarioMarket) -> ScenarioMarket | None:
    """The market with a vendor's curve filled in another way, if that could matter."""
    matters = market.model is None and market.terms and _uses_bonds(contract)
    return dataclasses.replace(market, other_reading=True) if matters else None


def warn_of_curve(scenarios: Scenarios, doubt: float, error: float, size: float) -> None:
    """If the `other_reading` moves a figure by `doubt`."""
    if abs(doubt) > max(error / 2, _NEGLIGIBLE * size):
        warn(
            f"The contract needs bonds of other terms than the scenarios' "
            f"({', '.join(scenarios.zero_terms)}), and filling those in another way moves its "
            f"value by {doubt:,.3g}: add zero rates up to the longest term that it needs."
        )


def warn_of_contract(contract: Contract, market: ScenarioMarket) -> None:
    paid = 0.0 if market.known_yield is None else market.known_yield
    warn(*in_policies(contract, market.spot, paid))
    if isinstance(contract, Policies):
        warn(*between_months(contract))


@jit
def _normals(key: Array, numbers: np.ndarray, shape: tuple[int, int]) -> Array:
    """Each scenario has its own draws, however they come in blocks."""
    key = jax.random.fold_in(key, _FUND_STREAM)
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, numbers)
    return jax.vmap(lambda key: jax.random.normal(key, shape, jnp.float32), out_axes=-1)(keys)


def in_shared_shape(contract: Any, draws_lives: bool) -> tuple[Contract, int]:
    """A policy with its term as data, and the empty periods that make it one of a few sizes."""
    periods, life = len(_dates(contract)) - 1, getattr(contract, "life", None)
    if not runs_in_stretches(contract) or (draws_lives and life and life.mortality.is_random):
        return contract, 0
    return AnyTermAnnuity.of(contract.annuity), 2 ** (periods - 1).bit_length() - periods


def _uses_bonds(contract: Contract) -> bool:
    if isinstance(contract, Policies):
        return any(map(_uses_bonds, contract.samples))
    if not isinstance(contract, Policy):
        return not isinstance(contract, European | PathPayoff)
    if getattr(contract, "interim", None) is not None:
        return True
    policy = contract.annuity
    converts = any(isinstance(x, GMIB | AnnuityOption | Shortfall) for x in policy.riders)
    return converts or policy.mixed_fund is not None or own_rules(contract) is not None


def _dates(contract: Contract) -> np.ndarray:
    require_type("contract", contract, Contract, "VariableAnnuity(premium=100.0, term=10)")
    recheck(contract)
    if (reason := contract.why_not_simulated()) is not None:
        raise InputError(f"Scenarios cannot value this contract: {reason}. Use `price` with PDE().")
    if contract.shape:
        raise InputError(f"The contract is an array of shape {contract.shape}: give one at a time.")
    is_plain = "grid" not in overrides(type(contract))
    if isinstance(contract, European) and is_plain:
        return np.array([0.0, float(contract.term)])
    if isinstance(contract, Policy) and is_plain:
        return contract.annuity.dates
    if isinstance(contract, Policies):
        return np.arange(contract.last_month + 1) / 12
    grid = contract.grid(1)
    return np.asarray(grid.times)[:: grid.stride]


def _missing_date(date: float, scenarios: Scenarios, is_book: bool) -> InputError:
    if date > scenarios.times[-1]:
        return InputError(
            f"The scenarios end at {scenarios.times[-1]:g} years and the contract has a date at "
            f"{date:.4g}: give longer scenarios."
        )
    if is_book:
        return InputError(
            f"The scenarios have no date at {date:.4g} years: a book needs monthly ones."
        )
    return InputError(
        f"The contract has a date at {date:.4g} years and the scenarios have none: give finer "
        "scenarios, or a policy whose periods_per_year and duration fall on their dates."
    )


@jit
def _parts(contract: Contract, paths: Paths, market: Any, key: Array | None, number: Any) -> Array:
    width, life = paths.index.shape[1], getattr(contract, "life", None)
    if key is not None and life is not None and life.mortality.is_random:
        survival = life.sample_survival(paths.times, jax.random.fold_in(key, number), width)
        paths = dataclasses.replace(paths, survival=survival)
    parts = contract.outcome(paths, market).parts
    return jnp.stack([jnp.broadcast_to(parts[name], (width,)) for name in contract.part_names])


def _warn_of_drift(scenarios: Scenarios) -> None:
    """A file need not say that it is real-world, but its index gives it away."""
    stated = scenarios.info.get("dividend_yield")
    blocks = scenarios.blocks(["index", "deflator"])
    draws = np.hstack([excess_returns(b, scenarios.times, stated or 0.0)[-1] for b in blocks])
    mean, error = draws.mean(), standard_error(draws, scenarios.group_size)
    # With no stated yield, only a gain is suspect: dividends explain a loss.
    if (mean if stated is None else abs(mean)) > _SUSPECT_ERRORS * error + 1e-4:
        warnings.warn(
            f"The scenarios' deflated index drifts by {mean / scenarios.times[-1]:.2%} a year, so "
            "they are not risk-neutral and this is no market value. See `check_scenarios`.",
            stacklevel=3,
        )


def excess_returns(block: dict[str, np.ndarray], times: np.ndarray, carry: PyTree) -> np.ndarray:
    """The running sum of the deflated index's returns, which has mean 0 if it is risk-neutral.

    `carry` is the dividend yield to each time.
    """
    deflated = block["index"] * block["deflator"] * np.exp(carry * times)[:, None]
    returns = deflated[1:] / deflated[:-1] - 1
    return np.vstack([np.zeros_like(returns[:1]), np.cumsum(returns, axis=0)])
