"""The commands: each reads a job, runs the verbs and prints the result."""

from pathlib import Path
from typing import Annotated

import typer

from vajax.checks.errors import InputError
from vajax.cli import explain, hedge, inspect, portfolio, reserve, risk, scenarios, stress
from vajax.cli.common import AsJson, JobFile, finish, options_under, plain_messages, working
from vajax.cli.display import console, show_calibration, show_solution, show_value
from vajax.cli.example import EXAMPLE, write_example
from vajax.cli.outputs import output_file
from vajax.cli.pages import Pages, ReportFiles, write_value
from vajax.cli.reports import (
    calibration_report,
    scenario_value_report,
    solution_report,
    value_report,
)
from vajax.io.jobs.job import read_job
from vajax.io.jobs.registry import ENGINES
from vajax.io.jobs.saved_market import save_market
from vajax.io.scenarios.reader import read_scenarios
from vajax.io.scenarios.writer import record_path
from vajax.io.tables.text import naming
from vajax.results.records import VERSION

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

_EngineName = Annotated[
    str | None, typer.Option(metavar="|".join(ENGINES), help="Use this engine, not the job's.")
]


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"vajax {VERSION}", flush=True)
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
def demo(as_json: AsJson = False) -> None:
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
    book: Annotated[
        bool, typer.Option("--book", help="Write a book's job, and book.csv beside it.")
    ] = False,
) -> None:
    """Write the demo's job to a file, to edit."""
    with plain_messages():
        written = write_example(output_file("PATH", path, ()), force, book)
    advice = "Edit it, then pass it to vajax value."
    if book:
        advice = f"Run: vajax portfolio {written[1]} --job {path} --out results"
    names = f"{path} and {written[1]}" if book else path
    console().print(f"Wrote {names}. {advice}", soft_wrap=True)


@app.command()
def value(
    path: JobFile,
    engine: _EngineName = None,
    as_json: AsJson = False,
    on: Annotated[
        Path | None,
        typer.Option("--scenarios", metavar="FILE", help="Value on this file, not by a model."),
    ] = None,
    report_files: ReportFiles = None,
) -> None:
    """Value a job's contract, calibrating first if it has quotes."""
    with plain_messages() as warned:
        if engine is not None and on is not None:
            raise InputError("--engine and --scenarios each say how to value: give one.")
        job = read_job(path, engine=engine)
        pages = Pages(
            report_files, warned, [*job.files, on, record_path(on) if on and on.name else None]
        )
        with options_under("scenario_file"):
            given = None if on is None else read_scenarios(on, **job.settings["scenario_file"])
        with working(), naming(path):
            valued = value_report(job) if given is None else scenario_value_report(job, given)
        write_value(pages, job, valued)
    finish(valued.report, as_json, lambda report: show_value(report, job.contract))


@app.command()
def solve(
    path: JobFile,
    name: Annotated[
        str, typer.Argument(metavar="NAME", help="A number of the contract, such as glwb.fee.")
    ],
    value: Annotated[float, typer.Option(metavar="X", help="The value wanted, in money.")] = 0.0,
    bounds: Annotated[
        tuple[float, float] | None,
        typer.Option(metavar="LOW HIGH", help="Search only between these."),
    ] = None,
    engine: _EngineName = None,
    as_json: AsJson = False,
) -> None:
    """Find the number that gives a job's contract a value."""
    with plain_messages():
        job = read_job(path, engine=engine)
        with working(), naming(path):
            report = solution_report(job, name.removeprefix("contract."), value, bounds)
    finish(report, as_json, show_solution)


@app.command()
def calibrate(
    path: JobFile,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Save the fitted market, if it converged.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Fit a job's models to its quotes."""
    with plain_messages():
        job = read_job(path)
        out = out and output_file("--out", out, job.files)
        with working(), naming(path):
            fit = job.calibrate()
            report = calibration_report(job, fit)
        if out is not None and report["converged"] and report.get("rates", report)["converged"]:
            save_market(fit.market, out)
            report["notes"].append(f"The market is saved in {out}.")
        elif out is not None:
            report["notes"].append(f"Nothing is saved in {out}, as the fit did not converge.")
    finish(report, as_json, show_calibration)


app.command()(inspect.inspect)
app.command()(scenarios.scenarios)
app.command()(scenarios.check)
app.command()(hedge.hedge)
app.command()(reserve.reserve)
app.command()(portfolio.portfolio)
app.command()(stress.stress)
app.command()(explain.explain)
app.command()(risk.risk)
