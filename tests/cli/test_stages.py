"""What a command says on stderr while it works, and that it does no stage twice."""

import json
import re
import time

import jax
import pytest
from typer.testing import CliRunner

import vajax as vx
from vajax.cli import terminal
from vajax.cli.commands import app
from vajax.valuation import tolerance

JOB = """
market = { spot = 100, curve = { flat = 0.04 }, equity = { model = "black-scholes", sigma = 0.2 } }
contract = { type = "variable-annuity", premium = 100, term = 2, fee = 0.05, riders = ["gmab"] }
engine = { name = "monte-carlo", paths = 1024, tolerance = 0.5 }
"""


@pytest.fixture
def wait_for(capsys, monkeypatch):
    """Waits until stderr has the words, and gives all of it so far."""
    monkeypatch.setattr(terminal, "_TICK", 0.005)
    seen = [""]

    def wait(words):
        deadline = time.monotonic() + 30
        while True:
            printed = capsys.readouterr()
            assert not printed.out
            seen[0] += printed.err
            if words in seen[0]:
                return seen[0]
            assert time.monotonic() < deadline, seen[0]
            time.sleep(0.005)

    return wait


def test_a_log_gets_each_stage_once_and_says_when_it_compiles(wait_for, monkeypatch):
    monkeypatch.setattr(terminal, "_log_started", time.monotonic() - 60)
    with terminal.working("Valuing", 200) as advance:
        wait_for("Valuing")
        with terminal.working("Calibrating"):
            wait_for("Calibrating")
            jax.jit(lambda: bool(wait_for("Calibrating (compiling)")))()
        advance(115)
        log = wait_for("50%")
    assert re.findall(r"(?m)^\[\d+ s\] (.*?)(?: \(compiling\))?$", log) == [
        "Valuing",
        "Calibrating",
        "Calibrating",
        "Valuing, 50%",
    ]
    assert log.endswith("50%\n")


def test_quick_work_logs_nothing(wait_for, monkeypatch):
    monkeypatch.setattr(terminal, "_log_started", time.monotonic())
    monkeypatch.setattr(terminal, "_QUIET", 600)
    with terminal.working("Valuing"):
        time.sleep(0.05)
    assert wait_for("") == ""


def test_a_terminal_gets_the_time_left_and_its_cursor_back(wait_for, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")

    def interrupted():
        with terminal.working("Valuing [a].csv", 100) as advance:
            advance(10)
            advance(27)
            wait_for("Valuing [a].csv, 37%, 0:00:0")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    wait_for("\x1b[?25h")


@pytest.mark.slow
@pytest.mark.usefixtures("_hastily")
def test_a_tolerance_is_settled_once_for_all_the_figures(tmp_path, monkeypatch):
    (path := tmp_path / "job.toml").write_text(JOB)
    trials, settle = [], tolerance._with_enough_steps
    monkeypatch.setattr(tolerance, "_with_enough_steps", lambda *x: trials.append(x) or settle(*x))
    arguments = ["value", str(path), "--json", "--report", str(tmp_path / "value.xlsx")]
    report = json.loads(CliRunner().invoke(app, arguments, catch_exceptions=False).stdout)
    assert len(trials) == 1
    job = vx.read_job(path)
    given = job.contract, job.market, job.engine
    alone = vx.price(*given)
    assert (report["value"], report["bias"]) == (alone.value, alone.bias)
    assert report["fair_fee"]["value"] == vx.fair_fee(*given).value
    assert report["greeks"]["delta"] == vx.greeks(*given).delta
