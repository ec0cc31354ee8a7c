"""`Hedge`: a plan to trade against the policies, and its gains along scenarios."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from vajax.checks.arguments import as_count, require_choice, require_count, require_type
from vajax.checks.errors import InputError
from vajax.checks.fields import Checked, Quantity, quantity
from vajax.checks.ranges import SHARE
from vajax.contracts.annuities.many import Policies
from vajax.hedging.books.hedger import Hedger, months_apart, starting_from
from vajax.hedging.books.samples import Outlook, outlook_of
from vajax.hedging.exposure import Exposure
from vajax.hedging.instruments import Costs, Instruments
from vajax.hedging.limits import require_hedger
from vajax.hedging.trading import STRATEGIES, Strategy, Tape, trade
from vajax.hedging.world import World, as_world, marked_by
from vajax.kernels.tracing import replace
from vajax.models.market import Market
from vajax.scenarios.curves import ScenarioMarket
from vajax.scenarios.sets import Scenarios
from vajax.scenarios.valuing import PathBlock
from vajax.valuation.cautions import in_market


class Hedge(Checked):
    """A future hedge of all the policies' claims less income, for `reserve`.

    The hedger takes its Greeks from the risk-neutral `market`, which in a job is the job's own, and
    trades at the scenarios' prices. `strategy`, `instruments`, `costs`, `rebalances_per_year` and
    `inner_paths` are as in a book's `backtest`, but there are no options. `error_factor` is the
    share of the hedge's benefit that is given no credit, VM-21's E.
    """

    market: Market | None = None
    strategy: str | Strategy = "delta"
    error_factor: Quantity = quantity(SHARE, default=0.1, kw_only=True)
    instruments: Instruments = eqx.field(default_factory=Instruments, kw_only=True)
    costs: Costs = eqx.field(default_factory=Costs, kw_only=True)
    rebalances_per_year: int = eqx.field(static=True, converter=as_count, default=12, kw_only=True)
    inner_paths: int = eqx.field(static=True, converter=as_count, default=1_024, kw_only=True)

    def check_structure(self) -> None:
        if self.market is not None:
            require_hedger(self.market)
        if not isinstance(self.strategy, Strategy):
            require_choice("Hedge.strategy", self.strategy, STRATEGIES)
        require_type("Hedge.instruments", self.instruments, Instruments, 'Instruments("swap")')
        require_type("Hedge.costs", self.costs, Costs, "Costs(index=0.0005)")
        require_count("Hedge.rebalances_per_year", self.rebalances_per_year, 1, 12)
        months_apart(self.rebalances_per_year)
        require_count("Hedge.inner_paths", self.inner_paths, 512, 10**6)
        if np.any(_strategy(self).vega):
            raise InputError(
                "Hedge.strategy buys options, and scenarios hold no prices for them: give one with "
                'no vega, such as "delta-rho".'
            )


def _strategy(hedge: Hedge) -> Strategy:
    given = hedge.strategy
    return given if isinstance(given, Strategy) else Strategy(**STRATEGIES[given])


def hedger_for(hedge: Hedge, policies: Policies, first: PathBlock, years: int, key: Any) -> Hedger:
    """One who starts where the scenarios do."""
    if hedge.market is None:
        raise InputError("Hedge.market is missing: give the risk-neutral market of its Greeks.")
    if first.market.known_yield is None:
        raise InputError(
            "A hedge earns the index's dividends, which the scenarios do not state: give "
            "read_scenarios(..., dividend_yield=...), with 0 for a total-return index."
        )
    if np.any(_strategy(hedge).rho) and not first.market.terms:
        raise InputError(
            "The hedge buys bonds, and the scenarios have no zero rates to price them: add columns "
            'such as zero_1y, zero_10y and zero_30y, or give the strategy "delta".'
        )
    others = () if first.paths.others is None else first.paths.others[0, :, 0]
    market = starting_from(hedge.market, [first.paths.index[0, 0], *others])
    horizon = min(years, policies.last_month / 12)
    return Hedger.of(policies, market, hedge.instruments, horizon, hedge.inner_paths, key)


def outlook_on(block: PathBlock, market: Market) -> Outlook:
    """With no variance, today's is kept. With no curve, it is flat at the short rate."""
    paths, curves = block.paths, block.market
    if not curves.terms:
        rates = -12 * np.diff(np.log(paths.discount), axis=0)
        paths = replace(paths, rate_factors=(np.vstack([rates[:1], rates]),))
        curves = ScenarioMarket(("short_rate",), (1.0,), curves.known_yield, None)
    volatility: Any = market.equity.volatility(market.equity.initial_state(), jnp.zeros(()))
    if isinstance(paths.volatility_state, np.ndarray):
        volatility = np.sqrt(np.maximum(paths.volatility_state, 0))
    volatility = volatility + 0 * paths.index
    moments = as_world(paths, market, volatility, marked_by(market, volatility)).moments
    return outlook_of(market, World(moments, curves))


def gains(hedge: Hedge, hedger: Hedger, block: PathBlock, owed: Exposure, years: int) -> np.ndarray:
    """To each year end [years, paths], in today's money and after costs."""
    world, months = outlook_on(block, hedger.market).world, len(owed.delta)
    world = replace(world, moments=jax.tree.map(lambda x: x[:months], world.moments))
    is_due = np.arange(months) % months_apart(hedge.rebalances_per_year) == 0
    zeros = np.zeros_like(owed.vega)
    owed = owed._replace(value=zeros, gamma=zeros)
    tape = Tape.of(hedger.market, world, owed, zeros, hedger.payment_dates, rebalances=is_due)
    so_far = np.cumsum(np.asarray(trade(_strategy(hedge), hedge.costs, tape).profit), axis=0)
    return so_far[np.minimum(12 * np.arange(1, years + 1), len(so_far)) - 1]


def doubts(
    hedge: Hedge, hedger: Hedger, scenarios: Scenarios, first: PathBlock, years: int
) -> Iterator[str]:
    yield from in_market(hedger.market, hedger.months / 12)
    yield from hedger.doubts(outlook_on(first, hedger.market), 12 * years)
    longest, terms = hedger.payment_dates.max(), first.market.terms
    if np.any(_strategy(hedge).rho) and first.market.model is None and longest > terms[-1]:
        yield (
            f"The hedge's longest bond has {longest:.3g} years, and the scenarios' curve is taken "
            f"as flat beyond {list(scenarios.zero_terms)[-1]}, which may give it gains that no "
            "market would: add longer zero rates."
        )
