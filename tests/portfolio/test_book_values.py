"""A book's figures against `price`, `greeks` and `cash_flows` of its policies, one at a time."""

import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import STICKY, approx, assert_within_errors, black_scholes, hybrid

import vajax as vx

pytestmark = pytest.mark.usefixtures("_hastily")
EXAMPLES = Path(__file__).parents[2] / "examples"
ENGINE = vx.MonteCarlo(1000, control_variates=False)
CURVE = vx.YieldCurve([1, 5, 10, 30], [0.02, 0.03, 0.033, 0.035])
TWO = vx.Indices(("large", "small"), [0.2, 0.25], [[1, 0.7], [0.7, 1]], [50.0])
MIXES = np.linspace(0, 1, 10)[:, None] * [1, -1] + [0, 1]


@pytest.fixture(scope="module")
def book():
    return vx.read_policies(EXAMPLES / "data" / "policies.csv")


def valued(book, market, assumptions, engine=ENGINE, greeks=True):
    return vx.value_portfolio(book, market, engine, assumptions, greeks=greeks)


def assert_row_matches(result, i, market, assumptions, engine=ENGINE):
    policy = assumptions.policy(result.book, i, market)
    greeks, names = vx.greeks(policy, market, engine), market.indices.names
    count = result.book.count[i]
    deltas = [greeks.delta, *greeks.gradient.indices.spots]
    expected = {"value": greeks.value, "stderr": greeks.stderr.value, "rho": greeks.rho}
    expected |= {f"delta_{name}": x for name, x in zip(names, deltas, strict=True)}
    for name, figure in (expected | {"vega": greeks.vega}).items():
        # The noise is single precision, which differently fused code rounds differently.
        allowed = 1e-4 * result.policies.get(f"{name}_stderr", result.policies["stderr"])[i]
        ours = result.policies[name][i]
        assert ours == approx(count * figure, rel=1e-6, abs=allowed), name
    if "gamma" in result.policies:
        error = np.hypot(result.policies["gamma_stderr"][i], count * greeks.stderr.gamma)
        assert_within_errors(result.policies["gamma"][i], error, count * greeks.gamma)
    return greeks


def test_a_row_and_the_totals_equal_the_single_policy_figures(book):
    market = dataclasses.replace(black_scholes(), curve=CURVE, indices=TWO)
    assumptions = vx.Assumptions(
        funds=MIXES, female=vx.Makeham(b=1.5e-6), male=vx.Makeham(), mortality=vx.Makeham()
    )
    book = book.take(book.living_benefit == "gmwb")
    result, i = valued(book, market, assumptions), int(np.argmax(book.base == "ratchet"))
    greeks = assert_row_matches(result, i, market, assumptions)
    rows, totals = result.policies, result.totals
    for name in totals.rows[:-1]:
        assert totals[name, "total"] == approx(rows[name].sum())
    assert result.key_rates["rho"].sum() == approx(totals["rho", "total"])
    assert result.cash_flows["present_net"].sum() == approx(totals["value", "total"])
    assert totals["cte70", "total"] == approx(np.sort(result.losses.values)[700:].mean())
    assert np.linalg.norm(rows["stderr"]) < totals["value", "stderr"] < rows["stderr"].sum()

    # Copies of one policy share all their noise, however they fall into blocks and chunks.
    longest = np.argmax(book.term - book.duration)
    counts = np.where(np.arange(301) == 0, 0.0, 7.0)
    copies = book.take(np.append(longest, np.full(300, i)))
    copies = dataclasses.replace(copies, count=counts, id=np.arange(301).astype(str))
    many = valued(copies, market, assumptions)
    assert many.totals["value", "stderr"] == approx(2100 * greeks.stderr.value, rel=1e-6)
    assert many.key_rates["rho"] == approx(2100 * greeks.gradient.curve.rates, rel=1e-6, abs=1e-3)
    assert many.totals["delta_large", "stderr"] == approx(2100 * greeks.stderr.delta, rel=0.6)


