"""The command that finds a reserve."""

import math
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from vajax.checks.arguments import require_type
from vajax.checks.errors import InputError
from vajax.cli.common import (
    AsJson,
    JobFile,
    finish,
    options_under,
    plain_messages,
    progress_bar,
    working,
)
from vajax.cli.display import console, show_preamble
from vajax.cli.outputs import output_file
from vajax.cli.reports import Report, assumed_on, contract_of, fitted
from vajax.cli.subject import PoliciesFile, book_in
from vajax.contracts.annuities.annuity import Policy
from vajax.io.books.sheets import write_csv
from vajax.io.jobs.job import Job, read_job
from vajax.io.scenarios.reader import read_scenarios
from vajax.io.tables.text import naming
from vajax.reserves import reserve as reserves
from vajax.results.files import whole_file
from vajax.scenarios.generator import generate_scenarios
from vajax.scenarios.sets import RISK_NEUTRAL, Scenarios
from vajax.scenarios.valuing import market_like

_NOT_STATUTORY = "This is not a statutory reserve: it has no hedge, asset portfolio or tax."
_NOT_REAL = "The scenarios are risk-neutral. For the real world, give [scenarios] premia or equity."


def reserve(
    path: JobFile,
    on: Annotated[
        Path | None,
        typer.Option("--scenarios", metavar="FILE", help="A file or folder, not the job's own."),
    ] = None,
    policies: PoliciesFile = None,
    level: Annotated[
        float | None, typer.Option(metavar="X", help="The CTE's level, if not the job's or 0.7.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write each row's share to this .csv file.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Find the unhedged reserve of a job's policy, or of a book."""
    with plain_messages():
        job = read_job(path)
        book = policies or job.policy_file
        options: Any = job.settings["reserve"] | ({} if level is None else {"level": level})
        if out is not None:
            if book is None or out.suffix.lower() != ".csv":
                raise InputError(
                    "--out takes a book's allocation: give --policies and a .csv name."
                )
            read = [] if on is None else [on, *on.glob("*")]
            out = output_file("--out", out, [*job.files, book, *read])
        given, held, background = _inputs(job, on, book)
        passes = 1 + (out is not None)
        with naming(path), progress_bar("Scenarios", passes * given.count) as advance:
            contract = contract_of(job) if held is None else held
            result = reserves.reserve(
                contract, given, **options, by_policy=passes > 1, progress=advance
            )
        if out is not None and (shares := result.by_policy) is not None:
            figures = {name: np.asarray(shares[name]) for name in shares}
            with whole_file(out) as draft:
                write_csv(draft, {"id": held.id, "row": held.row, **figures})
        report = {
            x: float(getattr(result, x))
            for x in ("value", "stderr", "account", "cash_value", "level")
        }
    about = assumed_on(job, given, held)
    is_neutral = given.info.get("measure") == RISK_NEUTRAL
    notes = [
        *background.get("notes", []),
        *about["notes"],
        *[_NOT_REAL] * is_neutral,
        _NOT_STATUTORY,
    ]
    run = {
        "scenarios": given.count,
        "measure": given.info.get("measure"),
        "years": options.get("years"),
    }
    whole = report | run | background | about | {"notes": notes, "file": out and str(out)}
    finish(whole, as_json, lambda report: _show(report, result))


def _inputs(job: Job, on: Path | None, book: Path | None) -> tuple[Scenarios, Any, Report]:
    """The scenarios, any book, and what to report of a market that made them."""
    if on is not None:
        with options_under("scenario_file"):
            given = read_scenarios(on, **job.settings["scenario_file"])
        return given, book and book_in(job, book, market_like(given)), {}
    with working():
        market, _, background = fitted(job)

    def generated(years: int) -> Scenarios:
        options: Any = {"years": years} | job.settings["scenarios"]
        with naming("scenarios"):
            return generate_scenarios(market, **options)

    held = None if book is None else book_in(job, book, market_like(generated(1)))
    if held is None:
        require_type("contract", contract_of(job), Policy, "a variable-annuity")
    left = reserves.years_to_run(job.contract if held is None else held.as_contract())
    return generated(max(1, math.ceil(left - 1e-6))), held, background


def _show(report: Report, result: reserves.Reserve) -> None:
    console().print(f"{result}\n", soft_wrap=True)
    show_preamble(report)
    if report["file"]:
        console().print(f"Wrote each row's share to {report['file']}", soft_wrap=True)
