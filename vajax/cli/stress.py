"""The command that stresses a contract or a book."""

from pathlib import Path

import numpy as np

from vajax.checks.errors import InputError
from vajax.cli.common import finish, plain_messages
from vajax.cli.display import show_preamble, show_table
from vajax.cli.pages import Pages, write_stresses
from vajax.cli.reports import Report, by_column
from vajax.cli.subject import Subject, subject_of
from vajax.cli.terminal import working
from vajax.io.jobs.job import Job, read_job
from vajax.io.tables.text import naming
from vajax.month_end import stress as verb
from vajax.month_end.stress_shocks import Stress
from vajax.results.table import Table

_TITLES = {
    "stresses": "Stresses. The value is the insurer's net liability; stderr is that of its change",
    "grid": "Change in value for each pair of shocks",
    "grid_stderr": "Standard errors of those changes",
    "grid_first_order": "First-order estimates of those changes",
}


def stress(
    path: Path, policies: Path | None, as_json: bool, report_files: list[Path] | None
) -> None:
    with plain_messages() as warned:
        job = read_job(path)
        pages = Pages(report_files, warned, [*job.files, policies])
        with working("Stressing"):
            subject = subject_of(job, policies)
            with naming(path):
                tables = _tables(job, subject)
        write_stresses(pages, job, subject, policies, tables)
    report = {name: by_column(table) for name, table in tables.items()} | subject.background
    finish(report, as_json, lambda report: _show(report, tables))


def _tables(job: Job, subject: Subject) -> dict[str, Table]:
    """The named stresses as `stress` gives them, and any grid with a shock along each side."""
    settings = job.settings["stress"]
    named, sides = settings["stresses"], settings["grid"]
    if not named and not sides:
        named = Stress.solvency_ii()
        subject.background["notes"].append(
            "The job has no stresses, so these are Solvency II's standard ones. Write your own "
            "under [stresses.NAME]."
        )
    pairs = Stress.grid(**sides) if sides else {}
    if shared := pairs.keys() & named:
        raise InputError(f"The stress {min(shared)!r} has the name of a grid's: give it another.")
    whole = verb.stress(
        subject.contract,
        subject.market,
        named | pairs,
        subject.engine,
        first_order=settings["first_order"],
    )
    rows, figures = whole.rows or (), dict(zip(whole, np.asarray(whole.columns), strict=True))
    count = len(rows) - len(pairs)
    tables = {"stresses": Table.of({name: x[:count] for name, x in figures.items()}, rows[:count])}
    down, across = (dict.fromkeys(name.split(", ")[i] for name in pairs) for i in (0, 1))
    for name, column in zip(list(_TITLES)[1:], ("change", "stderr", "first_order"), strict=True):
        if pairs and column in figures:
            cells = figures[column][count:].reshape(len(down), -1)
            tables[name] = Table.of(dict(zip(across, cells.T, strict=True)), down)
    return tables


def _show(report: Report, tables: dict[str, Table]) -> None:
    show_preamble(report)
    for name, table in tables.items():
        if name != "grid_stderr" or np.any(table.columns):
            show_table(_TITLES[name], table)
