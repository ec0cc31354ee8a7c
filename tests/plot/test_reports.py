"""What a report's page, charts and workbook hold, read back as a reader's software would."""

import base64
import dataclasses
import functools
import hashlib
import html
import io
import json
import re
import sys
import warnings
from pathlib import Path
from xml.etree import ElementTree

import matplotlib
import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import approx, assert_within_errors
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy.stats import norm
from typer.testing import CliRunner

import vajax as vx
from vajax.cli.commands import app
from vajax.plot.pages.bars import waterfall
from vajax.plot.pages.parts import Sheet

MARKET = vx.Market(100.0, vx.YieldCurve.flat(0.04), vx.BlackScholes(0.2))
AWKWARD = ["<script>x</script>", "=1+1", "$x$", r"$\frac{$", '"><img src=x>', "_保险&amp;"]
JOB = """
[market]
spot = 100
curve = { times = [0.5, 1], rates = [0.04, 0.04] }
equity = { model = "black-scholes", sigma = 0.2 }
[contract]
type = "variable-annuity"
premium = 1000
term = 2
fee = 0.01
riders = [{ type = "gmab" }, { type = "gmdb" }]
[output]
fair_fee = false
"""
read_sheet = functools.partial(pd.read_excel, engine="calamine")
pytestmark = pytest.mark.usefixtures("_hastily")


class Report:
    def __init__(self, path):
        self.source = Path(path).read_text("utf-8")
        self.tags = set(re.findall(r"<(\w+)", self.source))
        self.text = html.unescape(re.sub(r"<[^>]*>", " ", self.source))
        self.links = re.findall(r'<[^>]* (?:src|href)="([^"]*)"', self.source)
        self.rows = [
            [html.unescape(x) for x in re.findall(r"<t[dh][^>]*>([^<]*)", row)]
            for row in re.findall(r"<tr>(.*?)</tr>", self.source, re.DOTALL)
        ]
        *pictures, self.excel = (
            base64.b64decode(x.partition(",")[2]) for x in sorted(self.links)[::-1] if x[0] != "#"
        )
        texts = (ElementTree.fromstring(x).findall(".//{*}text") for x in pictures)
        self.charts = [[x.text for x in own] for own in texts]

    def sheet(self, name):
        return read_sheet(io.BytesIO(self.excel), name, index_col=0)

    def chart(self, title):
        (found,) = (x for x in self.charts if title in x)
        return found


def written(folder, results, **options):
    vx.write_report(results, folder / "r.html", **options)
    return Report(folder / "r.html")


def run(command):
    return CliRunner().invoke(app, command.split(), catch_exceptions=False)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("job.toml").write_text(JOB, "utf-8")
    rows = {"id": AWKWARD, "riders": "gmab", "base": "premium", "sex": "M", "guarantee": 100}
    rows |= {"account": [90, 80, 120, 100, 95, -1], "age": 50, "duration": 0, "term": 1}
    pd.DataFrame(rows | {"fee": 0.01}).to_csv("book.csv", index=False)
    return tmp_path


@pytest.mark.filterwarnings("always")
def test_a_policys_report_has_its_figures_inputs_and_warnings(folder):
    result = run("value job.toml --json --report r.html --report r.xlsx")
    printed, report = json.loads(result.stdout), Report("r.html")
    account, bond, deviation = 1000 * np.exp(-0.02), 1000 * np.exp(-0.08), 0.2 * 2**0.5
    d1 = np.log(account / bond) / deviation + deviation / 2
    put = bond * norm.cdf(deviation - d1) - account * norm.cdf(-d1)
    figures = report.sheet("Value")["figure"]
    assert [figures["GMAB"], figures["fees"]] == approx([put, account - 1000])
    assert f"The value is {put + account - 1000:.4f}." in report.text
    assert f"{put:.2f}" in report.chart("The value by part")
    assert report.sheet("Greeks")["figure"]["vega"] == approx(printed["greeks"]["vega"])
    assert report.sheet("Rho by term, per 1.00")["rho"].sum() == approx(printed["greeks"]["rho"])
    flows = report.sheet("Cash flows by year")
    assert_within_errors(flows["gmab"][2], flows["net_stderr"][2], put * np.exp(0.08))
    assert_within_errors(flows["present_net"].sum(), flows["net_stderr"].sum(), figures["value"])
    (warning,) = re.findall("Warning: (.*)", result.stderr)
    for text in (warning, *printed["notes"], JOB, hashlib.sha256(Path("job.toml").read_bytes())):
        assert (text if isinstance(text, str) else text.hexdigest()).strip() in report.text
    assert read_sheet("r.xlsx", "Value", index_col=0).equals(report.sheet("Value"))
    assert all(link.startswith(("data:", "#")) for link in report.links)


