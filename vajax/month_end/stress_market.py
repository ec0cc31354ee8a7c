"""A market under a stress. The sums are NumPy's, so that a new stress compiles nothing."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from vajax.checks.arguments import as_floats, require_choice
from vajax.checks.errors import InputError
from vajax.checks.notices import warn
from vajax.kernels.tracing import replace
from vajax.models.curves.curve import YieldCurve
from vajax.models.equity.base import Equity
from vajax.models.equity.black_scholes import BlackScholes, PiecewiseBlackScholes
from vajax.models.equity.heston import SquareRootVariance
from vajax.models.equity.jumps import WithJumps
from vajax.models.equity.local_vol import LocalVol
from vajax.models.equity.schobel_zhu import SchobelZhu
from vajax.models.market import Market
from vajax.month_end.shifted_curve import NODES, ShiftedCurve, nodes_through, on_curve
from vajax.month_end.stress_shocks import Stress

#: An index that is steadier than this is taken for bonds or cash.
_LEAST_EQUITY_VOL = 0.08
#: By model, the fields that are a volatility to some power.
_VOLATILITIES: dict[Any, tuple[tuple[str, ...], int]] = {
    BlackScholes | PiecewiseBlackScholes: (("sigma",), 1),
    SquareRootVariance: (("v0", "theta"), 2),
    SchobelZhu: (("sigma0", "theta"), 1),
    LocalVol: (("vols",), 1),
}


def stressed_market(market: Market, stress: Stress) -> Market:
    """Every number that a stress can move is a new array, and no other is."""
    own, *others = 1 + _index_moves(market, stress)
    equity = _with_volatility(market.equity, float(stress.volatility))
    market = replace(market, spot=as_floats(own * float(market.spot)), equity=equity)
    if market.indices is not None:
        spots = as_floats(np.asarray(market.indices.spots) * others)
        market = replace(market, indices=replace(market.indices, spots=spots))
    return on_curve(market, stressed_curve(market.curve, stress))


def stressed_curve(curve: YieldCurve, stress: Stress) -> ShiftedCurve:
    curve = curve if stress.curve is None else stress.curve
    terms = NODES if stress.terms is None else np.asarray(stress.terms)
    nodes = nodes_through(terms)
    added, shares = (
        np.interp(nodes, terms, np.broadcast_to(np.asarray(x), terms.shape))
        for x in (stress.rates, stress.relative_rates)
    )
    annual = np.expm1(np.asarray(curve.zero_rate(nodes)))
    rises = np.maximum(shares * abs(annual), float(stress.least_rise))
    moves = np.where(shares < 0, shares * np.maximum(annual, 0), rises)
    return ShiftedCurve(nodes, added + np.log1p(moves / (1 + annual)), base=curve)


def _index_moves(market: Market, stress: Stress) -> np.ndarray:
    indices, moves = market.indices, stress.equity
    if indices is None:
        if isinstance(moves, dict):
            raise InputError("equity goes by name, but the market has one index: give a number.")
        return np.array([float(moves)])
    if isinstance(moves, dict):
        for name in moves:
            require_choice("equity's index", name, indices.names)
        return np.array([float(moves.get(name, 0)) for name in indices.names])
    is_bond = False if indices.durations is None else np.asarray(indices.durations) > 0
    is_steady = (np.asarray(indices.vols)[1:] < _LEAST_EQUITY_VOL) & ~np.asarray(is_bond)
    if float(moves) and is_steady.any():
        warn(
            f"An equity stress leaves {', '.join(np.array(indices.names[1:])[is_steady])} still, "
            f"since a vol under {_LEAST_EQUITY_VOL:.0%} is taken for bonds or cash. To choose for "
            "yourself, give `equity` a move for each index by name."
        )
    return float(moves) * np.append(True, ~(is_steady | is_bond))


def _with_volatility(equity: Equity, added: float) -> Equity:
    def moved(name: str, volatility: Any) -> np.ndarray:
        if (lowest := np.min(volatility)) + added < 0:
            raise InputError(
                f"volatility = {added:g} takes {type(equity).__name__}'s {name} below zero: give "
                f"at least {-lowest:.3g}."
            )
        return volatility + added

    if isinstance(equity, WithJumps):
        return replace(equity, equity=_with_volatility(equity.equity, added))
    for kind, (names, power) in _VOLATILITIES.items():
        if isinstance(equity, kind):
            fields = {name: np.asarray(getattr(equity, name)) for name in names}
            if added:
                fields = {
                    name: moved(name, x ** (1 / power)) ** power for name, x in fields.items()
                }
            return replace(equity, **{name: as_floats(x) for name, x in fields.items()})
    if not added:
        return equity
    if not equity.has("with_volatility"):
        raise InputError(
            f"{type(equity).__name__} does not say how its volatility moves: give it the methods "
            "`volatility(self, state, time)` and `with_volatility(self, volatility)`."
        )
    today = np.asarray(equity.volatility(equity.initial_state(), jnp.zeros(())))
    return equity.with_volatility(as_floats(moved("volatility", today)))
