"""The commands that write and check scenarios."""

from pathlib import Path
from typing import Any

from vajax.checks.errors import InputError
from vajax.cli.common import finish, options_under, plain_messages
from vajax.cli.display import show_preamble
from vajax.cli.outputs import output_file
from vajax.cli.pages import Pages
from vajax.cli.reports import Report, by_column, fitted
from vajax.cli.terminal import console, working
from vajax.io.jobs.job import Job, read_job
from vajax.io.scenarios.reader import read_scenarios
from vajax.io.scenarios.writer import record_path, write_scenarios
from vajax.io.tables.text import naming
from vajax.models.market import Market
from vajax.scenarios.consistency import check_scenarios, require_testable
from vajax.scenarios.generator import generate_scenarios
from vajax.scenarios.sets import REAL_WORLD, Scenarios
from vajax.scenarios.wealth import FEWEST_SCENARIOS, horizons, wealth_ratios


def scenarios(path: Path, out: Path, report: Path | None, as_json: bool) -> None:
    with plain_messages() as warned:
        job = read_job(path)
        out = output_file("--out", out, job.files)
        if out.suffix.lower() not in (".parquet", ".csv"):
            raise InputError(f"--out: {out} needs a name that ends in .parquet or .csv.")
        if out.suffix.lower() == ".csv":
            output_file("--out", record_path(out), job.files)
        pages = Pages(
            [report] if report else [], warned, job.files, [out, record_path(out)], any_ending=True
        )
        with working("Preparing the scenarios"), naming(path):
            market, _, result = fitted(job)
            with naming("scenarios"):
                made = generate_scenarios(market, **_options(job))
                if report is not None:
                    require_testable(made)
        with working("Writing the scenarios", made.count) as advance:
            write_scenarios(made, out, advance)
        result |= _summary(made, out)
        if made.info["measure"] == REAL_WORLD and made.count >= FEWEST_SCENARIOS and horizons(made):
            result |= _wealth(made)
        if report is not None:
            result |= _checked(made, job, market, result, pages)
            if made.info["measure"] == REAL_WORLD:
                # They are what was asked for, so the command has not failed.
                result["passed"] = None
    finish(result, as_json, _show)


def check(path: Path, file: Path, report: Path | None, as_json: bool, wealth: bool) -> None:
    with plain_messages() as warned:
        if wealth and report is not None:
            raise InputError("--report is of market consistency, which --wealth skips: give one.")
        job = read_job(path)
        inputs = [*job.files, file, record_path(file)] if file.name else job.files
        pages = Pages([report] if report else [], warned, inputs, any_ending=True)
        with options_under("scenario_file"):
            given = read_scenarios(file, **job.settings["scenario_file"])
        if wealth:
            result = {"notes": [], **_wealth(given)}
        else:
            with working("Preparing the market"), naming(path):
                market, _, result = fitted(job)
            result |= _checked(given, job, market, result | _summary(given, file), pages)
    finish(result | _summary(given, file), as_json, _show)


def _options(job: Job) -> dict[str, Any]:
    return {"life": getattr(job.contract, "life", None)} | job.settings["scenarios"]


def _summary(made: Scenarios, file: Path) -> Report:
    return {
        "file": str(file),
        "scenarios": made.count,
        "dates": len(made.times),
        "columns": ["scenario", "time", *made.names],
        "measure": made.info.get("measure"),
        "seed": made.info.get("seed"),
    }


def _wealth(made: Scenarios) -> Report:
    with working("Finding the wealth ratios"):
        found = wealth_ratios(made)
    tables = {name: by_column(getattr(found, name)) for name in ("ratios", "stderr", "calibration")}
    return {"wealth": tables | {"missed": list(found.missed), "text": repr(found)}}


def _checked(made: Scenarios, job: Job, market: Market, background: Report, pages: Pages) -> Report:
    options, columns = _options(job), {"life": "survival", "inflation": "price_index"}
    models: dict[str, Any] = {
        name: options.get(name) for name, column in columns.items() if column in made.names
    }
    with working("Testing the scenarios"):
        outcome = check_scenarios(made, market, **models)
    pages.write("Market consistency", outcome, background, Market=market)
    return {
        "passed": outcome.passed,
        "verdict": repr(outcome),
        "failures": {name: times.tolist() for name, times in outcome.failures.items()},
        "report": str(pages.paths[0]) if pages.paths else None,
    }


def _show(result: Report) -> None:
    show_preamble(result)
    measure = f"{result['measure']} " if result["measure"] else ""
    console().print(
        f"{result['file']}: {result['scenarios']:,} {measure}scenarios at {result['dates']} dates",
        soft_wrap=True,
    )
    console().print(f"Columns: {', '.join(result['columns'])}")
    if "wealth" in result:
        console().print(f"\n{result['wealth']['text']}", soft_wrap=True)
    if "passed" in result:
        colour = {True: " green", False: " red", None: ""}[result["passed"]]
        console().print(result["verdict"], style=f"bold{colour}")
