"""Help and mistyped options, which are answered before JAX is imported."""

import importlib
import inspect
import os
import shlex
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest
import typer.main
from typer.testing import CliRunner

from vajax.cli import commands, example, exit_unless_there_is_work
from vajax.io.books.portfolio_writer import FORMATS
from vajax.io.jobs.registry import ENGINES
from vajax.io.survey import KINDS

COMMANDS = typer.main.get_command(commands.app).commands
SCRIPT = Path(sysconfig.get_path("scripts"), "vajax")


def python(*arguments, **options):
    settings = {k: x for k, x in os.environ.items() if k != "JAX_ENABLE_X64"}
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, env=settings, capture_output=True, text=True, **options)


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        *((["-m", "vajax", name, "--help"], 0, "Example:") for name in COMMANDS),
        (["-m", "vajax", "--help"], 0, "Commands:"),
        (["-m", "vajax", "--version"], 0, "vajax "),
        (["-m", "vajax", "value", "job.toml", "--jsn"], 2, "--json"),
        (["-m", "vajax", "valu"], 2, "No such command"),
        ([SCRIPT, "--help"], 0, "Commands:"),
        ([SCRIPT, "reserve", "job.toml", "--level", "high"], 2, "--level"),
    ],
    ids=lambda x: " ".join(Path(word).name for word in x) if isinstance(x, list) else "",
)
def test_nothing_slow_is_imported(arguments, status, words):
    if arguments[0] == SCRIPT and not SCRIPT.exists():
        pytest.skip("the command is not installed as a script")
    run = python("-X", "importtime", *arguments)
    imported = {line.rpartition("|")[2].strip() for line in run.stderr.splitlines()}
    assert run.returncode == status
    assert words in run.stdout + run.stderr
    assert "typer" in imported
    assert not imported & {"jax", "numpy", "pandas"}


@pytest.mark.slow
@pytest.mark.parametrize("imports", ["vajax, jax", "jax, vajax"])
def test_another_program_gets_the_whole_library_and_keeps_its_options(imports, tmp_path):
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine/__init__.py").write_text(f"import {imports}")
    (tmp_path / "mine/__main__.py").write_text(
        "import jax, vajax; print(jax.config.jax_enable_x64, 'price' in vars(vajax))"
    )
    assert python("-m", "mine", "vajax", "--help", cwd=tmp_path).stdout == "True True\n"


@pytest.mark.parametrize("name", COMMANDS)
def test_each_example_is_a_sound_command_line(name, monkeypatch):
    shown = CliRunner().invoke(commands.app, [name, "--help"]).stdout
    lines = [shlex.split(line) for line in shown.partition("Example:")[2].strip().splitlines()]
    assert lines[-1][:2] == ["vajax", name]
    for line in lines:
        monkeypatch.setattr(sys, "argv", line)
        exit_unless_there_is_work()


@pytest.mark.parametrize("name", COMMANDS)
def test_each_option_reaches_the_work(name, monkeypatch):
    moved = dict.fromkeys(("value", "solve", "calibrate"), "valuing")
    place = (moved | {"init": "example", "check": "scenarios"}).get(name, name)
    module, received = importlib.import_module(f"vajax.cli.{place}"), {}
    work, declared = inspect.signature(getattr(module, name)), getattr(commands, name)
    monkeypatch.setattr(module, name, lambda *x, **y: received.update(work.bind(*x, **y).arguments))
    declared(*inspect.signature(declared).parameters)
    assert received == {option: option for option in work.parameters}


def test_help_lists_the_choices_that_there_are():
    listed = commands.ENGINES, commands.FORMATS, commands.KINDS, commands.STARTERS
    actual = ENGINES, FORMATS, KINDS, example.STARTERS
    assert [set(x.split("|")) for x in listed] == list(map(set, actual))
