"""`solve` against Black and Scholes's formula with SciPy's root finder."""

import dataclasses
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import approx, assert_within_errors, black_scholes, policy_job
from scipy import optimize, stats
from typer.testing import CliRunner

import vajax as vx
from vajax.cli import commands
from vajax.numerics.roots import first_crossing

pytestmark = pytest.mark.usefixtures("_hastily")

MARKET = black_scholes()
POLICY = vx.VariableAnnuity(100.0, 10, 0.02, vx.GMAB(), periods_per_year=1)


def put(account, strike, sigma=0.2):
    upper = (np.log(account / strike) + 0.4) / (sigma * np.sqrt(10)) + sigma * np.sqrt(10) / 2
    lower = upper - sigma * np.sqrt(10)
    return strike * np.exp(-0.4) * stats.norm.cdf(-lower) - account * stats.norm.cdf(-upper)


def worth(level=1.0, fee=0.02, sigma=0.2):
    account = 100 * np.exp(-10 * fee)
    return put(account, 100 * level, sigma) - (100 - account)


def zero(function, low, high):
    return optimize.brentq(function, low, high, xtol=1e-14)


def exact_level(value=0.0, **terms):
    return zero(lambda level: worth(level, **terms) - value, 0.1, 5)


@pytest.mark.parametrize(
    "number",
    [
        "gmab.base.level",
        "riders.0.base.level",
        "riders[0].base.level",
        "riders.gmab.base.level",
        lambda policy: policy.riders[0].base.level,
    ],
)
def test_each_way_to_name_a_number(number):
    result = vx.solve(POLICY, MARKET, number, value=-3.0)
    assert (result.value, result.stderr) == (approx(exact_level(-3.0), abs=1e-10), 0)
    assert f"base.level  {float(result.value):.5f}" in repr(result)


def test_a_value_that_falls_and_an_answer_on_a_limit():
    fee = vx.solve(POLICY, MARKET, "fee").value
    assert fee == approx(zero(lambda fee: worth(fee=fee), 0, 0.1), abs=1e-12)
    assert fee == approx(vx.fair_fee(POLICY, MARKET).value, abs=1e-11)
    for limit in (0.0, 0.25):
        value = vx.price(dataclasses.replace(POLICY, fee=limit), MARKET).value
        assert vx.solve(POLICY, MARKET, "fee", value=value).value == limit


@pytest.mark.parametrize("value", [1e-4, 9.0, 5e4])
def test_a_range_with_no_end(value):
    strike = vx.solve(vx.Put(100.0, 10.0), MARKET, "strike", value=value).value
    assert strike == approx(zero(lambda strike: put(100, strike) - value, 1, 1e6), rel=1e-9)


def test_the_first_of_two_answers_unless_bounds_leave_it_out():
    # A put's value rises with its term, and then falls.
    def gap(term):
        return put(100, 100 * np.exp(0.4 - 0.04 * term), 0.2 * np.sqrt(term / 10)) - 7

    for bounds, within in ((None, (0.1, 6)), ((6, 60), (6, 60))):
        term = vx.solve(vx.Put(100.0, 10.0), MARKET, "term", value=7, bounds=bounds).value
        assert term == approx(zero(gap, *within), rel=1e-9)


@pytest.mark.slow
def test_derivatives_in_the_market_the_contract_and_the_target_under_jit_and_vmap():
    def level(at):
        policy = dataclasses.replace(POLICY, fee=at[1])
        return vx.solve(policy, black_scholes(at[0]), "gmab.base.level", value=at[2]).value

    def exact(at):
        return exact_level(at[2], fee=at[1], sigma=at[0])

    points = np.array([[0.2, 0.02, 1.0], [0.2, 0.02, -50.0], [-0.2, 0.02, 1.0]])
    levels, slopes = jax.jit(jax.vmap(jax.value_and_grad(level)))(points)
    expected = [(exact(points[0] + x) - exact(points[0] - x)) / 2e-6 for x in 1e-6 * np.eye(3)]
    assert levels[0] == approx(exact(points[0]), abs=1e-10)
    assert slopes[0] == approx(expected, rel=1e-6)
    assert np.isnan(levels[1:]).all()
    assert np.isnan(slopes[1:]).all()


