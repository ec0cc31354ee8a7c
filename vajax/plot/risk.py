"""Pictures of a contract's sensitivities."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from vajax.checks.arguments import as_floats, require_choice, require_type
from vajax.checks.errors import InputError, brief
from vajax.checks.rules import enforce, range_rule
from vajax.contracts.annuities.annuity import VariableAnnuity
from vajax.contracts.annuities.annuity_option import GuaranteedAnnuityOption
from vajax.contracts.options.european import European
from vajax.engines.engine import Engine
from vajax.engines.results import GREEK_UNITS, Greeks
from vajax.models.market import LEVEL, Market
from vajax.plot.style import BAND, BLUE, GREY, axes, in_thousands, tidy
from vajax.valuation.verbs import choose_engine, greeks, price

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_Movable = VariableAnnuity | GuaranteedAnnuityOption | European
_UNITS = {"value": "money"} | {x: GREEK_UNITS[x] for x in GREEK_UNITS if x != "rho_with_bonds"}
_BASIS_POINT = 1e-4


def greek_profile(
    contract: _Movable,
    market: Market,
    engine: Engine | None = None,
    *,
    greek: str = "delta",
    levels: Any = None,
    against: str = "index",
    label: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """A Greek, or the "value", if the index jumped today to each of `levels`.

    The account moves with the index and guarantees stay fixed, so delta is the slope of the value.
    With `against="account"`, the levels and the axis are a policy's account instead. By default
    they run from 50% to 150% of today's. A simulated profile has a 95% band. The contract is a
    variable annuity with no mixed `fund`, an annuity option, or one put or call.
    """
    require_type("contract", contract, _Movable, "a VariableAnnuity, an annuity option or a Put")
    engine = choose_engine(contract, market, engine)
    require_choice("greek", greek, (x for x in _UNITS if market.foreign or x != "foreign_rho"))
    require_choice("against", against, ("index", "account")[: 2 - isinstance(contract, European)])
    if contract.shape:
        raise InputError(f"contract is an array of shape {contract.shape}: give one at a time.")
    if isinstance(contract, VariableAnnuity) and contract.fund is not None:
        raise InputError(
            "contract has a mixed fund, whose account does not move in proportion to the index: "
            "call `greeks` with each `account` that you want."
        )
    level = getattr(contract, "index_level", None)
    moved = 1.0 if level is None else market.spot / level.ravel()[0]
    today = float(market.spot if against == "index" else moved * _account(contract))
    if today == 0:
        raise InputError('The account is empty, so it has no levels: use against="index".')
    levels = today * np.linspace(0.5, 1.5, 21) if levels is None else _sorted_levels(levels)
    figures = [_figure(greek, *_moved(contract, market, x / today), engine) for x in levels]
    values, errors = np.array(figures).T

    ax = axes(ax)
    (line,) = ax.plot(levels, values, label=label)
    if errors.any():
        band = values - BAND * errors, values + BAND * errors
        ax.fill_between(levels, *band, color=line.get_color(), alpha=0.25, lw=0)
    ax.axvline(today, color=GREY, lw=0.8, ls=":")
    in_thousands(ax.xaxis)
    in_thousands(ax.yaxis)
    across = "index (points)" if against == "index" else "account (money)"
    title = f"{greek.capitalize()}, with guarantees fixed"
    return tidy(ax, title, across, f"{greek} ({_UNITS[greek]})")


def _sorted_levels(given: object) -> np.ndarray:
    levels = as_floats(given)
    if np.ndim(levels) != 1 or np.asarray(levels).dtype.kind != "f" or len(levels) < 2:
        raise InputError(
            f"levels = {brief(given)} is not valid: give a list of two or more numbers."
        )
    enforce([range_rule("levels", levels, LEVEL)])
    return np.sort(np.asarray(levels))


def _account(policy: Any) -> Any:
    account = getattr(policy, "account", None)
    return policy.premium if account is None else account


def _moved(contract: _Movable, market: Market, growth: float) -> tuple[_Movable, Market]:
    if getattr(contract, "index_level", None) is not None:
        return contract, replace(market, spot=growth * market.spot)
    if isinstance(contract, VariableAnnuity):
        contract = replace(contract, account=growth * _account(contract))
    elif isinstance(contract, GuaranteedAnnuityOption):
        contract = replace(contract, premium=growth * contract.premium)
    return contract, replace(market, spot=growth * market.spot)


def _figure(name: str, contract: _Movable, market: Market, engine: Engine) -> tuple[Any, Any]:
    if name == "value":
        valuation = price(contract, market, engine)
        return valuation.value, valuation.stderr
    result = greeks(contract, market, engine)
    return getattr(result, name), getattr(result.stderr, name)


def key_rate_ladder(
    result: Greeks, market: Market, *, foreign: bool = False, ax: "Axes | None" = None
) -> "Axes":
    """The change in value for a basis point on each node of the curve. The bars add up to rho's.

    `result` is from `greeks` in this `market`. `foreign=True` shows the foreign or real curve.
    Simulated bars have 95% intervals.
    """
    require_type("result", result, Greeks, "greeks(policy, market)")
    require_type("market", market, Market, "the market that was given to greeks")
    owners: Any = market, result.gradient, result.stderr.gradient
    if foreign:
        owners = [owner.foreign for owner in owners]
        if any(owner is None for owner in owners):
            raise InputError("foreign = True, but the market has no foreign curve: leave it out.")
    times = np.asarray(owners[0].curve.times)
    slopes, errors = (np.asarray(owner.curve.rates) for owner in owners[1:])
    if slopes.shape != times.shape:
        raise InputError(
            f"result has key rates of shape {slopes.shape} and the curve {len(times)} nodes: give "
            "the Greeks of one contract, and the market that they were taken in."
        )
    title = "Foreign or real key-rate risk" if foreign else "Key-rate risk"
    return draw_ladder(title, times, slopes, errors, axes(ax))


def draw_ladder(title: str, times: np.ndarray, rho: Any, stderr: Any, ax: "Axes") -> "Axes":
    """From `rho` by node, which is per 1.00."""
    places, slopes, errors = np.arange(len(times)), _BASIS_POINT * rho, _BASIS_POINT * stderr
    ax.bar(places, slopes, yerr=BAND * errors if errors.any() else None, color=BLUE)
    labelled = slice(None, None, 1 + len(times) // 16)
    ax.set_xticks(places[labelled], [f"{time:.3g}" for time in times[labelled]])
    ax.axhline(0, color="black", lw=0.6)
    in_thousands(ax.yaxis)
    return tidy(ax, title, "node of the zero curve (years)", "change in value (money per bp)")
