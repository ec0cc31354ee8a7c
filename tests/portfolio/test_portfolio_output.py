"""The files of a book's valuation, and the command that makes them."""

import csv
import dataclasses
import datetime
import json
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import approx
from openpyxl.utils.escape import unescape
from small_book import ENGINE, JOB, MARKET, of_size
from typer.testing import CliRunner

import vajax as vx
from vajax.cli.commands import app
from vajax.io.books import portfolio_writer, sheets
from vajax.portfolio.book import BadRow

EXAMPLES = Path(__file__).parents[2] / "examples"
IDS = ["=1+1", "+x", "007", "#N/A", "a\x07\rb", "_x0041_", 'é,"q"', "'t"]
ROWS = """id,riders,base,guarantee,account,sex,age,duration,term,fee
007,gmab,premium,100,90,M,50,0,1,0.01
b,gmab,premium,100,110,M,60,0,2,0.01
"""
BAD_ROWS = "c,gmab,premium,100,lots,M,60,0,2,0.01\nd,gmab,premium,100,110,F,60,0,2,0.01\n"


@pytest.fixture(scope="module")
def result():
    book = dataclasses.replace(of_size(len(IDS)), id=np.array(IDS))
    return vx.value_portfolio(book, MARKET, ENGINE)


def visible(folder):
    return {path.name for path in folder.iterdir() if not path.name.startswith(".")}


