"""Variance reduction, gamma, sensitivities, totals and given scenarios, on one small book."""

import dataclasses
import json

import numpy as np
import pandas as pd
import pytest
from helpers import approx, assert_within_errors, black_scholes, heston
from small_book import JOB
from typer.testing import CliRunner

import vajax as vx
from vajax.cli.commands import app
from vajax.portfolio import given, simulated
from vajax.portfolio.folds import Folds, mean_and_error

pytestmark = pytest.mark.usefixtures("_hastily")
MARKET = black_scholes(0.2, 0.04)
ROWS = pd.DataFrame(
    {
        "id": ["a", "b", "c"],
        "region": ["north", "<b>", "north"],
        "account": [80, 100, 125],
        "count": [2, 1, 3],
        "term": [5, 1, 3],
    }
).assign(riders="gmdb+gmab", base="premium", guarantee=100, fee=0.01, age=80, duration=0)
ROWS = ROWS.assign(charges=0, fund_1=1)


def policies(mortality=None):
    riders, life = (vx.GMDB(), vx.GMAB()), vx.Life(80, mortality or vx.Makeham())
    return [
        vx.VariableAnnuity(100, row.term, 0.01, riders, life, account=row.account)
        for row in ROWS.itertuples()
    ]


@pytest.fixture(scope="module")
def book():
    with pytest.warns(UserWarning, match="region"):
        return vx.read_policies(ROWS)


@pytest.fixture(scope="module")
def exact(book):
    """By formula, for each row."""
    greeks = [vx.greeks(policy, MARKET) for policy in policies()]
    names = "value", "delta", "gamma", "vega", "rho"
    return {name: book.count * [float(getattr(x, name)) for x in greeks] for name in names}


def total(book, engine, market=MARKET):
    totals = vx.value_portfolio(book, market, engine, greeks=False).totals
    return float(totals["value", "total"]), float(totals["value", "stderr"])


def test_every_greek_of_every_row_agrees_with_the_formula(book, exact):
    result = vx.value_portfolio(book, MARKET, vx.MonteCarlo(16_000))
    rows = result.policies
    for name, figures in exact.items():
        errors = rows["stderr" if name == "value" else f"{name}_stderr"]
        assert_within_errors(rows[name], errors, figures)
        assert errors.sum() < 0.1 * np.abs(figures).sum(), name
    assert rows["one_percent_delta"] == approx(rows["delta"] * 100 * 0.01)
    assert rows["one_point_vega"] == approx(rows["vega"] * 0.01)
    assert rows["basis_point_rho"] == approx(rows["rho"] * 0.0001)
    assert rows["gmdb"] + rows["gmab"] + rows["fees"] == approx(rows["value"])
    assert result.cash_flows["present_net"].sum() == approx(result.totals["value", "total"])


def test_controls_cut_the_error_and_state_it_honestly(book, exact):
    values, errors = np.array([total(book, vx.MonteCarlo(1000, key=i)) for i in range(40)]).T
    misses = values - exact["value"].sum()
    assert_within_errors(misses.mean(), misses.std() / 40**0.5, 0)
    # Over 40 runs, a standard deviation is known to 11%.
    assert np.sqrt(np.mean(misses**2) / np.mean(errors**2)) == approx(1, abs=0.4)
    assert errors.mean() < total(book, vx.MonteCarlo(1000, control_variates=False))[1] / 2.5


def test_sobol_points(book, exact):
    plain, points = (
        total(book, vx.MonteCarlo(8192, sobol=x, control_variates=False)) for x in (False, True)
    )
    assert_within_errors(*points, exact["value"].sum())
    assert points[1] < plain[1] / 2


def test_scenarios_that_are_not_kept_give_the_same_figures(book, monkeypatch):
    kept = total(book, vx.MonteCarlo(3000))
    monkeypatch.setattr(simulated, "MOST_BYTES_KEPT", 1)
    assert total(book, vx.MonteCarlo(3000)) == kept


@pytest.mark.slow
def test_a_tolerance_on_the_total(book):
    market = heston()
    value, error = total(book, vx.MonteCarlo(1000, tolerance=0.25), market)
    assert 0.1 < error < 0.3
    assert_within_errors(value, 0.25, book.count @ [vx.price(x, market).value for x in policies()])


