"""The packaged jobs, run as a newcomer is told to run them."""

import json
import re
import shlex
import shutil

import pytest
from helpers import hastily
from typer.testing import CliRunner

import vajax as vx
from vajax.cli import demo, example
from vajax.cli.commands import app


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(line):
    with hastily():
        return CliRunner().invoke(app, shlex.split(line), catch_exceptions=False)


def started(name):
    """What each command prints, of those that `init` advises."""
    advised = re.findall(r"(?m)^  vajax (.*)", run(f"init 'my job.toml' --starter {name}").stdout)
    return [json.loads(run(f"{line} --json").stdout) for line in advised]


@pytest.mark.parametrize("name", example.STARTERS)
def test_a_starter_can_be_read_and_replaces_no_file_unasked(name, tmp_path):
    assert run(f"init --starter {name}").exit_code == 0
    written = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert {path.name for path in vx.read_job("job.toml").files} == {x.name for x in written}
    for mine in written:
        for path in written:
            path.unlink(missing_ok=True)
        mine.write_text("mine")
        assert f"{mine.name} already exists" in run(f"init --starter {name}").stderr
        assert {path: path.read_text() for path in tmp_path.iterdir()} == {mine: "mine"}
    assert run(f"init --starter {name} --force").exit_code == 0
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == written


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("init --starter hedges", "Did you mean 'hedge'"),
        ("init --starter ../starters/book", "choose from"),
        ("init --starter hedge --book", "give one"),
        ("init tour.csv --starter tour", "where the policies go"),
        ("init --starter book --force", "book.csv is a folder"),
        ("demo tuor", "Did you mean 'tour'"),
        ("demo tour --report tour.pdf", "ends in .html or .xlsx"),
    ],
)
def test_a_mistake_writes_nothing(line, message, tmp_path):
    (tmp_path / "book.csv").mkdir()
    result = run(line)
    assert (result.exit_code, result.stdout) == (1, "")
    assert message in result.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["book.csv"]


@pytest.mark.slow
def test_the_hedge_starter_shows_each_hedge_removing_risk():
    [report] = started("hedge")
    spread = report["summary"]["std"]
    assert spread["none"] > 2 * spread["delta"] > 4 * spread["delta-rho"]


@pytest.mark.slow
def test_the_reserve_starter_needs_more_than_its_cash_value():
    [report] = started("reserve")
    assert report["measure"] == "real-world"
    assert report["value"] - 4 * report["stderr"] > report["cash_value"] == 85_000


@pytest.mark.slow
def test_the_tour_shows_what_its_starter_gives(tmp_path, monkeypatch):
    job = shutil.copytree(example.FOLDER, tmp_path / "starters") / "tour.toml"
    job.write_text(job.read_text().replace("paths = 4000", "paths = 64"))
    monkeypatch.setattr(example, "FOLDER", job.parent)
    monkeypatch.setattr(demo, "TOUR", job)
    shown, page = run("demo tour").stdout, (tmp_path / "vajax-tour.html").read_text("utf-8")
    book, stresses = started("tour")
    totals, crash = book["totals"], stresses["stresses"]["change"]["crash"]
    figures = {
        "claims": totals["glwb"],
        "net liability": totals["value"],
        "equities up 1%": totals["delta"],
        "volatility up 1 point": totals["vega"] / 100,
        "rates up 1 basis point": totals["rho"] / 10_000,
        r"crash +\S+": crash,
    }
    for label, figure in figures.items():
        assert re.search(rf"{label} +{figure:,.0f} ", shown), label
    assert all(x in page for x in (f"{totals['value']:,.0f}", f"{crash:,.0f}", "illustrative"))
    # The guarantee is like a put, whose value is convex, so a crash costs more than its Greeks say.
    assert crash > -30 * totals["delta"] - 0.01 * totals["rho"] > 0
    fit = book["calibration"]
    assert fit["rmse"] < 0.003
    assert 0.2 < fit["parameters"]["kappa"] < 2
    assert "illustrative" in shown


@pytest.mark.large
def test_the_tour_prints_nothing_else_among_its_json(tmp_path):
    report = json.loads(run("demo tour --json --report tour.xlsx").stdout)
    assert report["totals"]["total"]["value"] == pytest.approx(report["stresses"]["value"]["base"])
    assert [path.name for path in tmp_path.iterdir()] == report["reports"] == ["tour.xlsx"]
