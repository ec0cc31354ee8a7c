"""Monte Carlo: speed, efficiency, the cost of Greeks, and growth with size."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
import pyfeng
import QuantLib as ql

import vajax as vx
from benchmarks import peers
from benchmarks.harness import Figure, Limit, Row, peak_megabytes, race, timed
from benchmarks.heston import PARAMETERS, RATE, heston_market

PATHS, STEPS = 262_144, 180
PUT = vx.Put(100.0, 15.0)
RATCHET = vx.VariableAnnuity(100.0, 15, 0.01, vx.GMAB(vx.Ratchet()))


def _quantlib(samples: int, antithetic: bool) -> Callable[[], tuple[float, float]]:
    """Its process takes quadratic-exponential steps by default."""
    process = peers.heston_process(PARAMETERS, peers.flat_curve(RATE))
    settings = {"timeSteps": STEPS, "requiredSamples": samples, "antitheticVariate": antithetic}
    engine = ql.MCEuropeanHestonEngine(process, "pseudorandom", seed=1, **settings)
    option = peers.put(100.0, 15 * 365, engine)
    return lambda: (peers.fresh_value(option), option.errorEstimate())


def paths() -> Iterator[Row]:
    """A 15-year put in monthly quadratic-exponential steps, with no control variates.

    PyFENG conditions on the variance's path and QuantLib does not, so each meets its like.
    """
    v0, kappa, theta, xi, rho = PARAMETERS.values()

    def pyfeng_run(size: int) -> Any:
        settings = {"n_path": size, "dt": 1 / 12, "rn_seed": 1, "intr": RATE}
        model = pyfeng.HestonMcAndersen2008(v0, xi, rho, kappa, theta, **settings)
        return lambda: (model.price(100.0, 100.0, 15.0, cp=-1),)

    # PyFENG's speed depends on whether its arrays fit in cache, so give it its best size.
    best = min((8192, 32_768, 131_072), key=lambda size: timed(pyfeng_run(size))[0] / size)
    for peer, run, size, target in (
        ("PyFENG", pyfeng_run(best), best, 8),
        ("QuantLib", _quantlib(4096, antithetic=True), 8192, 30),
    ):
        engine = vx.MonteCarlo(PATHS, 12, control_variates=False, conditional=peer == "PyFENG")
        result = race(partial(vx.price, PUT, heston_market(), engine), run, 8, by_core=True)
        ours, theirs = np.array([result.ours / PATHS, result.theirs / size]) / STEPS * 1e9
        detail = (
            f"{ours:.1f} ns a path-step against {theirs:.1f} (on {size:,} paths); prices "
            f"{result.our_result.value:.3f} ± {result.our_result.stderr:.3f} "
            f"and {result.their_result[0]:.3f}"
        )
        yield Row("Heston paths", peer, theirs / ours, target, result, detail)


def efficiency() -> Iterator[Row]:
    """Time to a given standard error is in proportion to time × error², for plain sampling."""
    for label, options in (("default", {}), ("conditional", {"conditional": True})):
        ours = partial(vx.price, PUT, heston_market(), vx.MonteCarlo(PATHS, 12, **options))
        result = race(ours, _quantlib(8192, antithetic=True), 3, by_core=True)
        value, error = result.our_result.value, float(result.our_result.stderr)
        ratio = result.theirs * result.their_result[1] ** 2 / (result.ours * error**2)
        detail = "{:.4f} ± {:.4f} against {:.3f} ± {:.3f}".format(
            value, error, *result.their_result
        )
        yield Row(f"Time to a standard error, {label}", "QuantLib", ratio, 300, result, detail)


def hybrid_market() -> vx.Market:
    curve = vx.YieldCurve(np.arange(1.0, 31), np.linspace(0.03, 0.04, 30))
    rates, correlation = vx.HullWhite(0.05, 0.02), vx.Correlation(0.3)
    return vx.Market(100.0, curve, vx.Heston(**PARAMETERS), rates, correlation)


def gradient() -> Iterator[Limit | Figure]:
    """A ratchet GMAB under Heston-Hull-White with 30 curve nodes. `greeks` gives gamma too."""

    def job(verb: Any, count: int) -> Any:
        return partial(verb, RATCHET, hybrid_market(), vx.MonteCarlo(count))

    result = race(job(vx.greeks, 100_000), job(vx.price, 100_000), 4)
    detail = (
        f"{result.ours:.2f} s against {result.theirs:.2f} s; compile {result.compile_time:.0f} s"
    )
    yield Limit("Full gradient, in prices", result.ours / result.theirs, 4, detail)
    before = peak_megabytes()
    seconds = min(timed(job(vx.greeks, 1_000_000))[0] for _ in range(2))
    detail = f"{seconds:.1f} s for 1,000,000 paths, with 10% allowed for timing noise"
    yield Limit("Ten times the paths, in time", seconds / result.ours, 11, detail)
    detail = f"{peak_megabytes():,.0f} MB against {before:,.0f}"
    yield Limit("Ten times the paths, in memory", peak_megabytes() / before, 1.05, detail)

    slopes = jax.grad(lambda market: vx.price(RATCHET, market, vx.MonteCarlo(100_000)).value)
    result = race(partial(slopes, hybrid_market()), job(vx.price, 100_000), 4)
    detail = f"it works out the price first; compile {result.compile_time:.0f} s"
    yield Figure("jax.grad of the price, in prices", result.ours / result.theirs, detail)