@pytest.mark.slow
def test_a_simulated_answer_has_the_error_of_the_value_over_its_slope():
    # Enough paths that the search starts on some of them.
    engine = vx.MonteCarlo(65_536, 1)
    result = vx.solve(POLICY, MARKET, "gmab.base.level", engine)
    assert_within_errors(result.value, result.stderr, level := exact_level())
    solved = dataclasses.replace(POLICY, riders=vx.GMAB(vx.Premium(result.value)))
    there, slope = vx.price(solved, MARKET, engine), (worth(level + 1e-6) - worth(level)) / 1e-6
    assert there.value == approx(0, abs=1e-9)
    assert result.stderr == approx(there.stderr / slope, rel=0.05)


@pytest.mark.slow
def test_a_value_that_only_tends_to_its_target_has_no_answer():
    # At a zero rate the value is that of a call on the account, whatever the fee.
    with pytest.raises(vx.InputError, match=r"No one fee gives a value of 0.*more paths"):
        vx.solve(POLICY, black_scholes(0.05, rate=0.0), "fee", vx.MonteCarlo(65_536, 1))
    with pytest.raises(vx.InputError, match="does not clearly pass through"):
        vx.solve(POLICY, MARKET, "gmab.base.level", value=worth(1e-3) + 1e-9)


JOB = policy_job("""
term = 1
periods_per_year = 1
riders = [{ type = "gmab" }]
[output]
greeks = false
""")


def one_years_fee(value):
    """The fee is taken before the top-up, so the put is struck at the base plus the fee."""

    def gap(fee):
        strike = 100 * (1 + fee) * np.exp(0.36)
        return put(100, strike, 0.2 / np.sqrt(10)) - 100 * fee * np.exp(-0.04) - value

    return zero(gap, 0, 0.25)


def run(*arguments):
    return CliRunner().invoke(commands.app, list(map(str, arguments)), catch_exceptions=False)


@pytest.mark.slow
def test_the_command_finds_a_fee_that_the_job_leaves_out(tmp_path):
    (job := tmp_path / "job.toml").write_text(JOB)
    assert vx.read_job(job).engine.name == "closed-form"
    report = json.loads(run("solve", job, "gmab.fee", "--value", 1, "--json").stdout)
    assert_within_errors(report["value"], report["stderr"], one_years_fee(1), relative=1e-3)
    assert (report["name"], report["target"]) == ("gmab.fee", 1)
    assert f"gmab.fee = {report['value']:.6f}" in run("solve", job, "gmab.fee", "--value", 1).stdout
    failed = run("solve", job, "gmab.fee", "--bounds", 0, 0.01)
    assert failed.exit_code == 1
    assert "No gmab.fee gives a value of 0" in failed.stderr
    job.write_text(JOB.replace('"gmab"', '"gmab", fee = 0.01'))
    assert "on top of the riders' own fees" in run("value", job).stdout


@pytest.mark.slow
def test_fair_fee_comes_on_top_of_a_riders_own():
    def policy(own, fee=0.0):
        return vx.VariableAnnuity(100.0, 1, fee, vx.GMAB(fee=own), periods_per_year=1)

    result = vx.fair_fee(policy(0.01), MARKET)
    assert "on top of the riders' own fees" in repr(result)
    assert "on top" not in repr(vx.fair_fee(POLICY, MARKET))
    assert vx.price(policy(0.01, result.value), MARKET).value == approx(0, abs=1e-8)
    with pytest.raises(vx.InputError, match=r'solve\(policy, market, "gmab.fee"\)'):
        vx.fair_fee(policy(0.24), MARKET)


AGED = vx.VariableAnnuity(
    100.0,
    10,
    0.02,
    vx.GMAB(vx.RollUp(0.03, until_age=80)),
    vx.Life(60),
    surrender_charges=[0.1, 0.05, 0],
    behaviour=vx.Lapses(0.1),
    periods_per_year=1,
)


