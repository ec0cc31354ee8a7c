"""The cache is a setting of the whole process, so these tests start their own."""

import json
import os
import subprocess
import sys

import pytest

PUT = """
market = { spot = 100, curve = { flat = 0 }, equity = { model = "black-scholes", sigma = 0.2 } }
contract = { type = "put", strike = 100, term = 1 }
output = { greeks = false }
"""


def value_a_put(folder, **settings):
    """Checks the value, and returns what was written on stderr."""
    (folder / "put.toml").write_text(PUT)
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    result = subprocess.run(
        [sys.executable, "-m", "vajax", "value", folder / "put.toml", "--json"],
        env=inherited | {name: str(value) for name, value in settings.items()},
        capture_output=True,
        text=True,
        check=True,
    )
    assert json.loads(result.stdout)["value"] == pytest.approx(7.9656, abs=5e-5)
    return result.stderr


def test_a_second_run_compiles_nothing(tmp_path):
    value_a_put(tmp_path, XDG_CACHE_HOME=tmp_path)
    entries = set((tmp_path / "vajax").iterdir())
    log = value_a_put(
        tmp_path,
        XDG_CACHE_HOME=tmp_path / "unused",
        JAX_COMPILATION_CACHE_DIR=tmp_path / "vajax",
        JAX_LOG_COMPILES=1,
    )
    assert log.count("Persistent compilation cache hit") >= len(entries) > 0
    assert set((tmp_path / "vajax").iterdir()) == entries
    assert not (tmp_path / "unused").exists()


def test_an_unusable_folder_is_no_obstacle(tmp_path):
    assert value_a_put(tmp_path, XDG_CACHE_HOME=tmp_path / "put.toml" / "cache") == ""
