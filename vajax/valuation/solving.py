"""`solve`: the number of a contract that gives it a stated value."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vajax.checks.arguments import as_floats, require_type
from vajax.checks.errors import InputError, brief
from vajax.checks.fields import recheck, validity
from vajax.checks.guards import guarded
from vajax.checks.notices import warn
from vajax.checks.rules import enforce, nan_unless, range_rule
from vajax.contracts.contract import Contract
from vajax.engines.engine import Engine
from vajax.engines.results import Solution, Valuation
from vajax.kernels.compiling import jit
from vajax.kernels.tracing import frozen, known
from vajax.models.market import Market, require_market
from vajax.numerics.roots import first_crossing
from vajax.numerics.types import Real
from vajax.valuation.cautions import in_approximation, warn_of_slips
from vajax.valuation.equation import (
    Equation,
    Survey,
    epsilon,
    gross,
    noise,
    precision,
    root,
    rounding,
)
from vajax.valuation.places import Place, find_place
from vajax.valuation.tolerance import settled
from vajax.valuation.verbs import choose_engine, warn_of_noise, with_refusals

#: The first trials, as shares of the range. Real contracts lie near its lower end.
_SHARES = np.array([0, 1, 2, 4, 8, 12, 16, 24, 32, 48, 64, 96, 128]) / 128
#: Or where the range has no end, as multiples of the contract's own number.
_MULTIPLES = np.array([0, 0.125, 0.25, 0.5, 0.75, 1, 1.5, 2, 4, 16, 256, 16_384, 1e6])


def solve(
    contract: Contract,
    market: Market,
    number: str | Callable[[Any], Any],
    engine: Engine | None = None,
    *,
    value: Real = 0.0,
    bounds: tuple[float, float] | None = None,
) -> Solution:
    """The least value of one `number` of the contract at which its price is `value`, in money.

    `number` is a dotted path such as "glwb.fee", "riders.0.base.rate" or "crediting.cap", or a
    function as for `eqx.tree_at`. It is sought within `bounds`, or else over the field's own range.
    The answer is differentiated implicitly, in the market, the contract and `value`. Where there is
    none this raises `InputError`, or under `jit` or `vmap` gives NaN.
    """
    equation = _posed(contract, market, number, engine, value, bounds)
    x, fixed = root(equation), frozen(equation)
    if (solved := known(x)) is not None and np.isnan(solved):
        raise _out_of_reach(fixed)
    survey, is_met, is_crossing = _examined(frozen(x), fixed)
    if solved is not None and not is_met:
        raise _jumps_past(fixed, float(solved))
    if solved is not None and not is_crossing:
        raise _only_tends(fixed, float(solved), survey.here)
    engine, answer = equation.engine, equation.contract_at(x)
    warn_of_slips(answer, market)
    warn(*in_approximation(getattr(engine, "approximation", None), market))
    # `answer` is traced whenever any input is, the target included.
    warn_of_noise(survey.here, engine, answer, market)
    result = Solution(x, survey.stderr, engine.method(answer, market), equation.place.name)
    if solved is None:
        result = guarded(result, answer, market, valid=nan_unless(is_met, is_crossing))
    return with_refusals(result, engine, answer, market)


class _Target(Equation):
    """`limits` are the number's least and greatest valid values, and `unit` a small one."""

    place: Place = eqx.field(static=True)
    trials: Array
    limits: Array
    unit: Array

    def contract_at(self, x: Array) -> Contract:
        return self.place.put(self.contract, x)

    def search(self, traced: bool) -> Array:
        def among(trials: Array, equation: Any = self) -> Array:
            return first_crossing(equation.settled_gap, trials, precision() * self.unit, traced)

        # Most of the search can be done on some of the paths.
        rough = self if traced else self.rough()
        if rough is not self and not np.isnan(near := float(among(self.trials, rough))):
            around = near + self.size(near) * np.array([-0.05, 0.05])
            if not np.isnan(x := among(jnp.clip(around, self.trials[0], self.trials[-1]))):
                return x
        return among(self.trials)

    def size(self, x: Real) -> Array:
        """Of the number, but enough for a hundredth of it to show through rounding."""
        least = self.unit * min(1e12 * epsilon(), 1)
        return jnp.minimum(jnp.maximum(jnp.abs(x), least), self.limits[1] - self.limits[0])

    def settled_gap(self, x: Array) -> Array:
        """Zero if only rounding is left, so that an answer may lie on a bound."""
        try:
            valuation = self.at(x)
        except InputError as error:
            if (tried := known(x)) is None:
                raise
            raise InputError(
                f"solve tried {self.place.name} = {tried:.6g}, so give bounds that leave it out, "
                f"unless this holds for every value: {error}"
            ) from None
        gap = valuation.value - self.target
        return jnp.where(jnp.abs(gap) <= 8 * epsilon() * gross(valuation), 0, gap)


