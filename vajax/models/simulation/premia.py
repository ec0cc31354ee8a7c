"""The real world: a market's dynamics with risk premia added to its drifts."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from vajax.checks.errors import InputError
from vajax.checks.fields import Checked, Quantity, quantity
from vajax.checks.ranges import Range
from vajax.kernels.tracing import known, replace
from vajax.models.market import Market
from vajax.models.rates.gaussian import time_integral
from vajax.models.simulation.market_step import Variant
from vajax.models.simulation.paths import Paths
from vajax.models.simulation.simulator import kept_rows, simulate
from vajax.numerics.noise import Noise


class RiskPremia(Checked):
    """What the real world adds to risk-neutral drifts, as continuous yearly rates.

    The index earns `equity` over the short rate. `rate` is added to the short rate's drift, through
    its first factor, so a negative one gives long bonds a term premium. Bonds are priced as before.
    For a volatility premium, simulate a market with the real world's volatility parameters.
    """

    equity: Quantity = quantity(
        Range(-0.5, 0.5, "a yearly excess return", decimal=True), default=0.0
    )
    rate: Quantity = quantity(
        Range(-0.05, 0.05, "a yearly drift of the short rate", decimal=True), default=0.0
    )

    def check_market(self, market: Market) -> None:
        if market.rates is None and np.any(known(self.rate)):
            raise InputError(
                f"RiskPremia.rate = {self.rate} needs random rates: give the market a rate model, "
                "or omit it."
            )


def simulate_world(
    market: Market, times: Array, noise: list[Noise], shown: int | Array, premia: RiskPremia | None
) -> Paths:
    """`simulate`, in the real world if there are `premia`. `discount` stays exp(−∫r dt)."""
    if premia is None:
        return simulate(market, times, noise, shown).paths
    if (rates := market.rates) is None:
        return simulate(market, times, noise, shown, Variant(drift=premia.equity * times)).paths
    shift = premia.rate * rates.durations(times)[:, :1]
    accrued = premia.rate * time_integral(times, lambda t, _: rates.durations(t)[..., 0])
    earns_interest = market.foreign is None or market.foreign.is_traded
    variant = Variant(drift=premia.equity * times + earns_interest * accrued)
    paths = simulate(market, times, noise, shown, variant).paths
    first, *others = paths.rate_factors
    # Bond indices feel the premium as a drift in the first factor's shocks.
    drift = premia.rate * paths.times[:, None]
    return replace(
        paths,
        rate_shocks=tuple(x + drift * (i == 0) for i, x in enumerate(paths.rate_shocks)),
        discount=paths.discount * jnp.exp(-kept_rows(accrued, shown)[:, None]),
        rate_factors=(first + kept_rows(shift, shown), *others),
    )
