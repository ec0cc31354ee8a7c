"""Today's yield curve."""

from collections.abc import Iterable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vajax.checks.arguments import as_floats, as_static_float, require_choice, require_count
from vajax.checks.errors import InputError, brief
from vajax.checks.fields import Checked, Quantity, own_validity, quantity
from vajax.checks.ranges import RATE, YEARS, Range
from vajax.checks.rules import Rule, enforce, increasing, range_rule, require_static
from vajax.kernels.tracing import known
from vajax.models.curves import par_rates, smith_wilson
from vajax.numerics.arrays import interpolated
from vajax.numerics.types import Numbers


class YieldCurve(Checked):
    """Continuously compounded zero rates at times in years, joined by straight lines.

    Before the first node the first rate holds. After the last, `extrapolation` holds either the
    last zero rate ("flat-zero") or the forward rate between the last two nodes ("flat-forward").
    Rates may be negative. Results are differentiable in `rates` and in `times`.
    """

    times: Quantity = quantity(YEARS, ndim=(1,))
    rates: Quantity = quantity(RATE, ndim=(1,))
    extrapolation: str = eqx.field(static=True, default="flat-zero")

    bypassed: ClassVar[dict[str, str]] = {"discount": "zero_rate", "forward_rate": "zero_rate"}

    @classmethod
    def flat(cls, rate: Numbers) -> "YieldCurve":
        """One continuously compounded rate at all terms."""
        rate = as_floats(rate)
        if not isinstance(rate, Array) or rate.ndim:
            raise InputError(f"YieldCurve.flat rate = {brief(rate)} is not valid: give one number.")
        enforce([range_rule("YieldCurve.flat rate", rate, RATE)])
        return cls(as_floats([1.0]), as_floats([rate]))

    @classmethod
    def from_zero_rates(
        cls, times: Any, rates: Any, extrapolation: str = "flat-zero"
    ) -> "YieldCurve":
        """From continuously compounded zero rates at increasing times in years."""
        return cls(times, rates, extrapolation)

    @classmethod
    def from_par_yields(
        cls, terms: Any, yields: Any, per_year: int = 2, extrapolation: str = "flat-zero"
    ) -> "YieldCurve":
        """The curve on which a bond of each term, with its yield as coupon, is worth par.

        Coupons fall `per_year` times a year, counted back from the term. A short first period
        earns its share of a coupon, so a bill is worth 1 / (1 + yield * term).
        """
        owner = "YieldCurve.from_par_yields"
        terms, yields = par_rates.checked_quotes(owner, terms, "yields", yields)
        enforce([increasing(f"{owner} terms", terms)])
        require_count(f"{owner} per_year", per_year, 1, 13)
        rates = par_rates.bootstrap(*par_rates.coupon_periods(terms, per_year), yields)
        _require_solved(rates, "no curve prices these yields at par: check each yield and term.")
        return cls(terms, rates, extrapolation)

    @classmethod
    def smith_wilson(
        cls,
        terms: Any,
        rates: Any,
        ufr: Any,
        alpha: Any = None,
        *,
        per_year: int | None = None,
        convergence_point: float | None = None,
    ) -> "YieldCurve":
        """Through the liquid points, with forward rates that tend to `ufr` at the speed `alpha`.

        `rates` are continuous zero rates or, with `per_year`, par swap rates paid that often.
        `ufr` compounds annually, as EIOPA states it. With no `alpha`, it is the least from 0.05
        up that brings the forward rate within 1 bp of `ufr` at `convergence_point`: by default 40
        years after the last term, and at least 60. The curve has a node each quarter to 150 years.
        """
        owner = "YieldCurve.smith_wilson"
        terms, rates = par_rates.checked_quotes(owner, terms, "rates", rates)
        enforce([increasing(f"{owner} terms", terms)])
        if per_year is not None:
            require_count(f"{owner} per_year", per_year, 1, 13)
        ufr = _one_number(f"{owner} ufr", ufr, smith_wilson.UFR)
        if alpha is not None:
            if convergence_point is not None:
                raise InputError(f"{owner} convergence_point serves to find alpha: give only one.")
            alpha = _one_number(f"{owner} alpha", alpha, smith_wilson.ALPHA)
        last = float(terms[-1])
        point = max(last + 40, 60.0) if convergence_point is None else convergence_point
        later = Range(last, 200, "a time in years after the last term", above_lower=True)
        require_static(f"{owner} convergence_point", point := as_static_float(point), later)
        flows = smith_wilson.payments(terms, per_year)
        times = smith_wilson.nodes(flows.dates)
        zero = smith_wilson.fitted_rates(times, flows, rates, ufr, alpha, point)
        _require_solved(
            zero,
            "no Smith-Wilson curve with positive discount factors converges from these rates: "
            "check them and ufr, or give a larger alpha.",
        )
        return cls(as_floats(times), zero, "flat-forward")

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

    def zero_rate(self, time: Numbers) -> Array:
        """The continuously compounded rate from now to `time`."""
        time, times = jnp.asarray(time, float), self.times
        rates = self.rates * own_validity(self)
        if times.size == 1:
            return jnp.broadcast_to(rates[0], time.shape)
        inside = interpolated(time, times, rates)
        if self.extrapolation == "flat-zero":
            return inside
        forward = jnp.diff(times * self.rates)[-1] / jnp.diff(times)[-1]
        weight = times[-1] / jnp.maximum(time, times[-1])
        return weight * inside + (1 - weight) * forward

    def discount(self, time: Any) -> Array:
        """Today's price of 1 paid at `time`."""
        time = jnp.asarray(time, float)
        return jnp.exp(-self.zero_rate(time) * time)

    def forward_rate(self, time: Numbers) -> Array:
        """The instantaneous forward rate at `time`."""
        time = jnp.asarray(time, float)
        return jax.jvp(lambda t: self.zero_rate(t) * t, (time,), (jnp.ones_like(time),))[1]


def _one_number(name: str, value: Any, allowed: Range) -> Array:
    number = as_floats(value)
    if not isinstance(number, Array) or number.ndim:
        raise InputError(f"{name} = {brief(value)} is not valid: give one number.")
    return par_rates.checked(name, number, allowed)


def _require_solved(rates: Array, message: str) -> None:
    if (values := known(rates)) is not None and not np.isfinite(values).all():
        raise InputError(message)