@pytest.mark.slow
def test_a_books_report_agrees_with_its_files_and_lists_bad_rows(folder):
    Path("job.toml").write_text(JOB[: JOB.index("[contract]")] + "[engine]\npaths = 64", "utf-8")
    run("portfolio book.csv --job job.toml --out new/out --skip-bad --report new/out/r.html")
    report, rows = Report("new/out/r.html"), pd.read_parquet("new/out/policies.parquet")
    summary = json.loads(Path("new/out/summary.json").read_text("utf-8"))
    products = rows.groupby("product")[["value", "delta"]].sum()
    assert report.sheet("Totals by product")["value"].tolist() == approx(products["value"])
    assert report.sheet("Totals by product")["stderr"].tolist() == approx(
        [summary["stderr"]], rel=0.3
    )
    assert report.sheet("Moves by product")["one_percent_delta"].tolist() == approx(
        products["delta"]
    )
    assert report.sheet("Greeks by product")["delta"].tolist() == approx(products["delta"])
    assert report.sheet("Totals").loc["value"].tolist() == approx(
        [summary[x] for x in ("value", "stderr")]
    )
    months = pd.read_parquet("new/out/cash_flows.parquet")
    assert report.sheet("Cash flows")["income"].sum() == approx(months["fees"].sum())
    assert report.sheet("Rows of largest value").index[0] == AWKWARD[1]
    assert report.sheet("Faults")["id"].tolist() == AWKWARD[-1:]
    assert "Bad rows that are in none of these figures: 1." in report.text
    assert summary["fingerprint"] in report.text
    assert all(any(row[0] == name or row[1] == name for row in report.rows) for name in AWKWARD)


def test_a_report_of_stresses_has_the_commands_figures_and_the_shocks(folder):
    more = "[stress]\ngrid = { equity = [-0.1, 0.1], rates = [0, 0.01] }\n"
    more += "[stresses.'=1+1']\nequity = -0.4"
    Path("job.toml").write_text(JOB + more, "utf-8")
    printed = json.loads(run("stress job.toml --json --report r.html").stdout)
    report = Report("r.html")
    assert report.sheet("Stresses")["change"].to_dict() == pytest.approx(
        printed["stresses"]["change"]
    )
    pairs = report.sheet("Change for pairs of shocks")["rates 0.01"]
    assert pairs.to_dict() == pytest.approx(printed["grid"]["rates 0.01"])
    assert "=1+1" in report.chart("Change under each stress")
    assert "equity=-0.4" in report.text


def test_a_report_of_a_change_runs_from_the_opening_value_to_the_closing(folder):
    later = JOB.replace("sigma = 0.2", "sigma = 0.25").replace("0.04]", "0.05]")
    Path("new.toml").write_text(later, "utf-8")
    printed = json.loads(
        run("explain job.toml new.toml --order rates --json --report r.html").stdout
    )
    report, causes = Report("r.html"), printed["causes"]["change"]
    assert report.sheet("Change in value, by cause")["change"].to_dict() == pytest.approx(causes)
    ends = re.search(r"went from (\S+) to (\S+),", report.text).groups()
    assert [*map(float, ends)] == approx(
        [printed[x]["value"] for x in ("opening", "closing")], rel=1e-4
    )
    assert {"rates", "volatility", f"{causes['total']:.2f}"} <= {
        *report.chart("What moved the value")
    }
    assert all(x.strip() in report.text for x in (JOB, later, "in steps: rates, then the rest"))


