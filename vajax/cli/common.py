"""What the commands share."""

import contextlib
import json
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import typer
from jax.errors import JaxRuntimeError

from vajax.checks.errors import InputError
from vajax.cli.reports import Report
from vajax.cli.terminal import console
from vajax.io.jobs.toml_files import advice_in_toml
from vajax.portfolio.screening import BadRows, by_cause

#: The exit status when results are given but are not to be relied on.
UNSOUND = 3


def finish(report: Report, as_json: bool, show: Callable[[Report], None]) -> None:
    """Print the report, and exit with a status that says whether to trust it."""
    if as_json:
        try:
            text = json.dumps(report, indent=2, allow_nan=False)
        except ValueError:
            _fail("A result is not finite: check the units of the job's numbers.")
        print(text, flush=True)
    else:
        show(report)
    if (
        not report.get("calibration", report).get("converged", True)
        or report.get("passed") is False
    ):
        raise typer.Exit(UNSOUND)


@contextlib.contextmanager
def plain_messages() -> Iterator[list[str]]:
    """Print warnings and users' mistakes on stderr, with no traceback or source line.

    The list holds the warnings so far.
    """
    shown: list[str] = []

    def show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
        # A command calls several verbs, and each warns.
        if (text := advice_in_toml(str(message))) not in shown:
            shown.append(text)
            console(stderr=True).print(f"Warning: {text}", style="yellow", soft_wrap=True)

    with warnings.catch_warnings():
        warnings.showwarning = show_warning
        try:
            yield shown
        except InputError as error:
            _fail(explained(error))
        except (MemoryError, JaxRuntimeError) as error:
            if isinstance(error, JaxRuntimeError) and "out of memory" not in str(error).lower():
                raise
            _fail("The job needs more memory than there is: give fewer paths, nodes or options.")


@contextlib.contextmanager
def options_under(table: str) -> Iterator[None]:
    """For a file that the command line names, whose options are in this table of the job."""
    try:
        yield
    except InputError as error:
        if advice_in_toml(str(error)) != str(error):
            error.args = (f"{error} In the job, the file's options go under [{table}].",)
        raise


def explained(error: InputError) -> str:
    """With its advice in TOML, and bad rows by cause."""
    lines = str(error).split("\n")
    if isinstance(error, BadRows):
        lines[1:-1] = by_cause(error.rows)
    return advice_in_toml("\n".join(lines))


def _fail(message: str) -> NoReturn:
    console(stderr=True).print(f"Error: {message}", style="red", soft_wrap=True)
    raise typer.Exit(1) from None
