"""Reserves against a formula, a direct search and cases worked by hand."""

import dataclasses
import json

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import approx, assert_within_errors, black_scholes, central_difference
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats
from typer.testing import CliRunner

import vajax as vx
from vajax.cli.commands import app
from vajax.reserves.reserve import shared_out

pytestmark = pytest.mark.usefixtures("_hastily")

GMAB = vx.VariableAnnuity(100.0, 5, riders=vx.GMAB(vx.Premium(1.2)), periods_per_year=1)


def yearly(paths=1024, seed=0):
    options = {"years": 5, "dates_per_year": 1, "premia": vx.RiskPremia(0.03)}
    return vx.generate_scenarios(black_scholes(), paths=paths, seed=seed, **options)


def by_hand(index, per_year=12, rate=0.0):
    """Scenarios from levels [dates, scenarios]."""
    index = np.asarray(index, float)
    date, scenario = np.indices(index.shape).reshape(2, -1)
    frame = pd.DataFrame({"scenario": scenario, "time": date / per_year, "index": index.ravel()})
    return vx.read_scenarios(frame, rate=rate, time_unit="years")


def lognormal_cte(level):
    """Of 100 plus the put's payoff, discounted, if the put pays throughout the tail."""
    z, size = stats.norm.ppf(1 - level), 0.2 * 5**0.5
    assert 100 * np.exp(0.05 * 5 + size * z) < 120
    mean_account = 100 * np.exp(0.07 * 5) * stats.norm.cdf(z - size) / (1 - level)
    return 100 + np.exp(-0.04 * 5) * (120 - mean_account)


def test_a_lognormal_gmab_has_the_cte_of_the_formula():
    found = vx.reserve(GMAB, yearly(100_000))
    assert_within_errors(found.value, found.stderr, lognormal_cte(0.7))
    assert_within_errors(*found.cte(0.98), lognormal_cte(0.98))
    assert found.cte(0.7) == approx([found.value, found.stderr], rel=1e-9)
    assert (found.by_scenario.shape, found.stderr < 0.15) == ((100_000,), True)


def test_the_error_is_the_scatter_between_samples():
    runs = [vx.reserve(GMAB, yearly(seed=seed)) for seed in range(60)]
    scores = [(x.value - lognormal_cte(0.7)) / x.stderr for x in runs]
    assert np.std(scores) == approx(1, abs=4 / 120**0.5)


def test_each_scenario_has_the_least_assets_that_never_run_short():
    """The insurer's books are rolled forward in plain Python, with no part of the library."""
    life, expenses = vx.Life(80), vx.Expenses(per_policy=1.5)
    terms = {"periods_per_year": 1, "expenses": expenses, "surrender_charges": 0.9}
    policy = vx.VariableAnnuity(
        100.0, 5, 0.04, (vx.GMAB(vx.Premium(0.8)), vx.GMDB()), life, **terms
    )
    rng = np.random.default_rng(0)
    index, cash = (
        np.exp(np.pad(rng.normal(0.04, x, (5, 40)), ((1, 0), (0, 0))).cumsum(0))
        for x in (0.3, 0.02)
    )
    date, scenario = np.indices(index.shape).reshape(2, -1)
    rows = {"scenario": scenario, "year": date, "index": index.ravel(), "cash": cash.ravel()}
    alive = np.asarray(life.survival(np.arange(6.0)))

    def assets(start, s):
        account, general = 100.0, start - 100.0
        for t in range(1, 6):
            grown = account * index[t, s] / index[t - 1, s]
            account = grown * np.exp(-0.04)
            general = general * cash[t, s] / cash[t - 1, s] + alive[t - 1] * (grown - account - 1.5)
            general -= (alive[t - 1] - alive[t]) * max(100 - account, 0)
            yield general + alive[t] * (account if t < 5 else -max(80 - account, 0))

    least = [optimize.brentq(lambda x, s=s: min(assets(x, s)), -1e4, 1e4) for s in range(40)]
    scenarios = vx.read_scenarios(pd.DataFrame(rows))
    found = vx.reserve(policy, scenarios)
    assert found.by_scenario == approx(np.maximum(least, 10), rel=1e-10)
    assert found.value == approx(np.sort(least)[-12:].mean())
    early = [optimize.brentq(lambda x, s=s: min([*assets(x, s)][:2]), -1e4, 1e4) for s in range(40)]
    assert vx.reserve(policy, scenarios, years=2).by_scenario == approx(np.maximum(early, 10))