@pytest.mark.slow
def test_one_number_of_a_list_and_a_value_that_jumps():
    # A charge on the second year's lapses is income, and changes nothing else.
    today, alive = vx.price(AGED, MARKET).value, AGED.life.survival(2.0)
    income = 0.1 * 0.9 * alive * 100 * np.exp(-0.04)
    charge = vx.solve(AGED, MARKET, "surrender_charges.1", value=today - 0.02 * income).value
    assert charge == approx(0.07, abs=1e-10)
    with pytest.raises(vx.InputError, match=r"at 6\d the value jumps from"):
        vx.solve(AGED, MARKET, "gmab.base.until_age", value=today - 1)


class Tied(vx.Premium):
    share: float = 0.5

    def rules(self):
        yield vx.checks.rules.Rule(self.level <= 1.1, lambda: "too high")


@pytest.mark.slow
def test_the_search_reaches_the_edge_of_a_rule_and_a_users_field_needs_bounds():
    policy = dataclasses.replace(POLICY, riders=vx.GMAB(Tied()))
    level = vx.solve(policy, MARKET, "gmab.base.level", value=worth(1.099)).value
    assert level == approx(1.099, abs=1e-10)
    with pytest.raises(vx.InputError, match=r"from 0 to 1\.1, the contract is worth between"):
        vx.solve(policy, MARKET, "gmab.base.level", value=worth(1.101))
    with pytest.raises(vx.InputError, match="bounds are missing"):
        vx.solve(policy, MARKET, "gmab.base.share")
    with pytest.raises(vx.InputError, match="for each that was tried, from 0 to 2"):
        vx.solve(policy, MARKET, "gmab.base.share", bounds=(0, 2))


@pytest.mark.parametrize(
    ("number", "options", "words"),
    [
        ("gmab.base.levl", {}, "Did you mean 'level'"),
        ("glwb.fee", {}, "'glwb' is not valid: choose from gmab, premium"),
        ("gmab.base", {}, "is not one number: add one of"),
        ("term", {}, "sets the contract's form"),
        ("fund.equity_share", {}, "whose fund is None"),
        ("surrender_charges", {}, "from surrender_charges.0 to surrender_charges.2"),
        ("surrender_charges.3", {}, "is a list"),
        ("fee.0", {}, "fee is one number"),
        (0.02, {}, "number = 0.02 is not valid"),
        (lambda policy: 2 * policy.fee, {}, "picks no one field"),
        ("fee", {"value": np.nan}, "value = nan is not valid"),
        ("fee", {"value": [1, 2]}, "give one amount of money"),
        ("fee", {"bounds": (0.02, 0.01)}, "the lesser first"),
        ("fee", {"bounds": (1, 5)}, "write 0.01 for 1 percent"),
        ("gmab.base.principal", {}, "matters only to a cap"),
    ],
)
def test_refusals(number, options, words):
    with pytest.raises(vx.InputError, match=words):
        vx.solve(AGED, MARKET, number, **options)


def test_an_array_of_options_is_refused():
    with pytest.raises(vx.InputError, match=r"use jax\.vmap"):
        vx.solve(vx.Put([90.0, 100.0], 1.0), MARKET, "strike")


@pytest.mark.parametrize(
    ("function", "root", "most"),
    [
        (lambda x: np.exp(9 * x) - 50, np.log(50) / 9, 10),
        (lambda x: 0.01 - min(x, 0.011), 0.01, 20),
        (lambda x: np.sign(x - 0.3), 0.3, 45),
        (lambda x: np.nan if x < 0.2 else x - 0.7, 0.7, 7),
        (lambda x: x + 1, np.nan, 5),
    ],
)
def test_the_root_finder_on_steep_flat_broken_and_partial_functions(function, root, most):
    tried = []

    def counted(x):
        tried.append(x)
        return jnp.asarray(function(float(x)))

    found = first_crossing(counted, jnp.linspace(0, 1, 5), jnp.asarray(1e-12), False)
    assert found == approx(root, abs=3e-12, nan_ok=True)
    assert len(tried) <= most