def _posed(
    contract: Contract, market: Market, number: Any, engine: Any, value: Any, bounds: Any
) -> _Target:
    require_type("contract", contract, Contract, "VariableAnnuity(premium=100.0, term=10)")
    require_market(market)
    recheck(contract)
    if contract.shape:
        raise InputError(
            f"solve takes one contract, and this is an array of shape {contract.shape}: use "
            "jax.vmap."
        )
    target = as_floats(value)
    is_number = isinstance(target, Array) and not target.ndim
    if not is_number or ((given := known(target)) is not None and not np.isfinite(given)):
        raise InputError(f"solve value = {brief(value)} is not valid: give one amount of money.")
    place, span = _located(contract, market, number, bounds)
    engine = choose_engine(place.put(contract, span.middle), market, engine)
    engine = settled(engine, place.put(contract, span.start), market)[0]
    return _Target(contract, market, engine, target, place, span.trials, span.limits, span.unit)


def typical(contract: Contract, market: Market, number: Any, bounds: Any) -> Contract:
    """What to choose an engine for. One may take the contract only because it omits the number."""
    place, span = _located(contract, market, number, bounds)
    return place.put(contract, span.middle)


class _Span(NamedTuple):
    trials: Array
    limits: Array
    unit: Array
    #: The contract's own number, or else a valid one.
    start: Array
    middle: Array


def _located(contract: Contract, market: Market, number: Any, bounds: Any) -> tuple[Place, _Span]:
    place = find_place(contract, number)
    span = _laid_out(frozen(contract), place, frozen(market.spot), _checked_bounds(place, bounds))
    place.check_structure(first := place.put(contract, span.start))
    recheck(first)
    return place, span


def _checked_bounds(place: Place, bounds: Any) -> np.ndarray | None:
    if bounds is None:
        if place.allowed is None:
            raise InputError(
                f"solve bounds are missing, and {place.name} states no range of its own: give "
                "the least and the greatest value to try."
            )
        return None
    pair = as_floats(bounds)
    pair = known(pair) if isinstance(pair, Array) else None
    if pair is None or pair.shape != (2,) or not np.isfinite(pair).all() or pair[0] >= pair[1]:
        raise InputError(
            f"solve bounds = {brief(bounds)} is not valid: give two plain, finite numbers, the "
            "lesser first."
        )
    if place.allowed is not None:
        closed = dataclasses.replace(place.allowed, above_lower=False)
        enforce([range_rule("solve bounds", pair, closed)])
    return pair