def stresses(names):
    changes = np.arange(len(names) + 1.0) * (-1) ** np.arange(len(names) + 1)
    columns = {"value": 10 + changes, "change": changes, "stderr": 0.5, "first_order": changes / 2}
    return vx.Table.of(columns | {"value_stderr": 2.0}, ["base", *names])


def test_a_users_text_stays_text_in_the_page_its_charts_and_the_workbook(tmp_path):
    columns = {"time": np.ones(1), "account": 1.0, **dict.fromkeys(AWKWARD[:4], 1.0), "net": 4.0}
    flows = vx.CashFlows(*[vx.Table.of(columns)] * 4)
    results = {AWKWARD[0]: stresses([*AWKWARD, "a\x00\ud800"]), AWKWARD[1]: flows}
    inputs = {x: x for x in AWKWARD}
    # A setting of the user's own that would send every label through LaTeX.
    with matplotlib.rc_context({"text.usetex": True}), warnings.catch_warnings():
        warnings.simplefilter("error")
        report = written(tmp_path, results, title=AWKWARD[4], inputs=inputs, warnings=AWKWARD)
        assert matplotlib.rcParams["text.usetex"]
    assert "script" not in report.tags
    assert report.source.count("<img") == len(report.charts) == 2
    assert {*AWKWARD, r"a\x00\ud800"} <= {*report.chart("Change under each stress")}
    assert {*AWKWARD[:4]} <= {*report.chart("Expected claims and income in each year")}
    assert {*AWKWARD} <= {row[0] for row in report.rows}
    sheets = openpyxl.load_workbook(io.BytesIO(report.excel))
    cells = [cell for sheet in sheets for row in sheet for cell in row]
    assert {cell.data_type for cell in cells} <= {"s", "n"}
    assert {*AWKWARD} <= {cell.value for cell in cells}


def test_each_error_stands_beside_its_own_figure(tmp_path):
    report = written(tmp_path, stresses(["up", "down"]))
    assert ["down", "12.0", "± 2.0", "2.0", "± 0.5", "1.0"] in report.rows
    assert "“down” raises the value most, by 2.00 ± 0.50" in report.text
    assert "not recorded" in report.text
    assert "There were no warnings" in written(tmp_path, vx.Table.of({"a": [1]}), warnings=[]).text


def test_a_long_table_is_whole_in_excel_and_a_long_curve_in_the_listings(tmp_path):
    rates = np.linspace(0.01, 0.05, 40)
    curve = vx.YieldCurve.from_zero_rates(np.arange(1.0, 41), rates)
    table = vx.Table.of({"a": np.arange(500.0), "b": np.r_[np.nan, np.ones(499)]})
    inputs = {"market": dataclasses.replace(MARKET, curve=curve)}
    report = written(tmp_path, {"report": table, "a/b" * 20: table}, inputs=inputs)
    assert "Excel has all 500" in report.text
    assert report.sheet("report 2").index.tolist() == list(range(500))
    assert openpyxl.load_workbook(io.BytesIO(report.excel))["report 2"]["B2"].value == "nan"
    assert repr(rates[20].item()) in report.text


@settings(max_examples=15)
@given(st.lists(st.floats(-1e12, 1e12).map(lambda x: round(x, 3)), min_size=1, max_size=30))
def test_a_waterfalls_bars_join_up_and_end_at_the_total(amounts):
    chart = waterfall("", [str(i) for i in range(len(amounts))], amounts, "total", "value")
    chart.draw(ax := Figure().add_subplot())
    *steps, total = sorted(ax.patches, key=lambda bar: bar.get_y())
    reached, rounding = 0.0, 1e-12 * np.abs(amounts).sum()
    for bar in steps:
        assert bar.get_x() == approx(reached, abs=rounding)
        reached += bar.get_width()
    assert [reached, total.get_width()] == approx([sum(amounts)] * 2, abs=rounding)
    shown = Sheet.of("", {"x": np.array(amounts)}).shown[0].cells
    sixth_digit = 1e-5 * np.abs(amounts).max()
    assert [float(x.replace(",", "")) for x in shown] == approx(amounts, abs=sixth_digit)


