"""Scenario files, the report, and the commands around them."""

import html.parser
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import approx, hybrid
from hypothesis import given
from hypothesis import strategies as st
from pyarrow import parquet
from typer.testing import CliRunner

import vajax as vx
from vajax.cli.commands import app

EXAMPLE = Path(__file__).parents[2] / "examples" / "scenarios.toml"
MARKET = hybrid(q=0.01)


def generate(paths=1100, **options):
    return vx.generate_scenarios(MARKET, paths=paths, years=10, seed=7, **options)


def run(*arguments):
    return CliRunner().invoke(app, [str(argument) for argument in arguments])


@pytest.fixture(scope="module")
def frame(tmp_path_factory):
    path = tmp_path_factory.mktemp("small") / "s.parquet"
    vx.write_scenarios(generate(12), path)
    return pd.read_parquet(path)


@pytest.mark.parametrize("name", ["s.parquet", "s.csv"])
def test_a_file_reads_back_exactly_with_its_record(tmp_path, name):
    made = generate()
    vx.write_scenarios(made, tmp_path / name)
    read = vx.read_scenarios(tmp_path / name)
    assert (read.names, read.count, read.info) == (made.names, 1100, made.info)
    assert (read.info["seed"], read.info["model"]["market"]["equity"]["xi"]) == (7, 0.38)
    assert np.array_equal(read.times, made.times)
    assert all(np.array_equal(read[column], made[column]) for column in made.names)
    table = (pd.read_csv if name.endswith("csv") else pd.read_parquet)(tmp_path / name)
    assert list(table.columns[:3]) == ["scenario", "time", "index"]
    assert list(table.iloc[-1, :3]) == approx([1100, 10, made["index"][-1, -1]])


def test_a_vendors_layout_gives_the_same_scenarios(frame, tmp_path):
    vendor = pd.DataFrame(
        {
            "Trial": frame["scenario"],
            "Timestep": (12 * frame["time"]).round().astype(int),
            "Equity": frame["index"] / 100,
            "Cash Account": 100 / frame["deflator"],
            "Spot 10y (%)": 100 * np.expm1(frame["zero_10y"]),
        }
    ).sample(frac=1, random_state=0)
    vendor.to_csv(path := tmp_path / "vendor.csv", sep=";", decimal=",", index=False)
    options = {"columns": {"time": "Timestep", "zero_10y": "Spot 10y (%)"}}
    for message, remedy in (
        ("compound", {"compounding": "annual"}),
        ("steps", {"time_unit": "months"}),
    ):
        with pytest.raises(vx.InputError, match=message):
            vx.read_scenarios(path, **options)
        options |= remedy
    read, made = vx.read_scenarios(path, **options), generate(12)
    assert read.times == approx(made.times)
    for name, scale in (("index", 100), ("deflator", 1), ("zero_10y", 1)):
        assert np.allclose(scale * read[name], made[name], rtol=1e-10)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f.drop(index=130), "scenario 2 has no row for time 0.75"),
        (lambda f: f.iloc[:-1], "scenario 12 has no row for time 10"),
        (lambda f: pd.concat([f, f.iloc[[121]]]), "scenario 2 has two rows for time 0"),
        (lambda f: f[f["time"] > 0], "at time 0"),
        (lambda f: f.drop(columns="deflator"), "no deflator"),
        (lambda f: f.assign(index=-f["index"]), "index level"),
        (lambda f: f.assign(short_rate=100 * f["short_rate"]), "percent"),
    ],
)
def test_a_faulty_table_is_refused(frame, change, message):
    with pytest.raises(vx.InputError, match=message):
        vx.read_scenarios(change(frame))


def test_rows_lost_from_our_own_file_are_noticed(tmp_path):
    vx.write_scenarios(generate(12), path := tmp_path / "s.parquet")
    parquet.write_table(parquet.read_table(path)[: 121 * 10], path)
    with pytest.raises(vx.InputError, match="10 of its 12"):
        vx.read_scenarios(path)["index"]


@pytest.mark.parametrize("name", ["s.parquet", "s.csv"])
def test_damaged_files_raise_only_input_errors(tmp_path, name):
    vx.write_scenarios(generate(2), path := tmp_path / name)
    whole = path.read_bytes()

    @given(st.integers(0, len(whole)), st.integers(0, 200), st.binary(max_size=8))
    def check(at, cut, junk):
        path.write_bytes(whole[:at] + junk + whole[at + cut :])
        try:
            blocks = list(vx.read_scenarios(path).blocks())
        except vx.InputError:
            return
        assert all(np.isfinite(column).all() for column in blocks[0].values())

    check()


def test_a_failed_write_leaves_the_old_file(tmp_path):
    def stop(_):
        raise KeyboardInterrupt

    (path := tmp_path / "s.csv").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        vx.write_scenarios(generate(), path, stop)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("s.csv", "old")]


class Page(html.parser.HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_report_stands_alone_and_keeps_text_as_text(tmp_path):
    made = generate(premia=vx.RiskPremia(0.02))
    del made.info["measure"]
    made.info["source"] = "<script>alert(1)</script>"
    vx.write_report(vx.check_scenarios(made, MARKET), tmp_path / "r.html")
    page = Page(tmp_path / "r.html")
    assert "FAILED" in page.text
    assert made.info["source"] in page.text
    assert "script" not in page.tags
    assert len(page.links) > 10
    assert all(link.startswith(("data:", "#")) for link in page.links)


def test_the_example_writes_scenarios_that_value_its_policy(tmp_path):
    result = run("scenarios", EXAMPLE, "--out", path := tmp_path / "s.parquet", "--json")
    assert result.exit_code == 0, result.output
    table = pd.read_parquet(path)
    assert list(table.columns) == json.loads(result.stdout)["columns"]
    assert table.shape == (2000 * 361, 12)
    assert table.groupby("time")["survival"].std().iloc[-1] > 0
    value = json.loads(run("value", EXAMPLE, "--scenarios", path, "--json").stdout)
    expected = vx.price_on(vx.read_job(EXAMPLE).contract, vx.read_scenarios(path))
    assert (value["value"], value["method"]) == (approx(expected.value), "scenarios")


@pytest.mark.slow
def test_the_check_command_passes_the_example_and_fails_a_wrong_drift(tmp_path):
    path, page, job = tmp_path / "s.parquet", tmp_path / "r.html", tmp_path / "real.toml"
    result = run("scenarios", EXAMPLE, "--out", path, "--report", page)
    assert (result.exit_code, "Passed all" in Page(page).text) == (0, True)
    job.write_text(EXAMPLE.read_text("utf-8").replace("# premia", "premia"), "utf-8")
    assert run("scenarios", job, "--out", path).exit_code == 0
    result = run("check", EXAMPLE, path, "--json")
    assert result.exit_code == 3
    assert "index returns" in json.loads(result.stdout)["failures"]