@jit
def _laid_out(contract: Contract, place: Place, spot: Array, bounds: Any) -> _Span:
    own, allowed = place.number(contract), place.allowed
    lower, upper = bounds if allowed is None else (allowed.lower, allowed.upper)
    is_endless = allowed is not None and np.isinf(upper)
    scale = upper - lower
    if is_endless:
        scale = spot if own is None else jnp.where(own > lower, own - lower, spot)
        upper = jnp.maximum(lower + scale * _MULTIPLES[-1], lower if bounds is None else bounds[1])
    if allowed is not None and allowed.above_lower:
        lower += 1e-6 * scale
    steps = lower + scale * jnp.asarray(_MULTIPLES if is_endless else _SHARES)

    def is_valid(x: Array) -> Array:
        return validity(place.put(contract, x)) == 1

    start = steps[jnp.argmax(jax.vmap(is_valid)(steps))] if own is None else own
    ends = jnp.array([lower, upper], float)
    limits = jax.vmap(functools.partial(_edge, is_valid, jnp.clip(start, *ends)))(ends)
    low, high = limits if bounds is None else jnp.clip(bounds, *limits)
    if not is_endless or bounds is not None:
        trials = low + (high - low) * jnp.asarray(_SHARES)
    else:
        trials = steps
    trials = jnp.clip(trials, low, high)
    unit = steps[1] - steps[0] if is_endless else (limits[1] - limits[0]) * _SHARES[1]
    return _Span(trials, limits, unit, start, trials[len(trials) // 2])


def _edge(is_valid: Callable[[Array], Array], start: Array, end: Array) -> Array:
    """How far a number can go toward `end` before it breaks a rule that ties it to others."""

    def halve(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        holds = is_valid(middle := (pair[0] + pair[1]) / 2)
        return jnp.where(holds, middle, pair[0]), jnp.where(holds, pair[1], middle)

    return jnp.where(is_valid(end), end, lax.fori_loop(0, 50, halve, (start, end))[0])


def _examined(x: Array, equation: _Target) -> tuple[Survey, Any, Any]:
    """Whether the value meets its target here, and whether it clearly passes through it."""
    size, (low, high) = equation.size(x), equation.limits
    reach = size * jnp.array([0.25, 0.02, 1.0, jnp.inf])
    chord = size * jnp.where(x + size / 100 <= high, 0.01, -0.01)
    survey = Survey(equation, x, chord, jnp.clip(jnp.stack([x - reach, x + reach]), low, high))
    here, run = survey.here, survey.run
    # Each path's own jumps leave a simulated value a little short.
    is_met = jnp.abs(here.value - equation.target) <= here.stderr / 2 + 10 * rounding(here)
    # An answer that is sharp may lie too near a limit for any value beyond it to be clear.
    doubt = 2 * noise(here) * jnp.abs(run)
    is_sharp = doubt <= (high - low) / 10
    below = survey.is_clear(0, -jnp.sign(run), unless=is_sharp & (x - low <= doubt))
    above = survey.is_clear(1, jnp.sign(run), unless=is_sharp & (high - x <= doubt))
    return survey, is_met, jnp.isfinite(run) & below & above


def _none_gives(equation: _Target) -> str:
    return f"No {equation.place.name} gives a value of {float(equation.target):,.6g}"


def _out_of_reach(equation: _Target) -> InputError:
    trials = np.asarray(equation.trials)
    values = np.array([equation.at(x).value for x in trials])
    name, span = equation.place.name, f"from {trials[0]:.6g} to {trials[-1]:.6g}"
    if np.isnan(values).all():
        return InputError(
            f"The {equation.engine.name} engine gave no value for any {name} {span}: "
            f"{equation.engine.failure}."
        )
    least, most = np.nanmin(values), np.nanmax(values)
    if least == most:
        return InputError(
            f"{_none_gives(equation)}: the contract is worth {least:,.6g} for each that was tried, "
            f"{span}. Name a number that bears on its value."
        )
    nearest = trials[np.nanargmin(np.abs(values - float(equation.target)))]
    return InputError(
        f"{_none_gives(equation)}: for those tried, {span}, the contract is worth between "
        f"{least:,.6g} and {most:,.6g}, and comes nearest at {nearest:.6g}. Give a value within "
        "that, change another of the contract's terms, or give other bounds."
    )


def _jumps_past(equation: _Target, x: float) -> InputError:
    step = 1e-6 * equation.size(x) * np.array([-1, 1])
    before, after = (float(equation.at(at).value) for at in jnp.clip(x + step, *equation.limits))
    return InputError(
        f"{_none_gives(equation)}: at {x:.6g} the value jumps from {before:,.6g} to {after:,.6g}. "
        "Take one side of the jump, or solve for a rate or an amount."
    )


def _only_tends(equation: _Target, x: float, here: Valuation) -> InputError:
    advice = " If its effect is only too small to show through the noise, give more paths."
    return InputError(
        f"No one {equation.place.name} gives a value of {float(equation.target):,.6g}: near "
        f"{x:.6g} the value cannot be told from that, but it does not clearly pass through it. "
        f"Give another value, or bounds that leave this part out.{advice if here.stderr else ''}"
    )
