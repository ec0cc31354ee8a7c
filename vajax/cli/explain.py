"""The command that explains the change in value between two jobs."""

from pathlib import Path

from vajax.cli.common import finish, plain_messages
from vajax.cli.display import show_preamble, show_table
from vajax.cli.pages import Pages, write_explanation
from vajax.cli.reports import Report, by_column
from vajax.cli.subject import Subject, subject_of
from vajax.cli.terminal import console, working
from vajax.contracts.annuities.many import as_contract
from vajax.engines.engine import Engine
from vajax.io.jobs.job import read_job
from vajax.io.tables.text import naming
from vajax.month_end.explain import explanation
from vajax.results.figures import with_error
from vajax.results.table import Table

TITLES = {"causes": "Change in value, by cause", "us-gaap": "Roll-forward of market risk benefits"}


def explain(
    old_path: Path,
    new_path: Path,
    order: str | None,
    as_json: bool,
    report_files: list[Path] | None,
) -> None:
    with plain_messages() as warned:
        jobs = read_job(old_path), read_job(new_path)
        pages = Pages(report_files, warned, [*jobs[0].files, *jobs[1].files])
        options = dict(jobs[1].settings["explain"])
        if order is not None:
            options["order"] = [name.strip() for name in order.split(",") if name.strip()]
        with working("Explaining the change"):
            old, new = map(subject_of, jobs)
            with naming(f"{old_path} to {new_path}"):
                ends = ((x.contract, x.market) for x in (old, new))
                result = explanation(*ends, _engine(old, new), **options)  # type: ignore
        layouts = ["causes", *["us-gaap"] * result.is_market_risk_benefit]
        tables = {name: result.table(name) for name in layouts}
        titled = {TITLES[name]: table for name, table in tables.items()}
        write_explanation(pages, jobs, (old, new), titled, result.batches.engine, options)
        values, errors = result.batches.estimate([result.opening, result.closing])
    report: Report = {
        name: {"value": float(value), "stderr": float(error)}
        for name, value, error in zip(("opening", "closing"), values, errors, strict=True)
    }
    report |= {name: by_column(table) for name, table in tables.items()} | new.background
    report |= {"method": result.batches.engine.name, "order": options.get("order")}
    report["notes"] = [f"{old_path}: {x}" for x in old.background["notes"]] + report["notes"]
    if "calibration" in old.background:
        report["opening"]["calibration"] = fit = old.background["calibration"]
        if not fit.get("converged", True):
            report["notes"].append(f"The calibration in {old_path} did not converge.")
            report["passed"] = False
    finish(report, as_json, lambda report: _show(report, tables))


def _engine(old: Subject, new: Subject) -> Engine | None:
    """The later job's, unless that is a formula which cannot value the earlier date."""
    engine = new.engine
    is_able = engine is None or not engine.refusal(as_contract(old.contract), old.market)
    return engine if is_able else old.engine


def _show(report: Report, tables: dict[str, Table]) -> None:
    show_preamble(report)
    for name in ("opening", "closing"):
        figure = with_error(report[name]["value"], report[name]["stderr"])
        console().print(f"{name.capitalize()} value: {figure}")
    console().print()
    for name, table in tables.items():
        show_table(TITLES[name], table)
