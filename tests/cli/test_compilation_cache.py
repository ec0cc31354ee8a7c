"""The cache is a setting of the whole process, so tests of the command start their own."""

import json
import os
import subprocess
import sys

import pytest
from helpers import as_a_user, without_stages

PUT = """
market = { spot = 100, curve = { flat = 0 }, equity = { model = "black-scholes", sigma = 0.2 } }
contract = { type = "put", strike = 100, term = 1 }
output = { greeks = false }
"""


def value_a_put(folder, **settings):
    """Checks the value, and returns what was written on stderr besides any stages."""
    (folder / "put.toml").write_text(PUT)
    result = subprocess.run(
        [sys.executable, "-m", "vajax", "value", folder / "put.toml", "--json"],
        env=as_a_user(**settings),
        capture_output=True,
        text=True,
        check=True,
    )
    assert json.loads(result.stdout)["value"] == pytest.approx(7.9656, abs=5e-5)
    return without_stages(result.stderr)


def test_a_second_run_compiles_nothing(tmp_path):
    assert "_price" in value_a_put(tmp_path, XDG_CACHE_HOME=tmp_path, JAX_LOG_COMPILES=1)
    entries = set((tmp_path / "vajax").glob("[!.]*"))
    log = value_a_put(
        tmp_path,
        XDG_CACHE_HOME=tmp_path / "unused",
        JAX_COMPILATION_CACHE_DIR=tmp_path / "vajax",
        JAX_LOG_COMPILES=1,
    )
    assert entries
    assert log.count("Persistent compilation cache hit") == log.count("Finished XLA compilation")
    assert "_price" not in log
    assert set((tmp_path / "vajax").glob("[!.]*")) == entries
    assert not (tmp_path / "unused").exists()


def test_linear_algebra_works_in_a_run_that_traces_nothing(tmp_path):
    script = (
        "import vajax as vx; from vajax.cli.cache import keep_compiled_code; keep_compiled_code()\n"
        "market = vx.Market(100.0, vx.YieldCurve.flat(0.04), vx.BlackScholes(0.2))\n"
        "print(float(vx.price(vx.Put(100.0, 1.0), market, vx.MonteCarlo(1024, 1)).value))"
    )
    command, settings = [sys.executable, "-c", script], as_a_user(XDG_CACHE_HOME=tmp_path)
    first, second = (subprocess.check_output(command, env=settings) for _ in range(2))
    assert first == second


def test_an_unusable_folder_is_no_obstacle(tmp_path):
    assert value_a_put(tmp_path, XDG_CACHE_HOME=tmp_path / "put.toml" / "cache") == ""


@pytest.mark.parametrize("pattern", ["*.program", "*-cache"])
def test_an_entry_that_is_cut_short_is_replaced(tmp_path, pattern):
    value_a_put(tmp_path, XDG_CACHE_HOME=tmp_path)
    entry = max((tmp_path / "vajax").glob(pattern), key=lambda path: path.stat().st_size)
    size = entry.stat().st_size
    entry.write_bytes(entry.read_bytes()[: size // 2])
    value_a_put(tmp_path, XDG_CACHE_HOME=tmp_path)
    assert entry.stat().st_size == pytest.approx(size, rel=0.1)


@pytest.mark.parametrize("variable", ["XDG_CACHE_HOME", "JAX_COMPILATION_CACHE_DIR"])
def test_a_folder_that_others_can_write_is_not_used(tmp_path, variable):
    (folder := tmp_path / "vajax").mkdir()
    folder.chmod(0o777)
    settings = {variable: tmp_path if variable == "XDG_CACHE_HOME" else folder}
    assert "other users can write" in value_a_put(tmp_path, **settings)
    assert not list(folder.iterdir())


def test_the_least_used_entries_go_when_the_cache_is_full(tmp_path):
    (folder := tmp_path / "vajax").mkdir(mode=0o700)
    for age, name in enumerate(("new.program", "old.program", "notes.txt")):
        with (folder / name).open("wb") as file:
            file.truncate(700_000_000)
        os.utime(folder / name, (1e9 - age, 1e9 - age))
    value_a_put(tmp_path, XDG_CACHE_HOME=tmp_path)
    assert (folder / "new.program").exists()
    assert (folder / "notes.txt").exists()
    assert not (folder / "old.program").exists()
