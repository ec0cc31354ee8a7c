"""The README's policy: in new processes beside the first release, and its fair fee."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import equinox as eqx

import vajax as vx
from benchmarks.harness import FIRST_RELEASE, Figure, Limit, race, released, timed

INPUTS = """
import jax, vajax as vx
heston, rates = vx.Heston(0.04, 1.0, 0.05, 0.38, -0.92), vx.HullWhite(0.05, 0.02)
market = vx.Market(100.0, vx.YieldCurve.flat(0.04), heston, rates, vx.Correlation(0.3))
policy = vx.VariableAnnuity(1e5, 15, 0.01, (vx.GMAB(), vx.GMDB(vx.Ratchet())), vx.Life(55))
engine = vx.MonteCarlo(paths=100_000, key=jax.random.key(0))
"""
_VERBS = """
for verb in (vx.price, vx.fair_fee, vx.greeks):
    print(float(verb(policy, market, engine).value))
"""
#: A process that has changed vajax traces its kernels again, but finds their code.
_PATCH = "vx.GMAB.note = None"


def policy_and_market() -> tuple[vx.VariableAnnuity, vx.Market]:
    names: dict[str, Any] = {}
    exec(INPUTS, names)
    return names["policy"], names["market"]


def _seconds(script: str, source: Path, cache: str) -> float:
    """Of a new process with a user's settings."""
    dropped = ("JAX_", "XLA_", "VAJAX_", "PYTHON")
    settings = {name: x for name, x in os.environ.items() if not name.startswith(dropped)}
    settings |= {"XDG_CACHE_HOME": cache, "PYTHONPYCACHEPREFIX": f"{cache}/python"}
    run = partial(subprocess.run, cwd=source, env=settings, check=True, stdout=subprocess.DEVNULL)
    return timed(lambda: run([sys.executable, "-c", script]).returncode)[0]


def new_process() -> Iterator[Limit | Figure]:
    """A price, a fair fee and Greeks. The release kept no kernels, so each of its runs is alike."""
    ours, theirs = Path(__file__).parents[1], released(FIRST_RELEASE)
    with tempfile.TemporaryDirectory() as cache:
        # An installation holds Python's bytecode.
        for source in (ours, theirs):
            _seconds("import vajax, scipy.linalg", source, cache)
        release, first = (_seconds(INPUTS + _VERBS, source, cache) for source in (theirs, ours))
        again = min(_seconds(INPUTS + _VERBS, ours, cache) for _ in range(2))
        traced = _seconds(INPUTS + _PATCH + _VERBS, ours, cache)
    for name, seconds, most in (("with an empty cache", first, 0.5), ("again", again, 0.25)):
        detail = f"{seconds:.1f} s against {release:.1f} s"
        yield Limit(f"The example {name}, in the release's time", seconds / release, most, detail)
    detail = f"tracing takes {traced - again:.1f} s, and importing and simulating {again:.1f} s"
    yield Figure("Seconds of the first run in which XLA compiles", first - traced, detail)


def fair_fee() -> Iterator[Limit]:
    (policy, market), engine = policy_and_market(), vx.MonteCarlo()
    result = race(*(partial(verb, policy, market, engine) for verb in (vx.fair_fee, vx.price)), 8)
    detail = f"{result.ours:.2f} s against {result.theirs:.2f} s"
    yield Limit("A simulated fair fee, in prices", result.ours / result.theirs, 2.5, detail)
    errors = []
    for engine in (vx.MonteCarlo(key=key) for key in range(8)):
        fee = vx.fair_fee(policy, market, engine)
        left = vx.price(eqx.tree_at(lambda x: x.fee, policy, fee.value), market, engine)
        errors.append(abs(left.value) / left.stderr)
    name = "The value left at that fee, in standard errors"
    yield Limit(name, float(max(errors)), 1e-5, "the worst of 8 seeds")
