"""A tolerance on a simulation's whole error, and warnings where a standard error misleads."""

import json
import warnings

import jax
import numpy as np
import pytest
from helpers import MARKET_JOB, approx, assert_within_errors, black_scholes, heston
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate
from typer.testing import CliRunner

import vajax as vx
from vajax.cli.commands import app
from vajax.engines.step_bias import fall_on_halving
from vajax.numerics.noise import antithetic_noise, halves
from vajax.valuation import tolerance
from vajax.valuation.error_bars import years_of_finite_variance

#: As fitted to the DAX. Monthly steps put a one-month put 7% too high.
HARSH = heston({"v0": 0.19, "kappa": 15.6, "theta": 0.075, "xi": 3.3, "rho": -0.51})
PUT = vx.Put(100.0, 1 / 12)


def test_halves_are_independent_normals_that_add_up_to_the_whole():
    whole, spare = antithetic_noise(jax.random.key(0), 2, 2, 200_000)
    split = halves(whole, spare)
    assert np.allclose(split.normal.reshape(2, 2, -1).sum(axis=1), 2**0.5 * whole.normal, atol=1e-5)
    assert_within_errors(np.cov(split.normal), np.sqrt(2 / 100_000), np.eye(4))
    assert_within_errors(np.var(split.uniform), 0.075 / np.sqrt(400_000), 1 / 12)


def test_halving_exact_steps_changes_nothing():
    policy = vx.VariableAnnuity(100.0, 7, 0.01, vx.GMAB(vx.Ratchet()), periods_per_year=4)
    fall, doubt = fall_on_halving(vx.MonteCarlo(4096), policy, black_scholes())
    assert abs(fall) < 1e-4
    assert doubt < 1e-4


@pytest.mark.slow
def test_a_tolerance_is_met_where_monthly_steps_are_far_off():
    exact, allowed = vx.price(PUT, HARSH).value, 0.004
    results = [vx.price(PUT, HARSH, vx.MonteCarlo(key=key, tolerance=allowed)) for key in range(8)]
    values, errors, biases = np.array([[x.value, x.stderr, x.bias] for x in results]).T
    assert np.all(np.hypot(errors, biases) < 1.1 * allowed)
    # The root mean square of eight draws has a relative error of a quarter.
    assert np.sqrt(np.mean((values - exact) ** 2)) < (1 + 3 / 4) * allowed
    assert "step bias" in repr(results[0])
    assert vx.price(PUT, HARSH, vx.MonteCarlo(steps_per_year=12)).value - exact > 50 * allowed


@pytest.mark.slow
def test_a_tolerance_beyond_reach_is_warned_of_with_the_bias_that_is_left(monkeypatch):
    monkeypatch.setattr(tolerance, "_MOST_CELLS", 1)
    monkeypatch.setattr(tolerance, "_FEWEST_STEPS", 2)
    with pytest.warns(UserWarning, match="tolerance = 0.0001 could not be met"):
        result = vx.price(PUT, HARSH, vx.MonteCarlo(400_000, tolerance=1e-4))
    error = result.value - vx.price(PUT, HARSH).value
    assert error > 4 * result.stderr
    # This bias falls with the square of the step, so the estimate is three times it.
    assert_within_errors(result.bias, 3 * result.stderr, 3 * error, relative=0.2)


def test_a_tolerance_goes_with_grad_and_in_jobs_but_not_with_jit(tmp_path):
    put, engine = vx.Put(100.0, 1.0), vx.MonteCarlo(1024, tolerance=0.02)

    def value(sigma, engine=engine):
        return vx.price(put, black_scholes(sigma), engine).value

    assert jax.grad(value)(0.2) == approx(jax.grad(value)(0.2, None), rel=0.02)
    with pytest.raises(vx.InputError, match="give paths and steps_per_year instead"):
        jax.jit(value)(0.2)
    with pytest.raises(vx.InputError, match=r"MonteCarlo.tolerance = 0 is not valid"):
        vx.MonteCarlo(tolerance=0)
    (job := tmp_path / "job.toml").write_text(
        MARKET_JOB + '[contract]\ntype = "put"\nstrike = 100.0\nterm = 1.0\n'
        '[engine]\nname = "monte-carlo"\npaths = 1024\ntolerance = 0.02\n'
        "[output]\ngreeks = false\n"
    )
    report = json.loads(CliRunner().invoke(app, ["value", str(job), "--json"]).stdout)
    assert report["value"] == approx(value(0.2))
    assert report["stderr"] < 0.025
    assert abs(report["bias"]) < 1e-4
    assert "step bias" in CliRunner().invoke(app, ["value", str(job)]).stdout


def test_a_tolerance_on_a_payoff_that_is_not_finite_is_a_clear_error():
    broken = vx.PathPayoff(lambda paths: jax.numpy.log(paths.index[-1] - 100), 1.0, 1)
    with pytest.raises(vx.InputError, match="not finite on some path"):
        vx.price(broken, black_scholes(), vx.MonteCarlo(1024, tolerance=0.1))


@given(st.floats(0, 5), st.floats(0.1, 3), st.floats(-1, 1))
def test_the_variance_explodes_when_its_riccati_equation_does(kappa, xi, rho):
    slope = np.polynomial.Polynomial([1, 2 * rho * xi - kappa, xi**2 / 2])
    ours = years_of_finite_variance(vx.Heston(0.04, kappa, 0.04, xi, rho))
    if slope(max(0, slope.deriv().roots()[0])) <= 0:
        assert ours > 1e6
    elif ours < 1000:
        assert ours == approx(integrate.quad(lambda b: 1 / slope(b), 0, np.inf)[0], rel=1e-5)


def test_an_infinite_variance_is_warned_of():
    market = heston({"v0": 0.04, "kappa": 0.5, "theta": 0.04, "xi": 1.0, "rho": 0.3})
    engine = vx.MonteCarlo(1024, 1, control_variates=False)
    with pytest.warns(UserWarning, match="infinite variance beyond 2.13 years"):
        vx.price(vx.Call(150.0, 10.0), market, engine)
    with warnings.catch_warnings(action="error"):
        vx.price(vx.Call(150.0, 10.0), heston(), engine)


def test_an_option_that_no_path_paid_is_warned_of():
    with pytest.warns(UserWarning, match="No path paid, so .* up to 0.003"):
        assert vx.price(vx.Put(40.0, 1.0), black_scholes(), vx.MonteCarlo(1024)).stderr == 0
