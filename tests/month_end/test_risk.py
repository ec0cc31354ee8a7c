"""Risk by quote, against markets that are rebuilt by hand from moved quotes; and the commands."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import MARKET_JOB, approx, assert_within_errors
from typer.testing import CliRunner

import vajax as vx
from vajax.cli import commands
from vajax.cli.subject import subject_of
from vajax.month_end.risk_hedge import best_hedge

EXAMPLE = Path(__file__).parents[2] / "examples" / "stresses.toml"
TERMS, PAR = np.array([1.0, 2.0, 5.0, 10.0]), np.array([0.03, 0.032, 0.035, 0.036])
EXPIRIES, VOLS = np.array([2.0, 5.0, 10.0]), np.array([0.18, 0.2, 0.21])
MODEL = vx.PiecewiseBlackScholes(EXPIRIES, [0.2] * 3)

pytestmark = pytest.mark.usefixtures("_hastily")


def world(spot=100.0, par=PAR, vols=VOLS):
    curve = vx.YieldCurve.from_par_yields(TERMS, par, per_year=1)
    return vx.Market(spot, curve, vx.PiecewiseBlackScholes.from_implied_vols(EXPIRIES, vols))


def risk_of(contract, engine=None, **options):
    start, quotes = replace(world(), equity=MODEL), vx.VolQuotes(EXPIRIES, 100.0, VOLS)
    return vx.risk(contract, start, quotes, engine, swap_terms=TERMS, **options)


def moved_worlds(step):
    """For each row of the table, with that quote up by `step` of its unit."""
    yield world(100 + step)
    yield from (world(par=PAR + 1e-4 * step * x) for x in np.eye(4))
    yield from (world(vols=VOLS + 0.01 * step * x) for x in np.eye(3))


def slopes(value):
    pairs = zip(moved_worlds(0.01), moved_worlds(-0.01), strict=True)
    return np.array([value(up) - value(down) for up, down in pairs]) / 0.02


@pytest.mark.slow
def test_the_changes_are_those_of_markets_rebuilt_by_hand_and_the_hedge_offsets_them():
    put = vx.Put(120.0, 7.0)
    table = risk_of(put)
    changes = slopes(lambda market: float(vx.price(put, market).value))
    assert np.asarray(table["change"]) == approx(changes, rel=1e-5, abs=1e-9)
    assert table.rows[:2] + table.rows[-1:] == ("index", "swap 1y", "put 10y 100")

    def worth(market, notionals):
        discounts = np.asarray(market.curve.discount(np.arange(1.0, 11)))
        ends = TERMS.astype(int) - 1
        swaps = PAR * discounts.cumsum()[ends] + discounts[ends] - 1
        puts = [vx.price(vx.Put(100.0, x), market).value / 100 for x in EXPIRIES]
        return np.hstack([market.spot / 100, swaps, puts]) @ notionals

    assert slopes(lambda x: worth(x, np.asarray(table["hedge"]))) == approx(changes, abs=1e-6)
    one = risk_of(put, options=1)
    left = changes - slopes(lambda x: worth(x, np.asarray(one["hedge"])))
    assert np.asarray(one["left"]) == approx(left, abs=1e-6)
    assert np.flatnonzero(abs(left) > 1e-6).tolist() == [6]

    simulated = risk_of(put, vx.MonteCarlo(2048))
    for figure, error in (("change", "stderr"), ("hedge", "hedge_stderr")):
        assert_within_errors(simulated[figure], simulated[error], table[figure], absolute=1e-6)
    assert 0 < simulated["put 10y 100", "stderr"] < 0.05 * table["put 10y 100", "change"]


def test_an_option_is_not_bought_against_its_near_twin():
    instruments = np.array([[1, -0.4, -0.5], [0, 1.0, 1.0], [0, 0, 0.01]])
    notionals = best_hedge(np.array([[-2.0], [3.0], [1.0]]), np.ones(1), instruments, 1, 2)
    assert notionals.ravel() == approx([-2 + 0.5 * 3.0097, 0, 3.0097], rel=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"swap_terms": [5, 2]}, "swap_terms"), ({"options": -1}, "options = -1")],
)
def test_refusals(options, message):
    with pytest.raises(vx.InputError, match=message):
        vx.risk(vx.Put(100.0, 1.0), vx.Market(100.0, vx.YieldCurve.flat(0.03), MODEL), **options)


JOB = f"""
version = 1
{MARKET_JOB}
[contract]
type = "put"
strike = 100
term = 3
"""


def run(folder, command, text, *options):
    (folder / "job.toml").write_text(text)
    arguments = [command, str(folder / "job.toml"), *options]
    return CliRunner().invoke(commands.app, arguments, catch_exceptions=False)


def test_the_commands(tmp_path):
    def put(spot=100.0, rate=0.04):
        market = vx.Market(spot, vx.YieldCurve.flat(rate), vx.BlackScholes(0.2))
        return float(vx.price(vx.Put(100.0, 3.0), market).value)

    text = JOB + "[stresses.crash]\nequity = -0.4\n[risk]\nswap_terms = [3]\n"
    text += "[stress]\ngrid = { equity = [-0.1, 0, 0.1], rates = [-0.01, 0.01] }\n"
    report = json.loads(run(tmp_path, "stress", text, "--json").stdout)
    assert report["stresses"]["value"] == pytest.approx({"base": put(), "crash": put(60.0)})
    assert report["grid"]["rates 0.01"]["equity -0.1"] == approx(put(90.0, 0.05) - put())
    assert "for each pair of shocks" in run(tmp_path, "stress", text).stdout
    report = json.loads(run(tmp_path, "risk", text, "--json").stdout)
    assert report["risk"]["change"]["index"] == approx(50 * (put(100.01) - put(99.99)))
    assert "swap 3y" in run(tmp_path, "risk", text).stdout


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[stresses.crash]\nequity = -40", "stresses.crash.equity = -40"),
        ("[stresses.crash]\nequity = { small = true }", "stresses.crash.equity.small"),
        ("[stresses.crash]\nlapse = 0.5", "Did you mean 'lapses'"),
        ("[stress]\ngrid = { equity = [0.1] }", "stress.grid"),
        ("[stress]\nsymmetric_adjustment = 0.02", "stress.ready_set is missing"),
        ('[policy_file]\nfile = "book.csv"', "give one thing to value"),
    ],
)
def test_mistakes_in_a_job(tmp_path, text, message):
    result = run(tmp_path, "stress", JOB + text)
    assert result.exit_code == 1
    assert message in result.stderr


def test_the_example_job_is_read():
    stresses = vx.read_job(EXAMPLE).settings["stress"]["stresses"]
    assert list(stresses) == [*vx.Stress.solvency_ii(), "crash", "steeper"]


def test_a_job_names_its_book_and_gives_it_its_assumptions(tmp_path):
    header = "id,riders,base,guarantee,account,age,duration,term,fee\n"
    for name, rows in (("own", "a"), ("other", "bc")):
        lines = (f"{x},gmab,premium,100,90,60,1,10,0.01\n" for x in rows)
        (tmp_path / f"{name}.csv").write_text(header + "".join(lines))
    tables = '[policy_file]\nfile = "own.csv"\n[portfolio.behaviour]\ntype = "lapses"\nrates = 0.07'
    (tmp_path / "job.toml").write_text(JOB.partition("[contract]")[0] + tables)
    job = vx.read_job(tmp_path / "job.toml")
    book = subject_of(job).contract
    assert (list(book.id), book.policy(0).behaviour.rates) == (["a"], 0.07)
    assert list(subject_of(job, tmp_path / "other.csv").contract.id) == ["b", "c"]
