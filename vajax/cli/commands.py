"""Every command's options and help.

Help and a mistyped option are answered from this module alone, without waiting for JAX. So each
command imports its work only when it runs, and the choices that help lists are spelt out here.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

ENGINES = "closed-form|fourier|cos|monte-carlo|pde|moment-matching"
FORMATS = "parquet|csv|xlsx"
KINDS = (
    "curve|mortality|improvement|mortality-history|quotes|swaptions|vol-history|history|policies|"
    "fund-map|scenarios"
)
STARTERS = "policy|tour|book|hedge|reserve"

JobFile = Annotated[Path, typer.Argument(metavar="JOB", help="A TOML job file.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON instead of tables.")]
_Workers = Annotated[
    int | None, typer.Option(metavar="N", help="Start this many local Dask workers.")
]
_Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Use a Dask cluster that you trust.")
]
PoliciesFile = Annotated[
    Path | None,
    typer.Option("--policies", metavar="FILE", help="A book to value, in place of the job's own."),
]
_ReportFiles = Annotated[
    list[Path] | None,
    typer.Option(
        "--report",
        metavar="FILE",
        help="Write a report: a page as .html, or its tables as .xlsx. Repeat it for both.",
    ),
]
_Page = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Write a market-consistency report, as .html or .xlsx."),
]
_EngineName = Annotated[
    str | None, typer.Option(metavar=ENGINES, help="Use this engine, not the job's.")
]

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _example(*lines: str) -> str:
    # A backspace keeps a paragraph from being wrapped.
    return "\n  ".join(["\b\nExample:", *lines])


def _command(*example: str) -> Callable[[Any], Any]:
    def add(function: Any) -> Any:
        # Unless it is given, the list of commands cuts it short.
        summary = (function.__doc__ or "").partition("\n")[0]
        return app.command(short_help=summary, epilog=_example(*example))(function)

    return add


def _print_version(wanted: bool) -> None:
    if wanted:
        from vajax.results.version import VERSION

        print(f"vajax {VERSION}", flush=True)
        raise typer.Exit


@app.callback(epilog=_example("vajax demo tour", "vajax init", "vajax value job.toml"))
def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    """Value variable-annuity guarantees. Start with `vajax demo tour`."""


@_command("vajax demo tour")
def demo(
    name: Annotated[str, typer.Argument(metavar="NAME", help="policy or tour.")] = "policy",
    as_json: AsJson = False,
    report_files: _ReportFiles = None,
) -> None:
    """Run an example that needs no files.

    `policy` calibrates to DAX options and values one policy. `tour` calibrates a long-dated market,
    values a small book with its risk and a stress, and writes vajax-tour.html or the --report.
    """
    from vajax.cli.demo import demo

    demo(name, as_json, report_files)


@_command("vajax init book.toml --starter book")
def init(
    path: Annotated[Path, typer.Argument(metavar="[PATH]", help="Where to write.")] = Path(
        "job.toml"
    ),
    starter: Annotated[
        str | None, typer.Option(metavar=STARTERS, help="Which job, if not `policy`.")
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace existing files.")] = False,
    book: Annotated[bool, typer.Option("--book", help="Short for --starter book.")] = False,
) -> None:
    """Write a job to edit, with any policies beside it."""
    from vajax.cli.example import init

    init(path, starter, force, book)


@_command("vajax value job.toml --report value.html")
def value(
    path: JobFile,
    engine: _EngineName = None,
    as_json: AsJson = False,
    on: Annotated[
        Path | None,
        typer.Option("--scenarios", metavar="FILE", help="Value on this file, not by a model."),
    ] = None,
    report_files: _ReportFiles = None,
) -> None:
    """Value a job's contract, calibrating first if it has quotes."""
    from vajax.cli.valuing import value

    value(path, engine, as_json, on, report_files)


@_command("vajax solve job.toml glwb.fee --bounds 0 0.05")
def solve(
    path: JobFile,
    name: Annotated[
        str, typer.Argument(metavar="NAME", help="A number of the contract, such as glwb.fee.")
    ],
    value: Annotated[float, typer.Option(metavar="X", help="The value wanted, in money.")] = 0.0,
    bounds: Annotated[
        tuple[float, float] | None,
        typer.Option(metavar="LOW HIGH", help="Search only between these."),
    ] = None,
    engine: _EngineName = None,
    as_json: AsJson = False,
) -> None:
    """Find the number that gives a job's contract a value."""
    from vajax.cli.valuing import solve

    solve(path, name, value, bounds, engine, as_json)


@_command("vajax calibrate job.toml --out market.toml")
def calibrate(
    path: JobFile,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Save the fitted market, if it converged.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Fit a job's models to its quotes."""
    from vajax.cli.valuing import calibrate

    calibrate(path, out, as_json)


@_command("vajax inspect curve.csv --set compounding=annual")
def inspect(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Any file that a reader takes.")],
    kind: Annotated[
        str | None, typer.Option("--as", metavar="KIND", help=f"One of {KINDS.replace('|', ', ')}.")
    ] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="A reader's option, such as sex=female."),
    ] = None,
) -> None:
    """Show what a file seems to be, how it is read, and its lines in a job."""
    from vajax.cli.inspect import inspect

    inspect(file, kind, settings)


