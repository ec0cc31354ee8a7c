"""The kernels lower for CUDA, which needs no GPU, and single precision stays close to double."""

import json
import os
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
from helpers import heston, hybrid

import vajax as vx
from benchmarks import precision
from vajax.portfolio import kernel, valuer
from vajax.portfolio.inputs import checked_valuer

ROOT = Path(__file__).parents[2]
PUT = vx.Put(100.0, 5.0)
RATCHET = vx.VariableAnnuity(100.0, 5, 0.01, vx.GMAB(vx.Ratchet()), vx.Life(60))
QUOTES = vx.VolQuotes([[1.0], [2.0]], [90.0, 100.0, 110.0], 0.2)
slow = pytest.mark.slow


def assert_lowers_for_cuda(function, *arguments):
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    leaves, layout = jax.tree.flatten(arrays)

    def flat(leaves):
        return jax.tree.leaves(function(*eqx.combine(layout.unflatten(leaves), rest)))

    exported = jax.export.export(jax.jit(flat), platforms=["cuda"])(leaves)
    assert exported.platforms == ("cuda",)
    assert "callback" not in exported.mlir_module()


@pytest.mark.parametrize(
    "job",
    [
        pytest.param(lambda m: vx.price(PUT, m, vx.Fourier()), id="fourier"),
        pytest.param(lambda m: vx.price(PUT, m, vx.PDE()), id="pde"),
        pytest.param(lambda m: vx.greeks(RATCHET, m, vx.MonteCarlo(1000)), id="monte-carlo"),
        pytest.param(lambda m: vx.price(PUT, m, vx.MonteCarlo(sobol=True)), id="sobol", marks=slow),
        pytest.param(lambda m: vx.greeks(PUT, m, vx.PDE()), id="pde-greeks", marks=slow),
        pytest.param(lambda m: vx.calibrate(m, QUOTES), id="calibration", marks=slow),
        pytest.param(lambda m: vx.fair_fee(RATCHET, m), id="fair-fee", marks=slow),
    ],
)
def test_verbs_lower_for_cuda(job):
    assert_lowers_for_cuda(job, hybrid())


@slow
def test_a_books_kernel_lowers_for_cuda():
    book = vx.read_policies(ROOT / "examples" / "data" / "policies.csv")
    work = checked_valuer(book, heston(), vx.MonteCarlo(64), None, True, False)
    product, *rows = work._blocks(work.chunks[0])
    slab = valuer._with_funds(next(iter(work.scenarios)), 0)
    assert_lowers_for_cuda(kernel.task, product, slab, *rows)


@slow
@pytest.mark.usefixtures("_hastily")
def test_single_precision_is_within_its_stated_error():
    script = (
        "import json, numpy; from benchmarks.precision import jobs;"
        "print(json.dumps({name: numpy.ravel(f()).tolist() for name, f in jobs(4096).items()}))"
    )
    settings = os.environ | {"JAX_ENABLE_X64": "0", "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    command = [sys.executable, "-c", script]
    single = json.loads(subprocess.check_output(command, env=settings, cwd=ROOT))
    for name, double in precision.jobs(4096).items():
        assert np.allclose(single[name], np.ravel(double()), rtol=2e-3, atol=1e-4), name