def test_a_scenario_chart_has_a_title_and_labels_and_its_legend_is_off_the_data(
    tmp_path, monkeypatch
):
    values = 1 + 0.001 * np.arange(3)[:, None] * np.arange(60)
    names = "index", "deflator", "zero_1y", "index_corporate"
    made = vx.Scenarios(np.arange(3.0), 60, names, {}, lambda x: iter([dict.fromkeys(x, values)]))
    figures, save = [], Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda x, *a, **k: (figures.append(x), save(x, *a, **k)))
    report = written(tmp_path, vx.check_scenarios(made, MARKET))
    assert "FAILED" in report.text
    assert "1-year zero rate" in [figure.get_suptitle() for figure in figures]
    assert figures[-1].axes[0].get_ylabel() == "index corporate (index points)"
    for figure in figures:
        figure.draw_without_rendering()
        (ax,), (legend,) = figure.axes, figure.legends
        assert "years" in ax.get_xlabel()
        assert re.search(r"\(.+\)", ax.get_ylabel())
        assert ax.get_legend() is None
        assert not legend.get_window_extent().overlaps(ax.get_window_extent())


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("value job.toml --report absent/r.html", "--report: .* cannot be written"),
        ("value job.toml --report r.pdf", "ends in .html or .xlsx"),
        ("value job.toml --scenarios s.xlsx --report s.xlsx", "would replace s.xlsx"),
        ("portfolio b.xlsx --job job.toml --out out --report b.xlsx", "would replace b.xlsx"),
        ("portfolio book.csv --job job.toml --out out --report out/policies.xlsx", "would replace"),
        ("portfolio book.csv --job job.toml --out out --report out/in/r.html", "cannot be written"),
        ("value job.toml --report r.html", "pip install matplotlib.* .xlsx file"),
        ("portfolio book.csv --job job.toml --out out --report r.html", "needs matplotlib"),
        ("stress job.toml --report r.html", "needs matplotlib"),
        ("explain job.toml job.toml --report r.html", "needs matplotlib"),
        ("scenarios job.toml --out s.csv --report r.html", "needs matplotlib"),
    ],
)
def test_a_report_that_could_not_be_written_is_refused_before_the_work(
    folder, monkeypatch, command, message
):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    result = run(command)
    assert (result.exit_code, result.stdout) == (1, "")
    assert re.search(message, result.stderr)
    assert sorted(path.name for path in folder.iterdir()) == ["book.csv", "job.toml"]


def test_a_workbook_needs_no_matplotlib(tmp_path, monkeypatch):
    for name in [x for x in sys.modules if x.startswith("matplotlib")]:
        monkeypatch.setitem(sys.modules, name, None)
    vx.write_report(stresses(["up"]), tmp_path / "r.xlsx")
    assert read_sheet(tmp_path / "r.xlsx", "Stresses")["change"].tolist() == [0, -1]


@pytest.mark.parametrize(
    ("results", "options", "message"),
    [
        (MARKET, {}, "check = Market is not valid"),
        ([], {}, r"check = \[\] is not valid"),
        (vx.Table(("a",), np.ones((2, 1, 3))), {}, "one at a time"),
        (stresses(["up"]), {"warnings": "one"}, "warnings = 'one'"),
        (stresses(["up"]), {"inputs": {"job": Path("absent.toml")}}, "absent.toml cannot be read"),
        (stresses(["up"]), {"calibration": 1}, "calibration = 1"),
    ],
)
def test_bad_input_leaves_the_old_report(tmp_path, results, options, message):
    (path := tmp_path / "r.html").write_text("old")
    with pytest.raises(vx.InputError, match=message):
        vx.write_report(results, path, **options)
    assert [(x.name, x.read_text()) for x in tmp_path.iterdir()] == [("r.html", "old")]
