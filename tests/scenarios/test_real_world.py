"""The Academy's model and files, other wide layouts, and the report on wealth."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import MARKET_JOB, approx, assert_within_errors, black_scholes
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from typer.testing import CliRunner

import vajax as vx
from vajax.cli.commands import app

FUNDS = ("US", "INTL", "SMALL", "AGGR")
ROWS = ("5%", "50%", "95%", "mean", "stdev")
#: Of the 10,000 scenarios in the American Academy of Actuaries' report of March 2005.
PUBLISHED = {
    "US": {"1y": (0.818, 1.089, 1.37, 1.089, 0.166), "10y": (0.923, 2.089, 4.441, 2.321, 1.147)},
    "INTL": {"1y": (0.81, 1.083, 1.408, 1.095, 0.185), "10y": (0.865, 2.12, 5.077, 2.445, 1.401)},
    "SMALL": {
        "1y": (0.748, 1.096, 1.485, 1.103, 0.226),
        "10y": (0.718, 2.191, 6.042, 2.634, 1.823),
    },
    "AGGR": {"1y": (0.695, 1.102, 1.584, 1.117, 0.275), "10y": (0.561, 2.219, 7.851, 2.958, 2.599)},
}
JOB = "version = 1\n" + MARKET_JOB


def run(*arguments):
    return CliRunner().invoke(app, [str(argument) for argument in arguments])


def wealth(seed, vol=0.05, drift=0.006, shape=(12, 360)):
    """[scenarios, dates]."""
    returns = np.random.default_rng(seed).normal(drift, vol, shape)
    return np.exp(np.pad(returns, ((0, 0), (1, 0))).cumsum(axis=1))


def factors(levels):
    return np.hstack([levels[:, :1], levels[:, 1:] / levels[:, :-1]])


def write(folder, **files):
    for name, values in files.items():
        np.savetxt(folder / f"{name}.csv", values, "%.12g", ",")
    return folder


def test_the_academys_model_has_its_published_wealth_and_correlations():
    market, equity = black_scholes(dividend_yield=0.02), vx.AcademyEquity(FUNDS)
    # An odd number has no pairs, so its errors are those of the published sample too.
    s = vx.generate_scenarios(market, paths=10_001, years=10, equity=equity)
    for fund, column in zip(FUNDS, s.indices, strict=True):
        report = vx.wealth_ratios(s, column)
        for years, figures in PUBLISHED[fund].items():
            ours, errors = ([x[r, years] for r in ROWS] for x in (report.ratios, report.stderr))
            assert_within_errors(ours, 2**0.5 * np.array(errors), figures, absolute=5e-4)
    block = next(s.blocks())
    returns, logs = np.diff(np.log(block["index"]), axis=0), np.log(block["variance"]) / 2
    shocks = logs[1:] - (1 - 0.35229) * logs[:-1]
    assert np.corrcoef(shocks.ravel(), (returns / np.exp(logs[1:])).ravel())[0, 1] < -0.2
    small = np.diff(np.log(block["index_SMALL"]), axis=0)
    # 0.829 between the shocks, weakened by the two volatilities' own noise.
    assert 0.74 < np.corrcoef(returns.ravel(), small.ravel())[0, 1] < 0.8
    with pytest.raises(vx.InputError, match="no price"):
        vx.price_on(vx.Put(100.0, 1.0), s)


def test_the_academys_funds_replace_the_first_indices_and_the_rest_follow():
    indices = vx.Indices(
        ("a", "b", "c"), [0.2, 0.3, 0.1], [[1, 0, 1], [0, 1, 0], [1, 0, 1]], [5, 7]
    )
    options = {"paths": 4, "years": 1, "equity": vx.AcademyEquity(["US", "AGGR"])}
    s = vx.generate_scenarios(black_scholes(indices=indices), **options)
    alone = vx.generate_scenarios(black_scholes(), **options)
    assert s["index_b"] == approx(5 * alone["index_AGGR"])
    first, last = (np.expm1(np.diff(np.log(s[x] * s["deflator"]), axis=0)) for x in s.indices[::2])
    assert last == approx(first / 2, abs=1e-6)
    for wrong, message in (
        ({"dates_per_year": 1}, "monthly"),
        ({"premia": vx.RiskPremia(0.03)}, "own drift"),
    ):
        with pytest.raises(vx.InputError, match=message):
            vx.generate_scenarios(black_scholes(), **options, **wrong)


def test_lognormal_wealth_matches_its_formula_and_misses_the_points_it_should(tmp_path):
    (job := tmp_path / "job.toml").write_text(
        f"{JOB}[scenarios]\npaths = 4000\nyears = 5\npremia = {{ equity = 0.12 }}\n"
    )
    made = json.loads(
        run("scenarios", job, "--out", path := tmp_path / "s.parquet", "--json").stdout
    )
    report, law = (
        vx.wealth_ratios(vx.read_scenarios(path)),
        stats.lognorm(0.2 * 5**0.5, scale=np.exp(0.7)),
    )
    exact = [*law.ppf([0.05, 0.5, 0.95]), law.mean(), law.std()]
    ours, errors = ([x[row, "5y"] for row in ROWS] for x in (report.ratios, report.stderr))
    assert_within_errors(ours, errors, exact)
    assert {"5y 5%", "5y 10%"} <= set(report.missed)
    assert not {"5y 95%", "1y 90%"} & set(report.missed)
    assert made["wealth"]["missed"] == list(report.missed)
    assert "MISSED" in run("check", job, path, "--wealth").stdout


@settings(max_examples=6, deadline=None)
@given(st.integers(0, 1000), st.floats(0.02, 0.09), st.booleans())
def test_wealth_and_factors_are_told_apart(tmp_path_factory, seed, vol, is_wealth):
    files = {"US": wealth(seed, vol), "INTGOV": wealth(1, 0.01), "MONEY": wealth(2, 1e-4, 0.002)}
    stored = {name: x if is_wealth else factors(x) for name, x in files.items()}
    s = vx.read_scenarios(
        write(tmp_path_factory.mktemp("airg"), **stored), indices=["US", "INTGOV"]
    )
    assert (s.times[-1], s.info["measure"]) == (30, "real-world")
    for ours, theirs in (
        (s["index"], "US"),
        (s["index_INTGOV"], "INTGOV"),
        (1 / s["deflator"], "MONEY"),
    ):
        assert np.allclose(ours.T, files[theirs], rtol=1e-8)


def test_treasury_files_give_zero_rates_that_reprice_their_par_bonds(tmp_path):
    par = {"UST_3m": 0.0440365, "UST_6m": 0.03, "UST_1y": 0.04, "UST_2y": 0.05}
    files = {name: np.full((12, 361), x) for name, x in par.items()}
    s = vx.read_scenarios(write(tmp_path, US=wealth(0), **files), rate=0.03, dividend_yield=0.02)
    # The Academy's own example of a conversion.
    assert s["zero_0.25y"][5, 5] == approx(0.0435587, abs=1e-7)
    half, one, two = (np.exp(-t * s[f"zero_{t}y"][5, 5]) for t in (0.5, 1, 2))
    between = (1 - 0.0225 * (half + one)) / 1.0225
    assert [1.015 * half, 0.02 * half + 1.02 * one] == approx([1, 1])
    assert 0.025 * (half + one + between + two) + two == approx(1)
    assert (s["deflator"][12, 0], s["index"][12, 0]) == approx(
        np.exp([-0.03, -0.02]) * [1, wealth(0)[0, 12]]
    )


def test_files_with_the_times_across_a_header_are_matched_by_scenario(tmp_path):
    files = {"Equity": wealth(0, shape=(11, 3)), "Gilts": wealth(1, shape=(11, 3))}
    files["deflator"] = 1 / wealth(2, shape=(11, 3))
    for seed, (name, values) in enumerate(files.items()):
        frame = pd.DataFrame(
            values, pd.RangeIndex(1, 12, name="Trial"), [f"Month {i}" for i in range(4)]
        )
        frame.sample(frac=1, random_state=seed).to_csv(
            tmp_path / f"{name}.csv", sep=";", decimal=","
        )
    s = vx.read_scenarios(tmp_path, indices=["Equity", "Gilts"])
    assert (s.times[-1], s.info) == (0.25, {})
    assert all(
        np.allclose(s[x].T, own)
        for x, own in zip([*s.indices, "deflator"], files.values(), strict=True)
    )


def test_a_long_table_gives_the_indices_that_are_named_in_their_order():
    rows = {"Sim": [1, 1, 2, 2], "Year": [0, 1, 0, 1], "index_return": [0, -0.1, 0, 0.2]}
    frame = pd.DataFrame(rows | {"Gilts TR": [1, 2, 1, 3], "FTSE": [1, 4, 1, 5], "cash": 1})
    s = vx.read_scenarios(frame, indices=["FTSE", "Gilts TR"], spot=10)
    assert {x: s[x][1].tolist() for x in s.indices} == {"index": [40, 50], "index_Gilts_TR": [2, 3]}


@pytest.mark.parametrize(
    ("files", "options", "message"),
    [
        ({"US": wealth(0)}, {}, "no interest rate"),
        ({"US": wealth(0), "MONEY": wealth(1)[:5]}, {}, "other scenarios or times"),
        ({"US": wealth(0), "MONEY": factors(wealth(1))}, {}, "in some files"),
        ({"US": wealth(0)}, {"cumulative": False}, "does not look"),
        ({"US": wealth(0)[:, :4]}, {"rate": 0}, "cumulative=True"),
        ({"US": wealth(0)[:, :121]}, {"rate": 0}, "time_unit"),
        ({"US": wealth(0)[:, 1:]}, {"rate": 0}, "start from one level"),
        ({"US": wealth(0) - 1}, {"rate": 0}, "line 1, column A"),
        ({"US": wealth(0)}, {"indices": ["US", "EAFE"]}, "eafe"),
        ({"US": wealth(0)}, {"indices": ["US", "US"]}, "different names"),
        ({"SMALL": wealth(0)}, {}, "which files"),
    ],
)
def test_a_faulty_folder_is_refused(tmp_path, files, options, message):
    with pytest.raises(vx.InputError, match=message):
        vx.read_scenarios(write(tmp_path, **files), **options)


def test_the_goes_layout(tmp_path):
    frame = pd.DataFrame({"Scen": [1, 1, 1, 2, 2, 2], "TIME": [0, 1, 2] * 2})
    frame["US Treasury 1 Month Yield - Spot"] = [0.03, 0.06, 0.09] * 2
    frame["US Treasury 10 Year Yield - Spot"], frame["US Treasury 10 Year Yield - Coupon"] = (
        0.05,
        0.2,
    )
    frame["Money Market Price "], frame["Money Market Income"] = 0.0, 0.001
    frame["Large Cap Price"], frame["Large Cap Income"] = [0, 0.1, -0.2, 0, 0, 0], 0.002
    frame.to_csv(path := tmp_path / "goes.csv", index=False)
    options = {"time_unit": "months", "compounding": "annual"}
    with pytest.warns(UserWarning, match="field test"):
        s = vx.read_scenarios(path, indices=["Large Cap", "Money Market"], **options)
    assert s["index"][:, 0] == approx([1, 1.102, 1.102 * 0.802])
    assert s["index_Money_Market"][2] == approx([1.001**2] * 2)
    assert (s["deflator"][2, 0], s["zero_10y"][1, 1]) == approx(
        [(1.03 * 1.06) ** (-1 / 12), np.log(1.05)]
    )
    for wrong in ({"Large Cap Price": 1.0}, {"Large Cap Income": 0.02}):
        with (
            pytest.warns(UserWarning, match="field"),
            pytest.raises(vx.InputError, match="levels or"),
        ):
            vx.read_scenarios(frame.assign(**wrong), **options)


def test_the_academys_own_files(data_folder):
    s = vx.read_scenarios(data_folder / "scenarios" / "airg", indices=["US", "INT", "SMALL"])
    assert s["index"][[12, 120, 360]].mean(axis=1) == approx([1.074436, 2.2910103, 12.3318257])
    assert (s.count, s["index"][-1, 0], vx.wealth_ratios(s).missed) == (200, 9.07708, ())
