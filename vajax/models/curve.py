"""Today's yield curve."""

from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vajax.numerics.checks import (
    RATE,
    YEARS,
    Checked,
    InputError,
    Rule,
    as_floats,
    enforce,
    for_rules,
    quantity,
    range_rule,
    require_choice,
)


class YieldCurve(Checked):
    """Continuously compounded zero rates at times in years, joined by straight lines.

    Before the first node the first rate holds. After the last, `extrapolation` holds either the
    last zero rate ("flat-zero") or the forward rate between the last two nodes ("flat-forward").
    Rates may be negative. Results are differentiable in `rates`; `times` are constants.
    """

    times: Array = quantity(YEARS, ndim=(1,))
    rates: Array = quantity(RATE, ndim=(1,))
    extrapolation: str = eqx.field(static=True, default="flat-zero")

    @classmethod
    def flat(cls, rate: Any) -> "YieldCurve":
        """One continuously compounded rate at all terms."""
        rate = as_floats(rate)
        if not isinstance(rate, Array) or rate.ndim:
            raise InputError(f"YieldCurve.flat rate = {rate!r} is not valid: give one number.")
        enforce([range_rule("YieldCurve.flat rate", rate, RATE)])
        return cls(as_floats([1.0]), as_floats([rate]))

    @classmethod
    def from_zero_rates(
        cls, times: Any, rates: Any, extrapolation: str = "flat-zero"
    ) -> "YieldCurve":
        """From continuously compounded zero rates at increasing times in years."""
        return cls(times, rates, extrapolation)

    def check_structure(self) -> None:
        require_choice(
            "YieldCurve.extrapolation", self.extrapolation, ("flat-zero", "flat-forward")
        )
        if self.times.shape != self.rates.shape:
            raise InputError(
                f"YieldCurve has {self.times.size} times and {self.rates.size} rates: "
                "give one rate for each time."
            )

    def rules(self) -> Iterable[Rule]:
        yield increasing("YieldCurve.times", self.times)

    def zero_rate(self, time: Any) -> Array:
        """The continuously compounded rate from now to `time`."""
        time, times = jnp.asarray(time, float), lax.stop_gradient(self.times)
        if times.size == 1:
            return jnp.broadcast_to(self.rates[0], time.shape)
        inside = jnp.interp(time, times, self.rates)
        if self.extrapolation == "flat-zero":
            return inside
        forward = jnp.diff(times * self.rates)[-1] / jnp.diff(times)[-1]
        weight = times[-1] / jnp.maximum(time, times[-1])
        return weight * inside + (1 - weight) * forward

    def discount(self, time: Any) -> Array:
        """Today's price of 1 paid at `time`."""
        time = jnp.asarray(time, float)
        return jnp.exp(-self.zero_rate(time) * time)

    def forward_rate(self, time: Any) -> Array:
        """The instantaneous forward rate at `time`."""
        time = jnp.asarray(time, float)
        return jax.jvp(lambda t: self.zero_rate(t) * t, (time,), (jnp.ones_like(time),))[1]


def increasing(name: str, values: Array) -> Rule:
    """The rule that each value exceeds the one before."""
    values = for_rules(values)
    rising = values[1:] > values[:-1]

    def message() -> str:
        i = int(np.argmin(rising)) + 1
        return (
            f"{name}[{i}] = {values[i]:g} does not exceed the value before it, "
            f"{values[i - 1]:g}: sort the values and remove repeats."
        )

    return Rule(rising.all(), message)
