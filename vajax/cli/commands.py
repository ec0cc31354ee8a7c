"""The commands: each reads a job, runs the verbs and prints the result."""

import contextlib
import json
import warnings
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path
from typing import Annotated, Any

import typer

from vajax.cli.display import console, show_calibration, show_value
from vajax.cli.example import EXAMPLE, write_example
from vajax.cli.reports import Report, calibration_report, value_report
from vajax.io.job import read_job
from vajax.io.registry import ENGINES
from vajax.io.text import naming
from vajax.numerics.checks import InputError

_NOT_CONVERGED = 3

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

_JobFile = Annotated[Path, typer.Argument(metavar="JOB", help="A TOML job file.")]
_AsJson = Annotated[bool, typer.Option("--json", help="Print JSON instead of tables.")]
_EngineName = Annotated[
    str | None, typer.Option(metavar="|".join(ENGINES), help="Use this engine, not the job's.")
]


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"vajax {metadata.version('vajax-annuities')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    """Value variable-annuity guarantees. Start with `vajax demo`."""


@app.command()
def demo(as_json: _AsJson = False) -> None:
    """Calibrate to DAX options and value an example policy."""
    if not as_json:
        console().print(
            "A 15-year GMAB with a ratchet GMDB: premium 100,000, age 55.\n"
            "Heston fitted to DAX options of 5 July 2002 (Sepp, 2003). The Hull-White\n"
            "rates and the equity-rate correlation are illustrative.\n"
        )
    value(EXAMPLE, None, as_json)
    if not as_json:
        console().print("To change anything: vajax init, edit job.toml, then vajax value job.toml")


@app.command()
def init(
    path: Annotated[Path, typer.Argument(metavar="[PATH]", help="Where to write.")] = Path(
        "job.toml"
    ),
    force: Annotated[bool, typer.Option("--force", help="Replace an existing file.")] = False,
) -> None:
    """Write the demo's job to a file, to edit."""
    with _plain_messages():
        write_example(path, force)
    console().print(f"Wrote {path}. Edit it, then pass it to vajax value.", soft_wrap=True)


@app.command()
def value(path: _JobFile, engine: _EngineName = None, as_json: _AsJson = False) -> None:
    """Value a job's contract, calibrating first if it has quotes."""
    with _plain_messages():
        job = read_job(path, engine=engine)
        with _working(), naming(path):
            report = value_report(job)
    if as_json:
        _print_json(report)
    else:
        show_value(report, job.contract)
    if "calibration" in report and not report["calibration"]["converged"]:
        raise typer.Exit(_NOT_CONVERGED)


@app.command()
def calibrate(path: _JobFile, as_json: _AsJson = False) -> None:
    """Fit a job's equity model to its quotes."""
    with _plain_messages():
        job = read_job(path)
        with _working(), naming(path):
            report = calibration_report(job)
    if as_json:
        _print_json(report)
    else:
        show_calibration(report)
    if not report["converged"]:
        raise typer.Exit(_NOT_CONVERGED)


def _print_json(report: Report) -> None:
    print(json.dumps(report, indent=2, allow_nan=False))


def _working() -> contextlib.AbstractContextManager:
    errors = console(stderr=True)
    if not errors.is_terminal:
        return contextlib.nullcontext()
    return errors.status("Working. A first run compiles, and later ones reuse the code.")


@contextlib.contextmanager
def _plain_messages() -> Iterator[None]:
    """Print warnings and users' mistakes on stderr, with no traceback or source line."""

    def show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
        console(stderr=True).print(f"Warning: {message}", style="yellow", soft_wrap=True)

    with warnings.catch_warnings():
        warnings.showwarning = show_warning
        try:
            yield
        except InputError as error:
            console(stderr=True).print(f"Error: {error}", style="red", soft_wrap=True)
            raise typer.Exit(1) from None
