"""Where a command writes, and how it ends when it cannot."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import without_stages
from typer.testing import CliRunner

from vajax.cli.commands import app
from vajax.io.jobs.job import Job

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A job that names files, and whose calibration must never start."""
    shutil.copytree(EXAMPLES / "data", tmp_path / "data")
    shutil.copy(EXAMPLES / "gmab_from_files.toml", tmp_path / "job.toml")
    (tmp_path / "market.toml").write_text(
        '[market]\nspot = 1\nequity = { model = "black-scholes", sigma = 0.2 }\n'
        'curve = { file = "data/zero_curve.csv", compounding = "continuous" }'
    )
    (tmp_path / "saved.toml").write_text('market = { file = "market.toml" }')
    (tmp_path / "few.toml").write_text('market.file = "market.toml"\nscenarios.paths = 2')
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Job, "calibrate", lambda job: pytest.fail("The work started."))
    return tmp_path


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("calibrate job.toml --out data/../job.toml", "would replace job.toml"),
        ("calibrate job.toml --out data/vols.csv", "would replace"),
        ("calibrate job.toml --out data", "--out: data is a folder"),
        ("calibrate job.toml --out absent/m.toml", "cannot be written"),
        ("calibrate job.toml --out ~nobody-at-all/m.toml", "cannot be written"),
        (f"calibrate job.toml --out {'m' * 300}", "cannot be written"),
        ("scenarios job.toml --out data/life_table.csv", "would replace"),
        ("scenarios saved.toml --out data/zero_curve.csv", "would replace"),
        ("scenarios job.toml --out s.xlsx", "ends in .parquet or .csv"),
        ("scenarios job.toml --out s.csv --report s.csv", "--report: s.csv would replace"),
        ("scenarios job.toml --out s.csv --report s.csv.json", "would replace"),
        ("scenarios job.toml --out s.csv --report absent/r.html", "--report: .* cannot be written"),
        ("check job.toml data/policies.csv --report data/policies.csv", "would replace"),
        ("scenarios few.toml --out s.csv --report r.html", "scenarios = 2 .* from 100"),
        ("check job.toml .", "is a folder with no tables"),
        ("portfolio data/policies.csv --job job.toml --out job.toml/results", "is a file"),
        ("hedge job.toml --optimise detla", "Did you mean 'delta'"),
    ],
    ids=lambda text: text[:60],
)
def test_a_bad_argument_is_refused_before_the_work(folder, command, message):
    before = contents(folder)
    result = CliRunner().invoke(app, command.split(), catch_exceptions=False)
    assert (result.exit_code, result.stdout) == (1, "")
    assert re.search(message, result.stderr)
    assert contents(folder) == before


@pytest.mark.parametrize(
    ("event", "status", "message"), [(KeyboardInterrupt, 130, ""), (MemoryError, 1, "more memory")]
)
def test_work_that_is_cut_short_leaves_nothing(folder, monkeypatch, event, status, message):
    def blocks(self):
        raise event

    monkeypatch.setattr("vajax.Scenarios.blocks", blocks)
    before = contents(folder)
    result = CliRunner().invoke(app, ["scenarios", "saved.toml", "--out", "s.csv"])
    assert (result.exit_code, contents(folder)) == (status, before)
    assert message in result.stderr


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/full")
@pytest.mark.parametrize("options", [[], ["--json"]])
def test_a_closed_pipe_and_a_full_disk(options):
    job = EXAMPLES / "heston_calls.toml"
    command = [sys.executable, "-m", "vajax", "value", job, *options]
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "wb") as closed, open("/dev/full", "wb") as full:
        piped, saved = (
            subprocess.run(command, stdout=out, stderr=subprocess.PIPE, text=True)
            for out in (closed, full)
        )
    assert (piped.returncode, without_stages(piped.stderr)) == (1, "")
    assert (saved.returncode, without_stages(saved.stderr).count("\n")) == (1, 1)
    assert "No space left" in saved.stderr


@pytest.mark.slow
def test_ctrl_c_during_garbage_collection_still_stops_the_command():
    script = """
import signal, time, vajax.cli.valuing
# A job that a shell starts in the background ignores the signal.
signal.signal(signal.SIGINT, signal.default_int_handler)
class Collected:
    def __del__(self): raise KeyboardInterrupt
def work(job):
    Collected()
    for _ in range(1000): time.sleep(0.01)
vajax.cli.valuing.value_report = work
vajax.cli.main()
"""
    command = [sys.executable, "-c", script, "value", EXAMPLES / "heston_calls.toml"]
    run = subprocess.run(command, capture_output=True, text=True)
    assert (run.returncode, without_stages(run.stderr).strip()) == (130, "")
