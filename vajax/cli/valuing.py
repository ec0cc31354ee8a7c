"""The commands that value a job's contract, solve for a number of it, and calibrate."""

from pathlib import Path

from vajax.checks.errors import InputError
from vajax.cli.common import finish, options_under, plain_messages
from vajax.cli.display import show_calibration, show_solution, show_value
from vajax.cli.outputs import output_file
from vajax.cli.pages import Pages, write_value
from vajax.cli.reports import (
    calibration_report,
    scenario_value_report,
    solution_report,
    value_report,
)
from vajax.cli.terminal import working
from vajax.io.jobs.job import read_job
from vajax.io.jobs.saved_market import save_market
from vajax.io.scenarios.reader import read_scenarios
from vajax.io.scenarios.writer import record_path
from vajax.io.tables.text import naming


def value(
    path: Path, engine: str | None, as_json: bool, on: Path | None, report_files: list[Path] | None
) -> None:
    with plain_messages() as warned:
        if engine is not None and on is not None:
            raise InputError("--engine and --scenarios each say how to value: give one.")
        job = read_job(path, engine=engine)
        pages = Pages(
            report_files, warned, [*job.files, on, record_path(on) if on and on.name else None]
        )
        with options_under("scenario_file"):
            given = None if on is None else read_scenarios(on, **job.settings["scenario_file"])
        with working("Valuing"), naming(path):
            valued = value_report(job) if given is None else scenario_value_report(job, given)
        write_value(pages, job, valued)
    finish(valued.report, as_json, lambda report: show_value(report, job.contract))


def solve(
    path: Path,
    name: str,
    value: float,
    bounds: tuple[float, float] | None,
    engine: str | None,
    as_json: bool,
) -> None:
    with plain_messages():
        job = read_job(path, engine=engine)
        with working("Solving"), naming(path):
            report = solution_report(job, name.removeprefix("contract."), value, bounds)
    finish(report, as_json, show_solution)


def calibrate(path: Path, out: Path | None, as_json: bool) -> None:
    with plain_messages():
        job = read_job(path)
        out = out and output_file("--out", out, job.files)
        with working("Calibrating"), naming(path):
            fit = job.calibrate()
            report = calibration_report(job, fit)
        if out is not None and report["converged"] and report.get("rates", report)["converged"]:
            save_market(fit.market, out)
            report["notes"].append(f"The market is saved in {out}.")
        elif out is not None:
            report["notes"].append(f"Nothing is saved in {out}, as the fit did not converge.")
    finish(report, as_json, show_calibration)