def two_policies(row):
    terms = {"periods_per_year": 1, "fees_per_year": 1, "surrender_charges": [row.charge] * 2}
    return vx.VariableAnnuity(100.0, row.term, row.fee, vx.GMAB(vx.Premium(row.level)), **terms)


ROWS = pd.DataFrame(
    {"id": ["=claims", "pays"], "product": "p", "term": [1, 2], "fee": [0, 0.1], "level": [1, 0.01]}
).assign(charge=[0.0, 0.02])
#: The index falls to 0.6 in the first year, or rises to 1.5, and then stays.
FALL_OR_RISE = np.vstack([np.ones((1, 10)), np.tile([0.6] * 5 + [1.5] * 5, (24, 1))])


def test_two_policies_whose_deficiencies_offset():
    """After a fall the first claims 40 in year 1, and the second pays fees of 6 and then 5.4."""
    book, scenarios = vx.read_policies(ROWS, products={"p": two_policies}), by_hand(FALL_OR_RISE)
    found = vx.reserve(book, scenarios, level=0.5, by_policy=True)
    # At the end of year 2, and not of year 1, when the second's account of 54 is still an asset.
    assert found.by_scenario == approx([200 + 40 - 11.4] * 5 + [198] * 5)
    assert (found.value, found.account, found.cash_value) == approx([228.6, 200, 198])
    assert [vx.reserve(book.policy(i), scenarios, 0.5).value for i in (0, 1)] == approx([140, 98])
    assert found.by_policy.rows == ("=claims", "pays")
    assert found.by_policy.columns == approx([[100, 98], [40, -9.4], [130.6, 98]])
    assert vx.reserve(book, scenarios, 0.5, years=1).value == approx(198)


@settings(max_examples=8, deadline=None)
@given(st.integers(0, 1000), st.floats(0, 0.5))
def test_a_book_needs_no_more_than_its_rows_and_its_shares_add_up(seed, level):
    rng = np.random.default_rng(seed)
    rows = ROWS.assign(count=rng.uniform(1, 9, 2), level=rng.uniform(0.5, 1.5, 2))
    book = vx.read_policies(rows, products={"p": two_policies})
    scenarios = by_hand(np.exp(rng.normal(0, 0.08, (25, 10)).cumsum(axis=0)), rate=0.03)
    found = vx.reserve(book, scenarios, level, by_policy=True)
    alone = np.array([vx.reserve(book.policy(i), scenarios, level).by_scenario for i in (0, 1)])
    assert np.all(found.by_scenario <= book.count @ alone + 1e-9)
    assert found.by_policy["reserve"].sum() == approx(found.value)
    assert np.all(found.by_policy["reserve"] >= found.by_policy["cash_value"])


def test_the_valuation_manuals_allocation():
    """NAIC VM-21 (2024), section 13: an aggregate of 140 over cash values of 28, 40 and 52."""
    cash = np.array([28, 40, 52])
    assert cash + shared_out(20, [38, 52, 50] - cash) == approx([37.09, 50.91, 52], abs=0.005)


def test_the_cash_value_follows_spot_and_the_sales_charge():
    charge = vx.SalesCharge([0.07, 0.06, 0.05], free=0.1)
    policy = vx.VariableAnnuity(
        100.0, 3, 0.05, duration=1, account=100.0, index_level=125.0, sales_charge=charge
    )
    found = vx.reserve(policy, by_hand(np.full((25, 10), 100.0)), 0.5)
    assert (found.account, found.cash_value) == approx([80, 80 - 0.06 * 70])
    assert found.value == approx(80 - 0.06 * 70)


def test_an_indexed_annuity_has_no_separate_account():
    policy = vx.IndexedAnnuity(
        100.0, 2, vx.PointToPoint(1, cap=0.12, buffer=0.1), surrender_charges=0.3
    )
    found = vx.reserve(policy, by_hand(FALL_OR_RISE, rate=0.03), 0.5)
    assert found.by_scenario == approx([70] * 5 + [112 * np.exp(-0.06)] * 5)


