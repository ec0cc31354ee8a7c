"""The demos, each of which runs a packaged job."""

from pathlib import Path

from vajax.checks.arguments import require_choice
from vajax.cli.common import finish, plain_messages
from vajax.cli.display import show_fit, show_table
from vajax.cli.example import EXAMPLE, TOUR
from vajax.cli.pages import Pages
from vajax.cli.portfolio import extrapolated
from vajax.cli.reports import Report, by_column
from vajax.cli.subject import subject_of
from vajax.cli.terminal import console, working
from vajax.cli.valuing import value
from vajax.io.jobs.job import read_job
from vajax.month_end.stress import stress
from vajax.portfolio.inputs import checked_valuer
from vajax.portfolio.places import Place
from vajax.portfolio.runner import run
from vajax.results.table import Table

_PAGE = Path("vajax-tour.html")
_ILLUSTRATIVE = "The curve, the quotes and the policies are illustrative, and are no market data."
_VALUE = {"claims": "glwb", "fees": "fees", "net liability": "value"}
_RISK = {
    "equities up 1%": "one_percent_delta",
    "today's volatility up 1 point": "one_point_vega",
    "rates up 1 basis point": "basis_point_rho",
}


def demo(name: str, as_json: bool, report_files: list[Path] | None) -> None:
    demos = {"policy": _policy, "tour": _tour}
    with plain_messages():
        require_choice("demo", name, demos)
    demos[name](as_json, report_files)


def _policy(as_json: bool, report_files: list[Path] | None) -> None:
    if not as_json:
        console().print(
            "A 15-year GMAB with a ratchet GMDB: premium 100,000, age 55.\n"
            "Heston fitted to DAX options of 5 July 2002 (Sepp, 2003). The Hull-White\n"
            "rates and the equity-rate correlation are illustrative.\n"
        )
    value(EXAMPLE, None, as_json, None, report_files)
    if not as_json:
        console().print("To change anything: vajax init, edit job.toml, then vajax value job.toml")


def _tour(as_json: bool, report_files: list[Path] | None) -> None:
    """Each step is shown as it ends, so that there is something to read during the next."""
    with plain_messages() as warned:
        job = read_job(TOUR)
        pages = Pages(report_files or [_PAGE], warned, job.files)
        if not as_json:
            console().print(
                "A book of lifetime withdrawal benefits (GLWBs), from option quotes to a report.\n"
                f"{_ILLUSTRATIVE}\nThe first run is mostly compiling, which later ones skip.\n"
            )
        book, market, engine, _, report = subject_of(job)
        if not as_json:
            show_fit(report["calibration"], "1. Heston's calibration")

        with working("Valuing the book, with its Greeks"):
            valuer = checked_valuer(book, market, engine, None, True, False, (), ())  # type: ignore[arg-type]
            result = run(valuer, Place(), None, None)
        if not as_json:
            size = f"{result.book.count.sum():,.0f} policies in {len(result.book)} rows"
            title = f"2. Present values for {size}, on {len(result.losses.values):,} scenarios"
            show_table(title, _part(result.totals, _VALUE, "value"))
            show_table("3. Risk: the net liability's change", _part(result.totals, _RISK, "change"))

        with working("Stressing"):
            shocks = job.settings["stress"]["stresses"]
            whole = stress(book, market, shocks, engine, first_order=False)
        stressed = Table.of({x: whole[x] for x in ("value", "change", "stderr")}, whole.rows)
        if not as_json:
            equity, rates = (-float(getattr(shocks["crash"], x)) for x in ("equity", "rates"))
            title = f"4. A crash: equities fall by {equity:.0%}, and rates by {1e4 * rates:.0f} bp"
            show_table(title, stressed)

        report["notes"] += [_ILLUSTRATIVE, *extrapolated(valuer)]
        results = {"The book": result, "A crash": stressed}
        pages.write("A book of lifetime benefits", results, report, Shocks=shocks, Market=market)
    report |= {"totals": by_column(result.totals), "stresses": by_column(stressed)}
    finish(report | {"reports": list(map(str, pages.paths))}, as_json, _show_ending)


def _part(totals: Table, rows: dict[str, str], heading: str) -> Table:
    columns = {heading: "total", "stderr": "stderr"}
    return Table.of(
        {k: [totals[row, x] for row in rows.values()] for k, x in columns.items()}, rows
    )


def _show_ending(report: Report) -> None:
    console().print(f"5. The report is in {' and '.join(report['reports'])}", style="bold")
    console().print("It has the cash flows, the largest rows, rho by term and every input.\n")
    console().print("To change anything: vajax init --starter tour")
