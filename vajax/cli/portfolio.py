"""The command that values a book of policies."""

import contextlib
import dataclasses
import json
from pathlib import Path

import numpy as np

from vajax.checks.arguments import require_choice
from vajax.checks.errors import InputError
from vajax.cli.assumed import holders, mortality
from vajax.cli.common import finish, options_under, plain_messages
from vajax.cli.display import show_preamble, show_table
from vajax.cli.outputs import output_folder
from vajax.cli.pages import Pages
from vajax.cli.reports import Report, fitted
from vajax.cli.terminal import console, working
from vajax.io.books.policies import read_policies
from vajax.io.books.portfolio_writer import FORMATS, file_names, require_room, write_portfolio
from vajax.io.jobs.job import Job, read_job
from vajax.io.jobs.notes import extrapolations
from vajax.io.scenarios.reader import read_scenarios
from vajax.io.tables.text import naming
from vajax.models.market import Market
from vajax.portfolio.book import Book
from vajax.portfolio.checkpoints import Checkpoints
from vajax.portfolio.inputs import checked_valuer
from vajax.portfolio.places import Place
from vajax.portfolio.results import BookValuation, cte_note
from vajax.portfolio.runner import run
from vajax.portfolio.tolerance import settled
from vajax.portfolio.valuer import Valuer
from vajax.results.table import Table
from vajax.scenarios.sets import Scenarios

_MOST_PRODUCTS_SHOWN = 30


def portfolio(
    path: Path,
    out: Path,
    given: Path | None,
    format: str,
    skip_bad: bool,
    no_greeks: bool,
    workers: int | None,
    scheduler: str | None,
    fresh: bool,
    by: list[str] | None,
    sensitivity: list[str] | None,
    on: Path | None,
    as_json: bool,
    report_files: list[Path] | None,
) -> None:
    with plain_messages() as warned:
        require_choice("--format", format, FORMATS)
        place, job = Place(None, workers, scheduler), read_job(path)
        if (policies := given or job.policy_file) is None:
            raise InputError("There is no book: give POLICIES, or `file` under [policy_file].")
        out = output_folder("--out", out)
        sources = [policies, *job.files, *filter(None, [on])]
        pages = Pages(report_files, warned, sources, [out / "policies.xlsx"])
        with working("Reading the book"):
            valuer, background = _checked(job, policies, on, not no_greeks, skip_bad, sensitivity)
            columns = list(dict.fromkeys(by or job.totals_by))
            for column in columns:
                valuer.book.column(column)
        for source in sources:
            require_room(out, file_names(valuer.book, valuer.greeks, format), source)
        with working("Choosing the scenarios that meet the tolerance"):
            valuer = settled(valuer)
        saved = Checkpoints(out / "checkpoints", valuer, fresh, _finished(out))
        background["notes"] += extrapolated(valuer) if on is None else []
        background["assumed"] = _assumed(valuer)
        with working("Making the scenarios"):
            valuer.scenarios  # noqa: B018
        with working("Valuing", len(valuer.book)) as advance:
            result = run(valuer, place, saved, advance)
        with working("Writing the results"):
            report = write_portfolio(result, out, format, by=columns)
        report |= {"folder": str(out)} | background
        saved.mark_finished()
        basis = {"Market": valuer.market} if on is None else {}
        pages.write(f"Valuation of {policies.name}", result, report, **basis)
    finish(report, as_json, lambda report: _show(report, result))


def _checked(
    job: Job, policies: Path, on: Path | None, greeks: bool, skip_bad: bool, names: list[str] | None
) -> tuple[Valuer, Report]:
    options, settings = {**job.settings["policy_file"]}, job.settings["portfolio"]
    skip_bad = options.pop("skip_bad", False) or skip_bad
    # The file's faults wait, to be listed with those that the mortality tables find.
    with options_under("policy_file"):
        waits = "products" not in options
        book = read_policies(policies, skip_bad=waits or skip_bad, **options)
    world: Market | Scenarios
    if on is None:
        with naming(job.files[0]):
            world, _, background = fitted(job)
    else:
        with options_under("scenario_file"):
            world, background = read_scenarios(on, **job.settings["scenario_file"]), {"notes": []}
    with naming(f"{policies} with {job.files[0]}"):
        return checked_valuer(
            dataclasses.replace(book, skipped=()) if waits else book,
            world,
            settings["engine"] if on is None else None,
            settings["assumptions"],
            greeks and "greeks" in job.outputs,
            skip_bad,
            book.skipped if waits else (),
            names or job.sensitivities,
        ), background


def _finished(out: Path) -> str | None:
    """The fingerprint of a result that is already there, which an older vajax left unmarked."""
    with contextlib.suppress(OSError, ValueError, LookupError, TypeError):
        return str(json.loads((out / "summary.json").read_bytes())["fingerprint"])
    return None


def _assumed(valuer: Valuer) -> dict[str, str]:
    if valuer.assumptions is None or not isinstance(valuer.book, Book):
        return dict.fromkeys(("mortality", "lapses", "dividends"), "as each product says")
    terms, sexes = valuer.assumptions, np.unique(valuer.book.sex).tolist()
    tables = {sex or "other": mortality(terms.mortality_of(sex)) for sex in sexes}
    words = "; ".join(f"{sex}: {table}" for sex, table in tables.items())
    if len(set(tables.values())) == 1:
        words = next(iter(tables.values()))
    return {"mortality": words} | holders(terms, float(valuer.market.dividend_yield))


def extrapolated(valuer: Valuer) -> list[str]:
    """What is extrapolated for the longest policy, and for the oldest life of each sex."""
    if valuer.assumptions is None or not isinstance(valuer.book, Book):
        groups = valuer.policies.groups.items()
        return [
            f"{name}: {x}"
            for name, own in groups
            for x in extrapolations(own.at(int(own.years_left.argmax())), valuer.market)
        ]
    book, market = valuer.book, valuer.market
    left = book.term - book.duration
    oldest = (np.where(book.sex == sex, book.age + left, -1) for sex in np.unique(book.sex))
    notes: dict[str, str] = {}
    for i in dict.fromkeys(int(x.argmax()) for x in (left, *oldest)):
        for note in extrapolations(valuer.assumptions.policy(book, i, market), market):
            notes.setdefault(note.partition(" the contract")[0], f"Row {book.row[i]}: {note}")
    return list(notes.values())


def _show(report: Report, result: BookValuation) -> None:
    show_preamble(report)
    console().print(
        f"Valued {report['rows']:,} rows, which stand for {report['policies']:,.10g} policies, on "
        f"{report['scenarios']:,} scenarios."
    )
    if report["skipped"]:
        console().print(f"Rows left out: {report['skipped']:,}. See skipped.csv.", style="bold red")
    console().print()
    show_table("Totals. The value is the insurer's net liability: claims less fees", result.totals)
    console().print(f"{cte_note(result)}\n")
    several = ["product"] * (1 < len(set(result.book.product)) <= _MOST_PRODUCTS_SHOWN)
    for column in report.get("totals_by", several):
        table = result.by(column)
        brief = Table.of({name: table[name] for name in ("count", "value", "stderr")}, table.rows)
        show_table(f"By {column}", brief)
    if result.key_rates is not None:
        show_table("Rho by node of the curve", result.key_rates)
        console().print(
            "Delta and gamma are in index units, and vega and rho per 1.00, or 100 points. The "
            "figures for one percent, one point and a basis point are money."
        )
    console().print(f"Wrote to {report['folder']}: {', '.join(report['files'])}", soft_wrap=True)
