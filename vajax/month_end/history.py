"""What the indices and the curve did between two dates."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.ndimage import map_coordinates

from vajax.checks.arguments import as_floats
from vajax.checks.errors import InputError, brief
from vajax.checks.ranges import POSITIVE_YEARS, RATE, YEARS, Range
from vajax.checks.rules import enforce, increasing, range_rule
from vajax.kernels.compiling import jit
from vajax.models.curves.curve import YieldCurve
from vajax.models.market import LEVEL, Market
from vajax.models.simulation.paths import Paths


class History(eqx.Module):
    """Log levels and zero rates move in straight lines. It is a projection's market too."""

    #: Years from the first date, which is one of them.
    times: Any
    #: [times, indices], and [times, tenors].
    levels: Any
    zero_rates: Any
    tenors: Any
    dividend_yield: Any

    @classmethod
    def of(cls, market: Market, times: Any, index: Any, rates: Any = None) -> "History":
        """From the arguments of `roll_forward`."""
        times, today = _numbers("times", times, POSITIVE_YEARS), levels_in(market)
        levels = _numbers("index", index, LEVEL)
        if (
            times.ndim > 1
            or levels.size != times.size * len(today)
            or levels.shape[1:] > today.shape
        ):
            raise InputError(
                f"index has shape {levels.shape} and times {times.shape}: for each time, give the "
                f"level of each of the market's {len(today)} indices."
            )
        if len(levels) != len(times) and len(times) > 1:
            raise InputError(f"index has {len(levels)} rows: give one for each time.")
        enforce([increasing("times", as_floats(times))])
        curves, shifts = [market.curve], None
        if isinstance(rates, YieldCurve):
            curves.append(rates)
        elif isinstance(rates, Sequence) and all(isinstance(x, YieldCurve) for x in rates):
            curves += rates
        elif rates is not None:
            shifts = _numbers("rates", rates, RATE)
        tenors = tenors_of(curves)
        zero_rates = np.array([zero_rates_at(curve, tenors) for curve in curves])
        if rates is None:
            zero_rates = zero_rates.repeat(len(times) + 1, axis=0)
        elif shifts is not None and shifts.ndim == 1:
            zero_rates = zero_rates + np.append(0, shifts - zero_rates[0, 0])[:, None]
        if len(zero_rates) != len(times) + 1:
            raise InputError(
                f"rates do not match the {len(times)} times: give a short rate or a YieldCurve "
                "for each."
            )
        levels = np.vstack([today, levels.reshape(len(times), -1)])
        return cls(np.append(0, times), levels, zero_rates, tenors, market.dividend_yield)

    def paths(self, dates: Array) -> Paths:
        """As one scenario, on which cash earns the shortest rate."""
        at_dates = jax.vmap(lambda own: jnp.interp(dates, self.times, own), 1, 1)
        levels = jnp.exp(at_dates(jnp.log(self.levels)))[..., None]
        short = at_dates(self.zero_rates[:, :1])[:, 0]
        interest = jnp.cumsum(jnp.diff(dates) * (short[1:] + short[:-1]) / 2)
        discount = jnp.exp(-jnp.pad(interest, (1, 0)))[:, None]
        others = levels[:, 1:] if levels.shape[1] > 1 else None
        return Paths(dates, levels[:, 0], discount, others=others)

    def bond(self, time: Array, maturity: Array, factors: Any) -> Array:
        """The price at `time` of 1 paid at `maturity`."""
        time, tenor = jnp.broadcast_arrays(time, maturity - time)
        places = [
            jnp.interp(x, nodes, jnp.arange(float(len(nodes))))
            for x, nodes in ((time, self.times), (tenor, self.tenors))
        ]
        return jnp.exp(-tenor * map_coordinates(self.zero_rates, places, 1, "nearest"))


def levels_in(market: Market) -> np.ndarray:
    return np.append(market.spot, () if market.indices is None else market.indices.spots)


def tenors_of(curves: Sequence[YieldCurve]) -> np.ndarray:
    """Straight lines between these follow each of the curves, beyond its last node too."""
    return np.unique(np.concatenate([np.arange(YEARS.upper + 1), *(x.times for x in curves)]))


@jit
def zero_rates_at(curve: YieldCurve, tenors: Any) -> Array:
    return curve.zero_rate(tenors)


def _numbers(name: str, given: Any, allowed: Range) -> np.ndarray:
    numbers = as_floats(given)
    if not isinstance(numbers, Array) or not numbers.size:
        raise InputError(f"{name} = {brief(given)} is not valid: for each, give {allowed.meaning}.")
    enforce([range_rule(name, numbers, allowed)])
    return np.atleast_1d(np.asarray(numbers))
