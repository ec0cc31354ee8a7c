"""What an account is invested in: the rule that turns the market's paths into its growth."""

import abc
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from vajax.checks.errors import InputError
from vajax.checks.fields import Checked
from vajax.checks.ranges import Range
from vajax.contracts.period import Period
from vajax.models.market import Market
from vajax.models.simulation.paths import Paths
from vajax.numerics.elementary import root
from vajax.numerics.types import PyTree, Real

TRACKING_ERROR = Range(0, 0.5, "a yearly volatility", decimal=True)
_OWN_NOISE = "a tracking error is noise of the fund's own"


class Returns(NamedTuple):
    """The market over some periods. The last ones may have no length, and must change nothing."""

    #: At the start of the first period, and at the end of each.
    paths: Paths
    market: Market
    periods: Period
    reinvest_dividends: bool

    @property
    def main(self) -> Array:
        """The factors [periods, paths] by which the market's own index grows."""
        return _main_growth(self.paths, self.market, self.reinvest_dividends)

    @property
    def cash(self) -> Array:
        """The factors by which money grows at the short rate."""
        return self.paths.discount[:-1] / self.paths.discount[1:]


def tracked(growth: Array, paths: Paths, errors: Array | None) -> Array:
    """`growth` [periods, ..., paths] times lognormal noise of mean 1, one for each fund."""
    # On the one path of forwards, every martingale stays at its mean.
    if errors is None or (paths.fund_noise is None and paths.index.shape[1] == 1):
        return growth
    if paths.fund_noise is None:
        raise InputError(
            f"These paths cannot value the policy, because {_OWN_NOISE}: omit tracking_error, or "
            "give the policy itself to `price`."
        )
    size = root(jnp.diff(paths.times))[:, None, None] * errors[..., None]
    return growth * jnp.exp(size * paths.fund_noise[1:] - size**2 / 2).reshape(growth.shape)


def _main_growth(paths: Paths, market: Market, reinvest_dividends: bool) -> Array:
    growth = paths.index[1:] / paths.index[:-1]
    if reinvest_dividends:
        growth = growth * jnp.exp(market.dividend_yield * jnp.diff(paths.times))[:, None]
    return growth


def index_growth(paths: Paths, market: Market, reinvest_dividends: bool) -> Array:
    """Factors [periods, indices, paths]."""
    main, others = _main_growth(paths, market, reinvest_dividends)[:, None], paths.others
    return main if others is None else jnp.concatenate([main, others[1:] / others[:-1]], axis=1)


class Investment(Checked):
    """The base class of what a policy's `fund` can be."""

    #: Whether the insurer holds the assets and credits a return, so that it owes the whole account.
    is_credited: ClassVar[bool] = False

    @property
    def reads_other_indices(self) -> bool:
        return False

    @property
    def dates_per_year(self) -> tuple[int, ...]:
        """How many times a year each kind of its events falls."""
        return ()

    @property
    def drivers(self) -> int:
        """How many normals of its own it needs in each period, as the paths' `fund_noise`."""
        return 0

    def why_only_simulated(self) -> str | None:
        """Why formulas, grids and backtests cannot follow it, if they would not see that alone."""
        return _OWN_NOISE if self.drivers else None

    @property
    def jump_dates(self) -> tuple[int, ...]:
        """The positions of the policy's dates on which a simulation must hold the index still."""
        return ()

    def with_jump_dates(self, policy_times: np.ndarray | None) -> "Investment":
        """With its `jump_dates` among these, or with None only a mark that it has some."""
        return self

    def years_to_kink(self, duration: Real) -> Real:
        """How long the account's growth stays a smooth function of the index."""
        return jnp.inf

    def start(self, duration: Real) -> PyTree:
        """What it remembers today. Each array has a last axis of length 1, for the paths."""
        return None

    @abc.abstractmethod
    def growth(self, returns: Returns, memory: PyTree) -> tuple[Array, PyTree]:
        """The account's factors [periods, paths], and what it remembers after them."""