@_command("vajax scenarios job.toml --out scenarios.parquet")
def scenarios(
    path: JobFile,
    out: Annotated[Path, typer.Option(metavar="FILE", help="A .parquet or .csv file to write.")],
    report: _Page = None,
    as_json: AsJson = False,
) -> None:
    """Write economic scenarios of a job's market."""
    from vajax.cli.scenarios import scenarios

    scenarios(path, out, report, as_json)


@_command("vajax check job.toml scenarios.parquet --report check.html")
def check(
    path: JobFile,
    file: Annotated[Path, typer.Argument(metavar="SCENARIOS", help="A file of scenarios.")],
    report: _Page = None,
    as_json: AsJson = False,
    wealth: Annotated[
        bool, typer.Option("--wealth", help="Give a real-world set's wealth ratios instead.")
    ] = False,
) -> None:
    """Test that a file of scenarios is consistent with a job's market."""
    from vajax.cli.scenarios import check

    check(path, file, report, as_json, wealth)


@_command("vajax init hedge.toml --starter hedge", "vajax hedge hedge.toml")
def hedge(
    path: JobFile,
    optimise: Annotated[
        str | None,
        typer.Option(metavar="STRATEGY", help="Tune it on half the paths; report on the rest."),
    ] = None,
    check: Annotated[
        bool, typer.Option("--check", help="Measure the revaluation's error by nested simulation.")
    ] = False,
    policies: PoliciesFile = None,
    as_json: AsJson = False,
) -> None:
    """Backtest hedges of a job's policy, or of a book."""
    from vajax.cli.hedge import hedge

    hedge(path, optimise, check, policies, as_json)


@_command("vajax init reserve.toml --starter reserve", "vajax reserve reserve.toml --level 0.9")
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
    checkpoint: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Keep finished work here, and resume from it."),
    ] = None,
    workers: _Workers = None,
    scheduler: _Scheduler = None,
    as_json: AsJson = False,
) -> None:
    """Find the reserve of a job's policy or of a book, with any hedge."""
    from vajax.cli.reserve import reserve

    reserve(path, on, policies, level, out, checkpoint, workers, scheduler, as_json)


@_command(
    "vajax init book.toml --starter book", "vajax portfolio book.csv --job book.toml --out results"
)
def portfolio(
    path: Annotated[Path, typer.Option("--job", metavar="JOB", help="A TOML job file.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="For results and checkpoints.")],
    given: Annotated[
        Path | None,
        typer.Argument(metavar="[POLICIES]", help="In CSV, Excel or Parquet; or else the job's."),
    ] = None,
    format: Annotated[
        str, typer.Option(metavar=FORMATS, help="Add copies in this format.")
    ] = "parquet",
    skip_bad: Annotated[
        bool, typer.Option("--skip-bad", help="Leave bad rows out, and list them in skipped.csv.")
    ] = False,
    no_greeks: Annotated[bool, typer.Option("--no-greeks", help="Give values only.")] = False,
    workers: _Workers = None,
    scheduler: _Scheduler = None,
    fresh: Annotated[
        bool, typer.Option("--fresh", help="Discard an unfinished run of other inputs.")
    ] = False,
    by: Annotated[
        list[str] | None, typer.Option(metavar="COLUMN", help="Total by this column. Repeatable.")
    ] = None,
    sensitivity: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Add the effect of 1% more lapses, say. Repeatable."),
    ] = None,
    on: Annotated[
        Path | None,
        typer.Option("--scenarios", metavar="FILE", help="Value on this file, not by a model."),
    ] = None,
    as_json: AsJson = False,
    report_files: _ReportFiles = None,
) -> None:
    """Value a book of policies, with Greeks for each. Run it again to resume."""
    from vajax.cli.portfolio import portfolio

    portfolio(
        path,
        out,
        given,
        format,
        skip_bad,
        no_greeks,
        workers,
        scheduler,
        fresh,
        by,
        sensitivity,
        on,
        as_json,
        report_files,
    )


@_command("vajax stress job.toml --report stresses.html")
def stress(
    path: JobFile,
    policies: PoliciesFile = None,
    as_json: AsJson = False,
    report_files: _ReportFiles = None,
) -> None:
    """Revalue a job's contract or book under its stresses."""
    from vajax.cli.stress import stress

    stress(path, policies, as_json, report_files)


@_command("vajax explain december.toml january.toml --report change.html")
def explain(
    old_path: Annotated[Path, typer.Argument(metavar="OLD_JOB", help="The earlier date's job.")],
    new_path: Annotated[Path, typer.Argument(metavar="NEW_JOB", help="The later date's job.")],
    order: Annotated[
        str | None,
        typer.Option(metavar="CAUSES", help="Revalue in steps, in this order: rates,equity."),
    ] = None,
    as_json: AsJson = False,
    report_files: _ReportFiles = None,
) -> None:
    """Explain the change in value of a policy or a book, by cause."""
    from vajax.cli.explain import explain

    explain(old_path, new_path, order, as_json, report_files)


@_command("vajax risk job.toml")
def risk(path: JobFile, policies: PoliciesFile = None, as_json: AsJson = False) -> None:
    """Give delta, rho by par rate and vega by quote, and the hedge that offsets them."""
    from vajax.cli.risk import risk

    risk(path, policies, as_json)
