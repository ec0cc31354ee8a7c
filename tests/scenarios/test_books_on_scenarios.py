"""Scenarios with several indices, and books on them."""

import dataclasses
import json

import numpy as np
import pandas as pd
import pytest
from helpers import approx, assert_within_errors
from pyarrow import parquet
from typer.testing import CliRunner

import vajax as vx
from vajax.cli.commands import app
from vajax.results.tails import standard_error

pytestmark = pytest.mark.usefixtures("_hastily")

CORRELATION = [[1.0, 0.6, 0.0], [0.6, 1.0, 0.0], [0.0, 0.0, 1.0]]
INDICES = vx.Indices(
    ("large", "Small", "bonds"), [0.2, 0.3, 0.0], CORRELATION, [50.0, 10.0], durations=[0.0, 5.0]
)
MARKET = vx.Market(
    100.0, vx.YieldCurve.flat(0.03), vx.BlackScholes(0.2), vx.HullWhite(0.1, 0.01), indices=INDICES
)
FUNDS = [[0.0, 1.0, 0.0], [0.5, 0.0, 0.5]]
ROWS = pd.DataFrame(
    {"id": ["a", "b"], "product": "mixed", "count": [2, 3], "small": [1.0, 0.25], "term": [2, 1]}
)


def generate(**options):
    return vx.generate_scenarios(MARKET, **{"paths": 4000, "years": 2} | options)


def mixed(row):
    fund = vx.Allocation([row.small, 1 - row.small], FUNDS)
    return vx.VariableAnnuity(100.0, row.term, riders=vx.GMAB(), fund=fund)


def test_further_indices_have_the_markets_law_and_leave_the_first_as_it_was():
    s = generate()
    assert s.indices == ("index", "index_Small", "index_bonds")
    assert [s[name][0, 3] for name in s.indices] == approx([100, 50, 10])
    first, small, bonds = (np.diff(np.log(s[x] * s["deflator"]), axis=0) for x in s.indices)
    error = 4 / np.sqrt(first.size / 2)
    assert 12**0.5 * small.std() == approx(0.3, rel=error)
    assert 12**0.5 * bonds.std() == approx(0.01 * (1 - np.exp(-0.5)) / 0.1, rel=error)
    assert np.corrcoef(first.ravel(), small.ravel())[0, 1] == approx(0.6, abs=error)
    alone = vx.generate_scenarios(dataclasses.replace(MARKET, indices=None), paths=4000, years=2)
    assert s["index"] == approx(alone["index"], rel=1e-12)


def test_premia_reach_further_indices_by_beta_and_by_duration():
    s = generate(premia=vx.RiskPremia(0.04, -0.002))
    expected = {
        "index_Small": (1 + 0.9 * np.expm1(0.04 / 12)) ** 24,
        "index_bonds": np.exp(2 * 0.002 * (1 - np.exp(-0.5)) / 0.1),
    }
    for name, growth in expected.items():
        earned = s[name][-1] / s[name][0] * s["deflator"][-1]
        assert_within_errors(earned.mean(), standard_error(earned, 2), growth)


@pytest.mark.parametrize("name", ["s.parquet", "s.csv"])
def test_a_file_keeps_every_index(tmp_path, name):
    vx.write_scenarios(made := generate(paths=10), tmp_path / name)
    # With an option the file is read as any table, and not streamed.
    for options in ({}, {"time_unit": "years"}):
        read = vx.read_scenarios(tmp_path / name, **options)
        assert read.indices == made.indices
        assert all(read[x] == approx(made[x], rel=1e-12) for x in made.names)


def test_a_book_on_a_file_agrees_with_its_price_and_with_each_scenario_by_hand(tmp_path):
    vx.write_scenarios(generate(), path := tmp_path / "s.parquet")
    assert json.loads(parquet.read_schema(path).metadata[b"vajax"])["format_version"] == 2
    s, book = vx.read_scenarios(path), vx.read_policies(ROWS, products={"mixed": mixed})
    growth = np.stack([s[x][1:] / s[x][:-1] for x in s.indices], axis=-1)
    funds, by_hand = np.cumprod(growth @ np.transpose(FUNDS), axis=0), 0
    for row in ROWS.rename(columns={"count": "policies"}).itertuples():
        account = 100 * funds[12 * row.term - 1] @ [row.small, 1 - row.small]
        by_hand += row.policies * s["deflator"][12 * row.term] * np.maximum(100 - account, 0)
    assert vx.losses(book, s).values == approx(by_hand, abs=1e-9)
    engine = vx.MonteCarlo(8192, key=1, control_variates=False)
    ours, model = vx.price_on(book, s), vx.price(book, MARKET, engine)
    assert_within_errors(ours.value, np.hypot(ours.stderr, model.stderr), model.value)


def test_a_built_in_layout_takes_assumptions_in_python_and_in_a_job(tmp_path):
    (rows := tmp_path / "book.csv").write_text(
        "id,age,duration,term,account,guarantee,base,riders,fee\na,60,0,2,100,100,premium,gmab,0\n"
    )
    (job := tmp_path / "job.toml").write_text(
        "version = 1\n[market]\nspot = 100\ncurve = { flat = 0.03 }\n"
        'equity = { model = "black-scholes", sigma = 0.2 }\n[portfolio]\nfunds = [[0, 1, 0]]\n'
    )
    vx.write_scenarios(s := generate(), path := tmp_path / "s.parquet")
    claims = s["deflator"][-1] * np.maximum(100 - 2 * s["index_Small"][-1], 0)
    expected = vx.Life(60).survival(2.0) * claims.mean()
    book, assumptions = vx.read_policies(rows), vx.Assumptions(funds=[[0, 1, 0]])
    assert vx.price_on(book, s, assumptions=assumptions).value == approx(expected)
    arguments = [
        "portfolio",
        rows,
        "--job",
        job,
        "--scenarios",
        path,
        "--out",
        tmp_path / "out",
        "--json",
    ]
    result = CliRunner().invoke(app, list(map(str, arguments)))
    assert json.loads(result.stdout)["value"] == approx(expected)
    with pytest.raises(vx.InputError, match="funds is missing"):
        vx.losses(book, s)
    with pytest.raises(vx.InputError, match="built-in layout"):
        vx.losses(vx.VariableAnnuity(1.0, 1), s, assumptions=assumptions)
