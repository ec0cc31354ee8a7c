"""The command that backtests hedges."""

from pathlib import Path
from typing import Any

import numpy as np

from vajax.checks.arguments import as_tuple, require_choice
from vajax.cli.common import finish, plain_messages
from vajax.cli.display import console, show_preamble, show_table
from vajax.cli.reports import Report, by_column
from vajax.cli.subject import subject_of
from vajax.cli.terminal import working
from vajax.hedging.backtester import backtest
from vajax.hedging.optimiser import optimise_hedge
from vajax.hedging.trading import STRATEGIES
from vajax.io.jobs.job import read_job
from vajax.io.tables.text import naming
from vajax.results.table import Table


def hedge(
    path: Path, optimise: str | None, check: bool, policies: Path | None, as_json: bool
) -> None:
    with plain_messages():
        job = read_job(path)
        if optimise is not None:
            chosen = as_tuple(job.settings["hedge"].get("strategies", tuple(STRATEGIES)))
            require_choice("--optimise", optimise, [str(x) for x in chosen if x != "none"])
        subject: Any = subject_of(job, policies)
        with naming(path):
            with working("Backtesting"), naming("hedge"):
                study = backtest(subject.contract, subject.market, **job.settings["hedge"])
                study = study if optimise is None else optimise_hedge(study, optimise)
            tables = {"summary": study.summary(), "attribution": study.attribution()}
            if study.index.shape[1] > 1:
                tables["attribution_std"] = study.attribution("std")
            if check or study.method == "regression":
                with working("Checking by nested simulation"):
                    tables["method_error"] = study.method_error()
    report = {
        "pnl_std": study.pnl_std,
        "value": float(study.liability[0, 0]),
        "method": study.method,
        "paths": study.index.shape[1],
        "years": float(study.times[-1]),
        **{name: by_column(table) for name, table in tables.items()},
    }
    if optimise is not None:
        tuned = vars(study.strategies["optimised"])
        report["optimised"] = {name: np.asarray(value).tolist() for name, value in tuned.items()}
    finish(report | subject.background, as_json, lambda report: _show(report, tables))


_TITLES = {
    "summary": "Profit in today's money, and the mean of the worst 5% of losses",
    "attribution": "Mean profit by cause",
    "attribution_std": "Standard deviation by cause",
    "method_error": "Error of the revaluation, against nested simulation",
}


def _show(report: Report, tables: dict[str, Table]) -> None:
    show_preamble(report)
    paths = "the historical path" if report["paths"] == 1 else f"{report['paths']:,} paths"
    console().print(
        f"Liability {report['value']:,.2f} at the start, revalued by {report['method']} along "
        f"{paths} for {report['years']:.3g} years.\n"
    )
    for name, table in tables.items():
        show_table(_TITLES[name], table)
    if "optimised" in report:
        ratios = (f"{name} {np.round(x, 2)}" for name, x in report["optimised"].items())
        console().print(f"Optimised: {', '.join(ratios)}")
