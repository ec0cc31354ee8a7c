"""Sobol points and conditioning: no bias, honest errors, and less noise."""

import jax
import numpy as np
import pytest
from helpers import (
    STICKY,
    approx,
    assert_same_greeks,
    assert_within_errors,
    black_scholes,
    heston,
    hybrid,
)
from scipy import stats
from scipy.stats import qmc

import vajax as vx
from vajax.numerics import sobol
from vajax.numerics.noise import antithetic_noise

PUT = vx.Put(100.0, 2.0)


def test_points_are_sobols_and_scrambling_keeps_them_balanced():
    points = sobol._points(40, np.arange(256, dtype=np.uint32))
    theirs = qmc.Sobol(40, scramble=False).random(256)
    ours = np.asarray(sobol._reversed(points)).T / 2**32
    assert set(map(tuple, ours)) == set(map(tuple, theirs))
    seeds = np.random.default_rng(0).integers(2**32, size=(40, 1), dtype=np.uint32)
    scrambled = np.asarray(sobol._scrambled(points, seeds))
    assert np.all(np.sort(scrambled >> 24, axis=1) == np.arange(256))
    assert len(set(zip(scrambled[0] >> 28, scrambled[1] >> 28, strict=True))) == 256


def test_bridged_steps_are_independent_normals():
    @jax.vmap
    def draw(key):
        noise, bridge = antithetic_noise(jax.random.fold_in(key, 1), 21, 2, 8), sobol.Bridge(21)
        gaps = bridge.points(key, np.int32(0), 2, 4) - bridge.moves(noise, 0)
        return jax.numpy.concatenate([x.normal[:, 1] for x in bridge.shifted(noise, 0, gaps)])

    normals = np.asarray(jax.jit(draw)(jax.random.split(jax.random.key(0), 20_000)))
    assert np.abs(np.cov(normals.T) - np.eye(42)).max() < 4.5 * np.sqrt(2 / 20_000)
    assert stats.kstest(normals.sum(axis=1) / np.sqrt(42), "norm").pvalue > 1e-4


def test_sobol_errors_are_honest_and_smaller():
    market = black_scholes()
    runs = [
        vx.price(PUT, market, vx.MonteCarlo(8192, key=key, control_variates=False, sobol=True))
        for key in range(60)
    ]
    values, errors = np.array([(run.value, run.stderr) for run in runs]).T
    assert_within_errors(values.mean(), values.std() / np.sqrt(60), vx.price(PUT, market).value)
    assert np.sqrt(np.mean(errors**2)) == approx(values.std(ddof=1), rel=4 / np.sqrt(120))
    assert (
        errors.mean()
        < vx.price(PUT, market, vx.MonteCarlo(8192, control_variates=False)).stderr / 5
    )


def test_conditioning_leaves_no_noise_under_black_scholes():
    engine = vx.MonteCarlo(1000, control_variates=False, conditional=True)
    result = vx.price(PUT, black_scholes(), engine)
    assert (result.value, result.stderr) == approx(
        [vx.price(PUT, black_scholes()).value, 0], abs=1e-9
    )
    with pytest.raises(vx.InputError, match="puts and calls"):
        vx.price(vx.VariableAnnuity(100.0, 1), black_scholes(), engine)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("market", "options"),
    [
        (heston(STICKY), {"sobol": True}),
        (hybrid(STICKY, vol_rate=-0.2), {"conditional": True}),
        (heston(), {"sobol": True, "conditional": True, "control_variates": False}),
    ],
)
def test_greeks_agree_with_the_transform(market, options):
    put = vx.Put(100.0, 10.0)
    simulated, exact = (
        vx.greeks(put, market, vx.MonteCarlo(2**17, **options)),
        vx.greeks(put, market),
    )
    assert_same_greeks(simulated, exact, relative=0.01)
    theta = [x.gradient.equity.theta for x in (simulated, simulated.stderr, exact)]
    assert_within_errors(*theta, relative=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("paths", [2**18, pytest.param(2**20, marks=pytest.mark.large)])
def test_sobol_values_a_ratchet_and_its_cash_flows_without_bias(paths):
    policy, market = vx.VariableAnnuity(100.0, 15, 0.01, vx.GMAB(vx.Ratchet())), hybrid()
    engine = vx.MonteCarlo(paths, sobol=True, control_variates=False)
    ours, plain = vx.price(policy, market, engine), vx.price(policy, market, vx.MonteCarlo(paths))
    print(ours.value, ours.stderr, plain.value, plain.stderr)
    assert_within_errors(ours.value, np.hypot(ours.stderr, plain.stderr), plain.value)
    engine = vx.MonteCarlo(8192, sobol=True, control_variates=False)
    flows, market = vx.cash_flows(policy, black_scholes(), engine), black_scholes()
    traced = jax.jit(lambda market: vx.price(policy, market, engine))(market)
    assert flows.present["net"].sum() == approx(traced.value)
    assert traced.stderr == approx(vx.price(policy, market, engine).stderr, rel=1e-4)