def read_csv(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def test_the_files_hold_the_result(result, tmp_path):
    summary = vx.write_portfolio(result, tmp_path)
    assert json.loads((tmp_path / "summary.json").read_text()) == summary
    table = pd.read_parquet(tmp_path / "policies.parquet")
    assert table.to_dict("list") == {name: x.tolist() for name, x in result.policies.items()}
    for name in ("value", "delta", "vega", "rho"):
        assert summary["totals"][name] == approx(table[name].sum())
    assert sum(summary["key_rates"]["rho"]) == approx(summary["totals"]["rho"])
    flows = pd.read_parquet(tmp_path / "cash_flows.parquet")
    assert flows["present_net"].sum() == approx(summary["value"])
    assert summary["totals"]["cte70"] == approx(result.losses.cte(0.7).value)
    assert (summary["seed"], summary["scenarios"], len(summary["fingerprint"])) == (7, 64, 64)


def test_text_stays_text_in_csv(result, tmp_path):
    vx.write_portfolio(result, tmp_path, "csv")
    rows = read_csv(tmp_path / "policies.csv")
    assert [row["id"] for row in rows] == ["'=1+1", "'+x", *IDS[2:-1], "''t"]
    assert [float(row["rho"]) for row in rows] == result.policies["rho"].tolist()


def test_text_stays_text_in_excel_over_several_sheets(result, tmp_path, monkeypatch):
    monkeypatch.setattr(sheets, "EXCEL_ROWS", 6)
    vx.write_portfolio(result, tmp_path, "xlsx")
    workbook = openpyxl.load_workbook(tmp_path / "policies.xlsx")
    assert max(sheet.max_row for sheet in workbook) == 6
    rows = [row for name in ("policies", "policies 2") for row in list(workbook[name])[1:]]
    assert [(unescape(row[0].value), row[0].data_type) for row in rows] == [(x, "s") for x in IDS]
    assert [row[4].value for row in rows] == approx(result.policies["value"], rel=1e-14)


def test_a_result_replaces_all_of_the_last_and_nothing_else(result, tmp_path):
    skipping = dataclasses.replace(result.book, skipped=(BadRow(1, "=a", "age", "is odd."),))
    vx.write_portfolio(dataclasses.replace(result, book=skipping), tmp_path, "xlsx")
    assert read_csv(tmp_path / "skipped.csv")[0]["id"] == "'=a"
    (tmp_path / "policies.csv").write_text(ROWS)
    (tmp_path / ".vajax-portfolio-killed").mkdir()
    with pytest.raises(vx.InputError, match=r"policies\.csv is in the way"):
        vx.write_portfolio(result, tmp_path, "csv")
    names = vx.write_portfolio(result, tmp_path)["files"]
    assert visible(tmp_path) == {*names, "policies.csv"}
    assert (tmp_path / "policies.csv").read_text() == ROWS
    assert not list(tmp_path.glob(".vajax-*"))


def test_a_failed_write_leaves_the_last_result_whole(result, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    vx.write_portfolio(result, tmp_path, "xlsx")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    monkeypatch.setattr(portfolio_writer, "write_csv", full)
    with pytest.raises(vx.InputError, match="No space left"):
        vx.write_portfolio(result, tmp_path, "csv")
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def invoke(policies, job, out, *options):
    arguments = ["portfolio", policies, "--job", job, "--out", out, *options]
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture
def command(tmp_path):
    def run(*options, rows=ROWS, job=JOB):
        (tmp_path / "book.csv").write_text(rows)
        (tmp_path / "job.toml").write_text(job)
        return invoke(tmp_path / "book.csv", tmp_path / "job.toml", tmp_path / "out", *options)

    return run


def test_the_command_equals_the_function(command, tmp_path):
    report = json.loads(command("--json").stdout)
    direct = vx.value_portfolio(vx.read_policies(tmp_path / "book.csv"), MARKET, ENGINE)
    assert list(report["totals"].values()) == direct.totals["total"].tolist()
    assert report["fingerprint"] == direct.record["fingerprint"]
    shown = command("--format", "csv").stdout
    assert "Valued 2 rows" in shown
    assert str(direct.totals) in shown


def test_other_inputs_need_fresh_after_an_unfinished_run(command, tmp_path):
    first, other = json.loads(command("--json").stdout), JOB.replace("seed = 7", "seed = 8")
    next((tmp_path / "out" / "checkpoints").glob("finished-*")).unlink()
    refused = command(job=other)
    assert refused.exit_code == 1
    assert "--fresh" in refused.stderr
    assert json.loads(command("--json", "--fresh", job=other).stdout)["value"] != first["value"]
    assert len(list((tmp_path / "out" / "checkpoints").glob("chunk-*"))) == 1


def test_faults_of_the_file_and_the_tables_are_listed_together(command, tmp_path):
    given = {"rows": ROWS + BAD_ROWS, "job": f'{JOB}[portfolio]\nmale = "makeham"'}
    refused = command(**given)
    assert refused.exit_code == 1
    for part in ("2 of 4 rows", "row 4, id 'c'", "row 5, id 'd'"):
        assert part in refused.stderr
    assert not (tmp_path / "out").exists()
    assert "Rows left out: 2" in command("--skip-bad", **given).stdout
    assert [row["id"] for row in read_csv(tmp_path / "out" / "skipped.csv")] == ["c", "d"]


def test_the_results_never_replace_the_book(command, tmp_path):
    command("--format", "csv")
    (book := tmp_path / "out" / "policies.csv").write_text(ROWS)
    assert "would replace" in invoke(book, tmp_path / "job.toml", tmp_path / "out").stderr
    assert book.read_text() == ROWS


def test_greeks_can_be_left_out(command):
    report = json.loads(command("--json", "--no-greeks", "--format", "csv").stdout)
    assert list(report["totals"]) == ["value", "fees", "gmab", "cte70"]
    by_job = json.loads(command("--json", job=f"{JOB}[output]\ngreeks = false").stdout)
    assert by_job["totals"] == report["totals"]


def test_a_jobs_sections(tmp_path):
    (tmp_path / "funds.csv").write_text("fund,a,b\n1,1,0\n2,0.6,0.4\n")
    (path := tmp_path / "job.toml").write_text(
        JOB.replace("paths = 64", "")
        + '[portfolio]\nfunds = { file = "funds.csv" }\n'
        + 'behaviour = { type = "lapses", rates = 0.03 }\n'
        + "[policy_file]\nvaluation_date = 2024-12-31\ndefaults = { fee = 0.01 }"
    )
    settings = vx.read_job(path).settings
    assert settings["portfolio"]["engine"].paths == 1000
    assert settings["portfolio"]["assumptions"].funds.tolist() == [[1, 0], [0.6, 0.4]]
    assert settings["portfolio"]["assumptions"].behaviour.rates == 0.03
    date = datetime.date(2024, 12, 31)
    assert settings["policy_file"] == {"valuation_date": date, "defaults": {"fee": 0.01}}


def test_the_example_has_gan_and_valdezs_fund_map(data_folder):
    assumptions = vx.read_job(EXAMPLES / "portfolio.toml").settings["portfolio"]["assumptions"]
    assert assumptions.funds == approx(vx.read_fund_map(data_folder / "policies/gan_fundmap.csv"))


def assert_values_every_row(policies, count, out):
    assert invoke(policies, EXAMPLES / "portfolio.toml", out).exit_code == 0
    table = pd.read_parquet(out / "policies.parquet")
    assert len(table) == count
    assert np.isfinite(table[["value", "stderr", "delta_bonds", "vega", "rho"]]).all(axis=None)


@pytest.mark.slow
@pytest.mark.usefixtures("_hastily")
def test_the_example_values_its_own_book(tmp_path):
    assert_values_every_row(EXAMPLES / "data/policies.csv", 30, tmp_path)


@pytest.mark.slow
@pytest.mark.usefixtures("_hastily")
@pytest.mark.parametrize("every", [10, pytest.param(1, marks=pytest.mark.large)])
def test_the_example_values_gan_and_valdezs_book(every, data_folder, tmp_path):
    header, *rows = (data_folder / "policies/gan_inforce_3800.csv").read_text().splitlines(True)
    (book := tmp_path / "book.csv").write_text("".join([header, *rows[::every]]))
    assert len(set(vx.read_policies(book).product)) == 19
    assert_values_every_row(book, 3800 // every, tmp_path / "out")
