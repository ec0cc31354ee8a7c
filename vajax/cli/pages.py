"""`--report`: checked before a command's work, and written after it."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from vajax.checks.errors import InputError
from vajax.checks.printing import on_one_line
from vajax.cli.common import explained
from vajax.cli.outputs import output_file
from vajax.cli.reports import Report, Valued
from vajax.cli.subject import Subject
from vajax.cli.terminal import console, working
from vajax.contracts.annuities.annuity import Policy
from vajax.engines.engine import Engine
from vajax.engines.monte_carlo import MonteCarlo
from vajax.io.jobs.job import Job
from vajax.io.tables.text import naming
from vajax.month_end.stress_shocks import Stress
from vajax.plot.pages.trail import Source, fit_in_words
from vajax.plot.report import require_writer, write_report
from vajax.results.table import Table
from vajax.valuation.cash_flows import cash_flows


class Pages:
    """A command's reports, of which there may be none.

    `read` are its input files. `warned` grows as it runs. It will write `outputs`, and make their
    folder if that is missing.
    """

    def __init__(
        self,
        given: list[Path] | None,
        warned: list[str],
        read: Iterable[Path | None],
        outputs: Iterable[Path] = (),
        any_ending: bool = False,
    ) -> None:
        files, outputs = [*dict.fromkeys(filter(None, read))], [*outputs]
        if given:
            # Scenarios may be a folder of files.
            files = [x for path in files for x in sorted(path.expanduser().glob("*")) or [path]]
        self.paths, self._warned = list[Path](), warned
        for path in given or ():
            if not any_ending and path.suffix.lower() not in (".html", ".htm", ".xlsx"):
                raise InputError(f"--report: {path} needs a name that ends in .html or .xlsx.")
            folders = {x.parent for x in outputs}
            self.paths.append(output_file("--report", path, [*files, *outputs, *folders], folders))
            with naming("--report"):
                require_writer(path)
        # Now, since a file may be edited during a long run.
        self._files = (
            {f"file {x}": Source.of(x) for x in files if x.expanduser().exists()} if given else {}
        )

    def write(self, title: str, results: Any, background: Report, **inputs: Any) -> None:
        """With what the command's own report says was fitted and assumed."""
        inputs = _basis(background) | inputs | self._files
        said = [*self._warned, *background["notes"]]
        for path in self.paths:
            with working("Writing the report"):
                write_report(results, path, title=title, inputs=inputs, warnings=said)
            console(stderr=True).print(f"Report: {path}", soft_wrap=True)


def _basis(background: Report) -> dict[str, Any]:
    words = dict(background.get("assumed", {}))
    if fit := background.get("calibration"):
        words["calibration"] = fit_in_words(fit["residuals"], fit["converged"])
    return words


def _inputs(job: Job, subject: Subject, policies: Path | None = None) -> dict[str, Any]:
    """What was valued, and how."""
    inputs: dict[str, Any] = {"Contract": subject.contract}
    if source := policies or job.policy_file:
        inputs = {"book": f"{source}, with {len(subject.contract):,} rows"}  # type: ignore[arg-type]
        if "products" not in job.settings["policy_file"]:
            inputs["Assumptions"] = job.settings["portfolio"]["assumptions"]
    return inputs | {"Market": subject.market, "Engine": subject.engine}


def write_value(pages: Pages, job: Job, valued: Valued) -> None:
    """With a policy's cash flows, which are simulated only for a report."""
    if not pages.paths:
        return
    report, results, market, used = valued
    inputs: dict[str, Any] = {"Contract": job.contract, "Market": market}
    if reason := report.get("fair_fee", {}).get("reason"):
        inputs["fair fee"] = reason
    if market is not None:
        inputs["Engine"] = job.engine
    if isinstance(job.contract, Policy):
        inputs["cash flows"] = "not given for a file of scenarios"
    if isinstance(job.contract, Policy) and market is not None:
        engine = used if isinstance(used, MonteCarlo) else MonteCarlo()
        try:
            with working("Projecting the cash flows"):
                flows = cash_flows(job.contract, market, engine)
            results = [results[0], flows, *results[1:]]
            inputs["cash flows"] = f"simulated by {on_one_line(engine)}"
        except InputError as error:
            reason = explained(error).partition(". Use ")[0]
            inputs["cash flows"] = f"not given, since they need a simulation: {reason}"
    pages.write(f"Valuation of {job.files[0].name}", results, report, **inputs)


def write_stresses(
    pages: Pages, job: Job, subject: Subject, policies: Path | None, tables: dict[str, Table]
) -> None:
    """With the shocks themselves, since a job may only name a ready set."""
    results, shocks = {"Stresses": tables["stresses"]}, job.settings["stress"]["stresses"]
    if (grid := tables.get("grid")) is not None:
        errors = {f"{name}_stderr": tables["grid_stderr"][name] for name in grid}
        results["Change for pairs of shocks"] = Table.of(dict(grid) | errors, grid.rows)
        if "grid_first_order" in tables:
            results["First order for those pairs"] = tables["grid_first_order"]
    elif not shocks:
        shocks = Stress.solvency_ii()
    inputs = {"Shocks": shocks or None} | _inputs(job, subject, policies)
    pages.write(f"Stresses of {job.files[0].name}", results, subject.background, **inputs)


def write_explanation(
    pages: Pages,
    jobs: Sequence[Job],
    subjects: Sequence[Subject],
    tables: dict[str, Table],
    engine: Engine,
    options: dict[str, Any],
) -> None:
    """With the inputs of both dates, and the one engine that valued them."""
    inputs: dict[str, Any] = {"order": "none: gradients are integrated along the path"}
    if (order := options.get("order")) is not None:
        inputs["order"] = f"revalued in steps: {', '.join([*order, 'then the rest'])}"
    notes = []
    for date, job, subject in zip(("Before", "After"), jobs, subjects, strict=True):
        own = _basis(subject.background) | _inputs(job, subject) | {"Engine": None}
        inputs |= {f"{date}: {name.lower()}": x for name, x in own.items()}
        notes += [f"{job.files[0]}: {note}" for note in subject.background["notes"]]
    title = f"From {jobs[0].files[0].name} to {jobs[1].files[0].name}"
    pages.write(title, tables, {"notes": notes}, **inputs, Engine=engine)
