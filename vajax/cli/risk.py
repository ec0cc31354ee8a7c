"""The command that gives risk in what a desk trades."""

from pathlib import Path

import numpy as np

from vajax.cli.common import finish, plain_messages
from vajax.cli.display import show_preamble, show_table
from vajax.cli.reports import Report, by_column
from vajax.cli.subject import subject_of
from vajax.cli.terminal import console, working
from vajax.io.jobs.job import read_job
from vajax.io.tables.text import naming
from vajax.month_end import risk as verb
from vajax.results.table import Table

_MOST_SHOWN = 60


def risk(path: Path, policies: Path | None, as_json: bool) -> None:
    with plain_messages():
        job = read_job(path)
        with working("Finding the risk"):
            subject = subject_of(job, policies)
            with naming(path):
                table = verb.risk(
                    subject.contract,
                    job.market,
                    job.quotes,
                    subject.engine,
                    swaptions=job.swaptions,
                    **job.settings["risk"],
                    **job._fit_options,
                )
    if job.quotes is None:
        subject.background["notes"].append(
            "There is no vega, since the job has no options under [calibration.quotes]."
        )
    finish({"risk": by_column(table)} | subject.background, as_json, lambda x: _show(x, table))


def _show(report: Report, table: Table) -> None:
    show_preamble(report)
    figures, names = dict(zip(table, np.asarray(table.columns), strict=True)), np.array(table.rows)
    sizes = np.where(figures["hedge"] == 0, abs(figures["change"]), np.inf)
    rows = np.sort(np.argsort(-sizes)[:_MOST_SHOWN])
    shown = Table.of({name: x[rows] for name, x in figures.items()}, names[rows].tolist())
    show_table("Change in the net liability when each one rises, and the notional to hold", shown)
    if len(rows) < len(names):
        console().print(f"These are the {len(rows)} largest of {len(names):,}: --json gives all.")
    console().print(
        "An index rises by 1%, a swap rate or a normal volatility by a basis point, and any other "
        "volatility by a point.\nA positive hedge buys futures or options, or receives the fixed "
        "rate. `left` is what the hedge does not offset."
    )