@pytest.mark.slow
@pytest.mark.parametrize("benefit", ["gmab", "gmib", "gmwb", "glwb"])
def test_each_benefit_where_the_variance_sticks_at_zero(book, benefit):
    market = dataclasses.replace(hybrid(STICKY, q=0.01), curve=CURVE, indices=TWO)
    lapses = vx.DynamicLapses(0.04) if benefit in ("gmab", "glwb") else None
    assumptions = vx.Assumptions(
        funds=MIXES, behaviour=lapses, reinvest_dividends=benefit == "gmib"
    )
    book = book.take(book.living_benefit == benefit)
    i = int(np.argmax(2 * (book.renewal > 0) + (book.base == "ratchet") + book.death_benefit))
    result = valued(book.take([i]), market, assumptions)
    greeks, count = assert_row_matches(result, 0, market, assumptions), book.count[i]
    scale = 1e-6 * count * np.abs(greeks.gradient.curve.rates).max()
    assert result.key_rates["rho"] == approx(count * greeks.gradient.curve.rates, abs=scale)
    flows = vx.cash_flows(assumptions.policy(book, i, market), market, ENGINE).expected
    assert result.cash_flows["net"][1:] == approx(count * flows["net"], rel=1e-5, abs=0.01)


@pytest.mark.slow
def test_greeks_follow_a_volatility_that_depends_on_the_index(book):
    skew = vx.LocalVol([1.0, 30.0], [50.0, 200.0], [[0.35, 0.1], [0.35, 0.1]])
    market, assumptions = vx.Market(100.0, CURVE, skew, indices=TWO), vx.Assumptions(funds=MIXES)
    i = int(np.argmax(book.living_benefit == "gmab"))
    result = valued(book.take([i]), market, assumptions)
    slopes = book.count[i] * assert_row_matches(result, 0, market, assumptions).gradient.curve.rates
    assert result.key_rates["rho"] == approx(slopes, abs=1e-6 * np.abs(slopes).max())


@pytest.mark.large
def test_one_policy_of_each_of_gan_and_valdezs_products(data_folder):
    job = vx.read_job(EXAMPLES / "portfolio.toml")
    assumptions = job.settings["portfolio"]["assumptions"]
    book = vx.read_policies(data_folder / "policies" / "gan_inforce_3800.csv")
    result = vx.value_portfolio(book, job.market, ENGINE, assumptions)
    assert np.isfinite(result.policies["vega"]).sum() == 3800
    for product, i in zip(*np.unique(book.product, return_index=True), strict=True):
        if product in ("DBAB", "DBIB", "DBWB"):
            assert_row_matches(result, i, job.market, assumptions)
            continue
        alone = vx.price(assumptions.policy(book, i, job.market), job.market, ENGINE)
        ours = result.policies["value"][i], result.policies["fees"][i]
        assert ours == approx([alone.value, alone.parts["fees"]], abs=1e-4 * float(alone.stderr)), (
            product
        )


def test_lives_outside_the_tables_are_listed(book):
    assumptions = vx.Assumptions(male=vx.LifeTable(np.full(60, 0.01), first_age=60))
    bad = {row.id: row.column for row in assumptions.bad_rows(book)}
    young = (book.sex == "male") & (book.age < 60)
    assert young.any()
    assert bad == dict.fromkeys(book.id[young], "age") | dict.fromkeys(
        book.id[book.sex != "male"], "sex"
    )


def test_no_anniversary_is_missed_whatever_the_duration():
    months = np.arange(1, 13)
    table = {"id": months, "duration_months": 84 + months, "term": 70, "age": 30, "fee": 0}
    table |= {"riders": "gmab", "base": "roll-up", "roll_up": 0.05, "guarantee": 100, "account": 0}
    book, immortal = vx.read_policies(pd.DataFrame(table)), vx.Assumptions(vx.Makeham(0.0, 0.0))
    result = valued(book, black_scholes(rate=0.0), immortal, vx.MonteCarlo(64), greeks=False)
    assert result.policies["value"] == approx(100 * 1.05 ** (63 - months // 12), rel=1e-12)
