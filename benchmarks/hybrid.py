"""A 15-year Heston-Hull-White put, beside QuantLib's three-dimensional finite differences."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import QuantLib as ql

import vajax as vx
from benchmarks import peers
from benchmarks.harness import Row, race, timed
from tests.references import HYBRID_PUTS, named

PARAMETERS, REVERSION, RATE_VOL, CORRELATION, TERM, EXACT = HYBRID_PUTS[1]
# Time steps, then nodes in the index, the variance and the rate.
GRIDS = [(25, 50, 15, 8), (50, 100, 30, 15), (100, 200, 60, 30)]


def _ours(engine: Any) -> Any:
    rates, correlation = vx.HullWhite(REVERSION, RATE_VOL), vx.Correlation(CORRELATION)
    market = vx.Market(100.0, vx.YieldCurve.flat(0.04), vx.Heston(*PARAMETERS), rates, correlation)
    return lambda: vx.price(vx.Put(100.0, TERM), market, engine).value


def _quantlib(grid: tuple[int, ...]) -> Any:
    curve = peers.flat_curve(0.04)
    model = ql.HestonModel(peers.heston_process(named(PARAMETERS), curve))
    rates = ql.HullWhiteProcess(curve, REVERSION, RATE_VOL)
    engine = ql.FdHestonHullWhiteVanillaEngine(model, rates, CORRELATION, *grid)
    return partial(peers.fresh_value, peers.put(100.0, int(365 * TERM), engine))


def _row(job: str, engine: Any, grid: tuple[int, ...], target: float) -> Row:
    result = race(_ours(engine), _quantlib(grid), 1, by_core=True)
    ours, theirs = (value / EXACT - 1 for value in (result.our_result, result.their_result))
    detail = (
        f"error {ours:+.3%} against {theirs:+.3%} on QuantLib's {'×'.join(map(str, grid))} grid"
    )
    ratio = result.theirs / result.ours if abs(ours) < 1e-3 else 0.0
    return Row(job, "QuantLib", ratio, target, result, detail)


def pde() -> Iterator[Row]:
    """Our default grid, against QuantLib's first that is within 0.1%, or else its last."""
    accurate = (grid for grid in GRIDS[:-1] if abs(timed(_quantlib(grid))[1] / EXACT - 1) < 1e-3)
    yield _row("Heston-Hull-White put by PDE", vx.PDE(), next(accurate, GRIDS[-1]), 5)


def transform() -> Iterator[Row]:
    """The default Fourier engine, against QuantLib's finest grid."""
    yield _row("Heston-Hull-White put by Fourier", vx.Fourier(), GRIDS[-1], 100)
