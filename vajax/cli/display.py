"""Reports as tables for a person to read."""

from typing import Any

import numpy as np
from rich import box
from rich.table import Table

from vajax.cli.reports import GREEKS, Report
from vajax.cli.terminal import console
from vajax.contracts.annuities.annuity import INCOME
from vajax.contracts.contract import Contract
from vajax.contracts.options.european import European
from vajax.contracts.options.forward_start import ForwardStart
from vajax.engines.results import GREEK_UNITS
from vajax.results import table as results
from vajax.results.figures import rounded, with_error

_KINDS = dict.fromkeys(INCOME, "income") | {"expenses": "costs"}


def show_calibration(report: Report) -> None:
    show_fit(report)
    _show_notes(report)


def show_preamble(report: Report) -> None:
    """The fit behind a workflow's market, and what was assumed."""
    if "calibration" in report:
        show_fit(report["calibration"])
    _show_notes(report)


def show_table(title: str, table: results.Table) -> None:
    """As plain text, so that a narrow terminal wraps its lines and cuts no figure."""
    console().print(title, style="bold")
    console().print(f"{table}\n", soft_wrap=True)


def show_value(report: Report, contract: Contract | None) -> None:
    if "calibration" in report:
        show_fit(report["calibration"])
    for index in np.ndindex(np.shape(report["value"])):
        _heading(f"Value{_option_label(contract, index)}", report["method"])
        console().print(_value_table(report, index))
    if reason := report.get("fair_fee", {}).get("reason"):
        console().print(reason)
    _show_notes(report)


def show_solution(report: Report) -> None:
    if "calibration" in report:
        show_fit(report["calibration"])
    _heading(f"Solution for a value of {report['target']:,.10g}", report["method"])
    console().print(f"{report['name']} = {with_error(report['value'], report['stderr'])}\n")
    _show_notes(report)


def _heading(title: str, method: str) -> None:
    console().print(f"{title}, by {method}", style="bold")


def _show_notes(report: Report) -> None:
    for subject, words in report.get("assumed", {}).items():
        console().print(f"{subject.capitalize()}: {words}")
    for note in report["notes"]:
        console().print(f"Note: {note}")


def show_fit(fit: Report, title: str = "Calibration") -> None:
    if "rates" in fit:
        show_fit(fit["rates"])
    points = 100 * np.asarray(fit["residuals"])
    _heading(f"{title} to {points.size} quotes", fit["method"])
    status = fit["status"] + (f" ({fit['steps']} steps)" if "steps" in fit else "")
    if fit["converged"]:
        console().print(f"Status: {status}")
    else:
        console().print(f"NOT CONVERGED: {status}", style="bold red")
    console().print(
        f"Errors in vol points: root mean square {100 * fit['rmse']:.3f}, "
        f"largest {np.abs(points).max():.3f}, sum of squares {np.sum(points**2):.4g}"
    )
    if not fit["parameters"]:
        return
    table = Table(box=box.SIMPLE_HEAD)
    fitted = {label.partition("[")[0] for label in fit["fitted"]}
    for name in fit["parameters"]:
        label = name if name in fitted else f"{name} (fixed)"
        table.add_column(label, justify="right", overflow="fold")
    table.add_row(
        *("\n".join(f"{x:.4f}" for x in np.ravel(values)) for values in fit["parameters"].values())
    )
    console().print(table)


def _option_label(contract: Contract | None, index: tuple[int, ...]) -> str:
    if isinstance(contract, ForwardStart):
        return f" at strike {contract.strike[index]:g}"
    if not isinstance(contract, European):
        return ""
    strike, term = (a[index] for a in np.broadcast_arrays(contract.strike, contract.term))
    return f" at strike {strike:g}, term {term:g}"


def _value_table(report: Report, index: tuple[int, ...]) -> Table:
    simulated = bool(np.any(report["stderr"]))
    table = Table("", box=box.SIMPLE_HEAD)
    for heading in ("figure", "std. error")[: 1 + simulated]:
        table.add_column(heading, justify="right", overflow="fold")
    table.add_column("")

    def add(name: str, value: Any, stderr: Any, remark: str = "", **options: Any) -> None:
        figures = rounded(np.asarray(value)[index], np.asarray(stderr)[index])
        table.add_row(name, *figures[: 1 + simulated], remark, **options)

    itemised = "fees" in report["parts"] or "account" in report["parts"]
    if itemised:
        for name, part in report["parts"].items():
            add(name, part, report["parts_stderr"][name], _KINDS.get(name, "claims"))
    remark = "insurer's net liability" if itemised else ""
    add("value", report["value"], report["stderr"], remark, style="bold", end_section=True)
    if "bias" in report:
        bias = "grid bias" if report["method"] == "pde" else "step bias"
        add(bias, report["bias"], report["stderr"], "in the value", end_section=True)
    if (fee := report.get("fair_fee", {})).get("value") is not None:
        add("fair fee", 1e4 * fee["value"], 1e4 * fee["stderr"], "bp a year", end_section=True)
    if greeks := report.get("greeks"):
        for name in filter(greeks.__contains__, GREEKS):
            add(name, greeks[name], greeks["stderr"][name], GREEK_UNITS[name])
    return table
