"""The command that finds a reserve."""

import dataclasses
import math
from pathlib import Path
from typing import Any

import numpy as np

from vajax.checks.arguments import require_type
from vajax.checks.errors import InputError
from vajax.cli.common import finish, options_under, plain_messages
from vajax.cli.display import console, show_preamble
from vajax.cli.outputs import output_file
from vajax.cli.reports import Report, assumed_on, contract_of, fitted
from vajax.cli.subject import book_in
from vajax.cli.terminal import working
from vajax.contracts.annuities.annuity import Policy
from vajax.io.books.sheets import write_csv
from vajax.io.jobs.job import Job, read_job
from vajax.io.scenarios.reader import read_scenarios
from vajax.io.tables.text import naming
from vajax.reserves import reserve as reserves
from vajax.reserves.result import Reserve
from vajax.results.files import whole_file
from vajax.scenarios.generator import generate_scenarios
from vajax.scenarios.sets import RISK_NEUTRAL, Scenarios
from vajax.scenarios.valuing import market_like

_NOT_STATUTORY = (
    "This is not a statutory reserve: it has no asset portfolio, tax or standard projection."
)
_NOT_REAL = "The scenarios are risk-neutral. For the real world, give [scenarios] premia or equity."


def reserve(
    path: Path,
    on: Path | None,
    policies: Path | None,
    level: float | None,
    out: Path | None,
    checkpoint: Path | None,
    workers: int | None,
    scheduler: str | None,
    as_json: bool,
) -> None:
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
        market, hedge, background = None, options.get("hedge"), dict[str, Any]()
        if on is None or hedge is not None:
            market, _, background = fitted(job)
        if hedge is not None and hedge.market is None:
            options["hedge"] = dataclasses.replace(hedge, market=market)
        given, held = _inputs(job, market, on, book)
        options |= {"checkpoint": checkpoint, "workers": workers, "scheduler": scheduler}
        passes = 1 + (out is not None)
        with naming(path), working("Projecting the scenarios", passes * given.count) as advance:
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
        for name in ("best_efforts", "adjusted") * (hedge is not None):
            report[name], report[f"{name}_stderr"] = getattr(result, name)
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


def _inputs(job: Job, market: Any, on: Path | None, book: Path | None) -> tuple[Scenarios, Any]:
    """The scenarios, and any book."""
    if on is not None:
        with options_under("scenario_file"):
            given = read_scenarios(on, **job.settings["scenario_file"])
        return given, book and book_in(job, book, market_like(given))

    def generated(years: int) -> Scenarios:
        options: Any = {"years": years} | job.settings["scenarios"]
        with naming("scenarios"):
            return generate_scenarios(market, **options)

    held = None if book is None else book_in(job, book, market_like(generated(1)))
    if held is None:
        require_type("contract", contract_of(job), Policy, "a variable-annuity")
    left = reserves.years_to_run(job.contract if held is None else held.as_contract())
    return generated(max(1, math.ceil(left - 1e-6))), held


def _show(report: Report, result: Reserve) -> None:
    console().print(f"{result}\n", soft_wrap=True)
    show_preamble(report)
    if report["file"]:
        console().print(f"Wrote each row's share to {report['file']}", soft_wrap=True)
