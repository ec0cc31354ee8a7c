import json
import math
import re
from pathlib import Path
from statistics import NormalDist

import numpy as np
import pytest
from typer.testing import CliRunner

from vajax.cli import commands, demo
from vajax.cli.example import EXAMPLE

EXAMPLES = Path(__file__).parents[2] / "examples"


def run(*arguments):
    return CliRunner().invoke(commands.app, list(map(str, arguments)), catch_exceptions=False)


def report(*arguments):
    result = run(*arguments, "--json")
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)


def edited(folder, job, *changes):
    """A copy of a job with each (old, new) change made."""
    text = job.read_text().replace('"data/', f'"{EXAMPLES.as_posix()}/data/')
    for old, new in changes:
        assert old in text
        text = text.replace(old, new)
    (folder / "job.toml").write_text(text)
    return folder / "job.toml"


def test_every_example_is_tested():
    names = {path.name for path in EXAMPLES.glob("*.toml")}
    tests = "".join(path.read_text("utf-8") for path in Path(__file__).parents[1].rglob("*.py"))
    assert [name for name in names if f'"{name}"' not in tests] == []


def test_heston_calls_example():
    job = EXAMPLES / "heston_calls.toml"
    result = report("value", job)
    assert result["value"] == pytest.approx([1.1775, 10.3619], abs=5e-5)
    assert (result["stderr"], result["method"]) == ([0, 0], "fourier")
    assert re.search(r"strike 100, term 1, by fourier.*10\.3619", run("value", job).stdout, re.S)


def test_gmab_example_is_a_put_on_the_survivors_accounts():
    job = EXAMPLES / "gmab_from_files.toml"
    result = report("value", job)
    assert result["calibration"]["parameters"] == pytest.approx({"sigma": 0.2})
    assert [result["spot"], result["dividend_yield"]] == pytest.approx([1000, 0.01], rel=1e-5)
    qx = np.loadtxt(EXAMPLES / "data/life_table.csv", delimiter=",", skiprows=1)[:10, 1]
    forward, deviation = 1e5 * math.exp(10 * (0.04 - 0.01 - 0.015)), 0.2 * math.sqrt(10)
    d, cdf = math.log(9e4 / forward) / deviation, NormalDist().cdf
    put = math.exp(-0.4) * (9e4 * cdf(d + deviation / 2) - forward * cdf(d - deviation / 2))
    assert result["parts"]["gmab"] == pytest.approx(np.prod(1 - qx) * put, rel=1e-5)
    assert result["value"] == pytest.approx(sum(result["parts"].values()))
    shown = run("value", job).stdout
    assert re.search(rf"fair fee +{1e4 * result['fair_fee']['value']:.3f}", shown)
    assert re.search(rf"rho +{result['greeks']['rho']:,.0f}", shown)
    assert "dividend_yield = 0.01 is implied" in shown


def test_the_fair_fee_makes_the_value_zero(tmp_path):
    job = EXAMPLES / "gmab_from_files.toml"
    fee = report("value", job)["fair_fee"]["value"]
    fair = edited(tmp_path, job, ("fee = 0.015", f"fee = {fee}"))
    assert report("value", fair)["value"] == pytest.approx(0, abs=1e-3)


def test_without_a_fair_fee_the_value_is_still_given(tmp_path):
    job = edited(tmp_path, EXAMPLES / "gmab_from_files.toml", ("level = 0.9", "level = 3"))
    result = report("value", job)
    assert result["value"] > 50_000
    assert result["fair_fee"]["value"] is None
    assert "No fair fee exists" in result["fair_fee"]["reason"]
    assert "No fair fee exists" in run("value", job).stdout


def test_weights_reach_the_fit(tmp_path):
    weights = ("[calibration]", "[calibration]\nweights = [1, 0, 0, 0, 0, 0]")
    result = report("calibrate", edited(tmp_path, EXAMPLES / "gmab_from_files.toml", weights))
    assert result["parameters"]["sigma"] == pytest.approx(0.22)


def plain_heston(folder, options=""):
    text = re.sub(r"\[market\.rates\].*(?=\[calibration)", options, EXAMPLE.read_text(), flags=re.S)
    (folder / "heston.toml").write_text(text)
    return folder / "heston.toml"