def test_a_tolerance_that_is_out_of_reach_is_refused_at_once(book):
    with pytest.raises(vx.InputError, match=r"would take about .* scenarios .* at least 0\.01"):
        total(book, vx.MonteCarlo(1000, steps_per_year=12, tolerance=1e-4))


def test_sensitivities_match_reruns(book):
    def valued(lapses=1.0, mortality=1.0, fees=1.0, **options):
        table = vx.Loaded(vx.Makeham(), mortality)
        terms = vx.Assumptions(table, behaviour=vx.Lapses(0.05 * lapses))
        own = dataclasses.replace(book, fee=book.fee * fees)
        engine = vx.MonteCarlo(64, control_variates=False)
        return vx.value_portfolio(own, MARKET, engine, terms, greeks=False, **options).policies

    names = ["lapses", "mortality", "fees"]
    rows = valued(sensitivities=names)
    for name in names:
        up, down = (valued(**{name: 1 + x})["value"] for x in (1e-5, -1e-5))
        assert rows[f"sensitivity_{name}"] == approx((up - down) / 2e-5 * 0.01, rel=1e-4)


def test_totals_by_any_column_respect_the_shared_scenarios(book):
    result = vx.value_portfolio(book, MARKET, greeks=False)
    table, north = (
        result.by("region"),
        vx.value_portfolio(book.take([0, 2]), MARKET, greeks=False).totals,
    )
    assert table.rows == ("<b>", "north")
    assert table["north", "value"] == approx(north["value", "total"])
    assert table["north", "gmab_stderr"] == approx(north["gmab", "stderr"])
    assert result.by([1, 1, 1])["1", "fees_stderr"] == approx(result.totals["fees", "stderr"])
    with pytest.raises(vx.InputError, match="no column 'place': choose from id, region"):
        result.by("place")
    with pytest.raises(vx.InputError, match="each of the 3 rows"):
        result.by([1, 2])


def test_rows_on_given_scenarios_equal_their_policies_on_them(book, monkeypatch):
    scenarios = vx.generate_scenarios(MARKET, paths=1500, years=5)
    result = vx.value_portfolio(book, scenarios)
    alone = vx.price_on(policies()[0], scenarios)
    assert result.policies["value"][0] == approx(2 * alone.value)
    assert result.policies["stderr"][0] == approx(2 * alone.stderr)
    assert (result.key_rates, len(result.losses.values)) == (None, scenarios.count)
    monkeypatch.setattr(given, "MOST_BYTES_KEPT", 1)
    assert (vx.value_portfolio(book, scenarios).losses.values == result.losses.values).all()
    with pytest.raises(vx.InputError, match="omit engine"):
        vx.value_portfolio(book, scenarios, vx.MonteCarlo())


def test_the_command_totals_and_needs_no_fresh_after_a_finished_run(tmp_path):
    (tmp_path / "job.toml").write_text(
        JOB.replace("64", "1000") + '[output]\ntotals_by = ["region"]'
    )
    arguments = [tmp_path / "book.csv", "--job", tmp_path / "job.toml", "--out", tmp_path / "out"]

    def report(rows):
        rows.to_csv(tmp_path / "book.csv", index=False)
        run = CliRunner().invoke(app, ["portfolio", *map(str, arguments), "--no-greeks", "--json"])
        assert run.exit_code == 0, run.output
        return json.loads(run.stdout)

    first, doubled = report(ROWS), report(ROWS.assign(count=2 * ROWS["count"]))
    assert doubled["value"] == approx(2 * first["value"])
    assert first["totals_by"]["region"]["label"] == ["<b>", "north"]
    assert sum(first["totals_by"]["region"]["value"]) == approx(first["value"])


@pytest.mark.parametrize("seed", range(3))
def test_weights_keep_a_constant_and_take_out_what_the_controls_explain(seed):
    draw = np.random.default_rng(seed)
    count, run = 2 * int(draw.integers(300, 900)), 64
    controls = draw.normal(size=(10, count // 2))
    folds = Folds(count, run, 2).fitted(np.vstack([controls, 0 * controls]))
    values = (7 + draw.normal(size=10) @ controls).repeat(2)
    mean, error = mean_and_error(values @ folds.controlled(np.arange(count)), folds.sizes)
    assert (mean, error) == approx((7, 0), abs=0.002)