@pytest.mark.slow
def test_gradients_match_reruns_for_a_policy_and_for_a_book():
    def product(row):
        riders = vx.GMAB(vx.Premium(1.1)), vx.GMDB()
        terms = {"behaviour": vx.Lapses(0.08), "surrender_charges": 0.05, "periods_per_year": 1}
        return vx.VariableAnnuity(100.0, row.term, 0.02, riders, vx.Life(80), **terms)

    book = vx.read_policies(ROWS[["id", "product", "term"]], products={"p": product})
    scenarios = by_hand(np.exp(np.random.default_rng(1).normal(0, 0.08, (25, 1100)).cumsum(axis=0)))

    def value(contract):
        return vx.reserve(contract, scenarios).value

    for contract, policy in ((book.policy(1), lambda x: x), (book, lambda x: x.groups["p"].policy)):
        slopes = policy(jax.grad(value)(contract))
        for where in (lambda x: x.fee, lambda x: x.behaviour.rates, lambda x: x.life.mortality.b):
            step = 1e-6 * where(policy(contract))
            rerun = central_difference(value, contract, lambda x, w=where, p=policy: w(p(x)), step)
            assert where(slopes) == approx(rerun, rel=1e-4)
            assert abs(rerun) > 1


@pytest.mark.slow
def test_a_built_in_layout_has_derivatives_in_its_assumptions():
    cells = {
        "id": ["a", "b"],
        "age": 80,
        "duration": 0,
        "term": 2,
        "account": [90, 100],
        "fee": 0.01,
    }
    book = vx.read_policies(
        pd.DataFrame(cells | {"guarantee": 110, "base": "premium", "riders": "gmab"})
    )
    scenarios, terms = by_hand(FALL_OR_RISE), vx.Assumptions(vx.Makeham(), behaviour=vx.Lapses(0.1))

    def value(terms):
        return vx.reserve(book, scenarios, 0.5, assumptions=terms).value

    slopes = jax.grad(value)(terms)
    for where in (lambda x: x.behaviour.rates, lambda x: x.mortality.b):
        rerun = central_difference(value, terms, where, 1e-5 * where(terms))
        assert (where(slopes), rerun < -1) == (approx(rerun, rel=1e-5), True)


def test_derivatives_that_would_be_wrong_are_refused():
    def found(fee):
        return vx.reserve(dataclasses.replace(GMAB, fee=fee), yearly())

    with pytest.raises(vx.InputError, match="no second derivative"):
        jax.grad(jax.grad(lambda fee: found(fee).value))(0.01)
    with pytest.raises(vx.InputError, match="standard error has no derivative"):
        jax.grad(lambda fee: found(fee).stderr)(0.01)
    values = jax.vmap(lambda fee: found(fee).value)(np.array([0.01, -3.0]))
    assert (values[0], np.isnan(values[1])) == (approx(found(0.01).value), True)


@pytest.mark.parametrize(
    ("contract", "options", "message"),
    [
        (vx.Put(100.0, 1.0), {}, "VariableAnnuity"),
        (GMAB, {"level": 70}, "level = 70"),
        (GMAB, {"level": 0.999}, "fewer than 5"),
        (GMAB, {"by_policy": True}, "needs a book"),
        (GMAB, {"years": 0}, "years = 0"),
        (GMAB, {"assumptions": vx.Assumptions()}, "built-in layout"),
        (vx.VariableAnnuity(100.0, 9, periods_per_year=1), {}, "years=5 to leave out"),
        (vx.VariableAnnuity(100.0, 5, behaviour=vx.Optimal()), {}, "PDE"),
    ],
)
def test_bad_inputs_are_named(contract, options, message):
    with pytest.raises(vx.InputError, match=message):
        vx.reserve(contract, yearly(), **options)


def test_the_command_reserves_a_book_on_the_academys_layout(tmp_path):
    (folder := tmp_path / "airg").mkdir()
    np.savetxt(folder / "US.csv", FALL_OR_RISE.T, delimiter=",")
    ROWS.to_csv(rows := tmp_path / "book.csv", index=False)
    (job := tmp_path / "job.toml").write_text("""version = 1
[market]
spot = 100
curve = { flat = 0.04 }
equity = { model = "black-scholes", sigma = 0.2 }
[scenario_file]
rate = 0
cumulative = true
time_unit = "months"
[reserve]
level = 0.5
[products.p]
type = "variable-annuity"
premium = 100
term = { column = "term" }
fee = { column = "fee" }
riders = [{ type = "gmab", base = { type = "premium", level = { column = "level" } } }]
surrender_charges = { column = "charge" }
periods_per_year = 1
fees_per_year = 1
""")
    options = [
        "--scenarios",
        folder,
        "--policies",
        rows,
        "--out",
        tmp_path / "shares.csv",
        "--json",
    ]
    result = CliRunner().invoke(app, list(map(str, ["reserve", job, *options])))
    assert json.loads(result.stdout)["value"] == approx(228.6)
    shares = pd.read_csv(tmp_path / "shares.csv")
    assert dict(zip(shares["id"], shares["reserve"].round(6), strict=True)) == {
        "'=claims": 130.6,
        "pays": 98,
    }