@pytest.mark.slow
def test_the_demos_quotes_give_the_published_heston_fit(tmp_path):
    result = report("calibrate", plain_heston(tmp_path))
    assert 1e4 * np.sum(np.square(result["residuals"])) == pytest.approx(177.2, abs=0.1)


def test_an_unconverged_fit_is_loud_and_json_stays_valid(tmp_path):
    job = plain_heston(tmp_path, "[calibration]\nmax_steps = 1\n")
    result = run("calibrate", job, "--json")
    assert (result.exit_code, json.loads(result.stdout)["converged"]) == (3, False)
    assert "DID NOT CONVERGE" in result.stderr
    assert "NOT CONVERGED" in run("calibrate", job).stdout


def test_demo(tmp_path, monkeypatch):
    quick = ("paths = 100_000", "paths = 4096"), ("greeks = true", "greeks = false")
    monkeypatch.setattr(demo, "EXAMPLE", edited(tmp_path, EXAMPLE, *quick))
    result = report("demo")
    # The references are runs of 100,000 paths.
    assert result["value"] == pytest.approx(3688, abs=4 * result["stderr"])
    fee = result["fair_fee"]
    assert fee["value"] == pytest.approx(0.013576, abs=4 * fee["stderr"])
    shown = run("demo").stdout
    assert "104 quotes, by fourier" in shown
    assert re.search(rf"value +{result['value']:,.0f} +{result['stderr']:,.0f}", shown)


@pytest.mark.slow
def test_real_files_are_calibrated_and_valued_in_one_command(data_folder, tmp_path):
    folder = data_folder.resolve().as_posix()
    (tmp_path / "cac.toml").write_text(f"""
        [market]
        equity = "heston"
        [market.curve]
        file = "{folder}/curves/euribor6m_zero_2025_02_12.csv"
        compounding = "continuous"
        [calibration.quotes]
        file = "{folder}/options/iv_long_cac40_2025_02_12.csv"
        [contract]
        type = "variable-annuity"
        premium = 100_000
        term = 15
        fee = 0.01
        riders = ["gmab", {{ type = "gmdb", base = "ratchet" }}]
        life = {{ age = 55, mortality = {{ file = "{folder}/mortality/soa_t2334_pnma00.xml" }} }}
        [engine]
        paths = 4096
        [output]
        greeks = false
        fair_fee = false
    """)
    result = report("value", tmp_path / "cac.toml")
    assert (result["method"], result["calibration"]["converged"]) == ("monte-carlo", True)
    assert result["calibration"]["rmse"] < 0.01
    # The file's own repo rate for the first expiry gives a spot of 8042.
    assert result["spot"] == pytest.approx(8042, rel=2e-3)
    # The references are a run of 100,000 paths.
    for part, value in {"gmab": 22_881, "gmdb": 3540, "fees": -10_988}.items():
        assert result["parts"][part] == pytest.approx(value, abs=4 * result["parts_stderr"][part])


def test_init_writes_the_demo_and_never_overwrites_unasked(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    job = tmp_path / "job.toml"
    job.write_text("mine")
    assert (run("init").exit_code, job.read_text()) == (1, "mine")
    assert (run("init", "--force").exit_code, job.read_text()) == (0, EXAMPLE.read_text())
    assert "[bold]new.toml" in run("init", "[bold]new.toml").stdout
    assert sorted(path.name for path in tmp_path.iterdir()) == ["[bold]new.toml", "job.toml"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("value", "[red]:smile:.toml", "--json"), "[red]:smile:.toml: cannot be read"),
        (("value", EXAMPLE, "--engine", "fourier"), "a ratchet depends on the path"),
        (("value", EXAMPLE, "--engine", "montecarlo"), "Did you mean 'monte-carlo'"),
        (("calibrate", EXAMPLES / "heston_calls.toml"), "calibration is missing"),
        (("init", "no/such/folder/job.toml"), "cannot be written"),
        (("init", "."), "is a folder"),
    ],
)
def test_a_mistake_gets_one_line_on_stderr(arguments, message):
    result = run(*arguments)
    assert (result.exit_code, result.stdout, result.stderr.count("\n")) == (1, "", 1)
    assert message in result.stderr


def test_version():
    assert re.fullmatch(r"vajax \d+\.\d+\S*\n", run("--version").stdout)
