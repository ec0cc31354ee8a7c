"""`write_report`: results as one HTML page that needs no other file, or as a workbook."""

import importlib
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import jax

from vajax.calibration.markets.fit import Calibration
from vajax.checks.arguments import require_type
from vajax.checks.errors import InputError
from vajax.engines.results import FairFee, Greeks, Valuation
from vajax.io.tables.text import FilePath
from vajax.models.market import Market
from vajax.plot.pages import changes, rendering, scenarios, values
from vajax.plot.pages.parts import Section
from vajax.plot.pages.trail import fit_in_words, inputs_section, warnings_section
from vajax.portfolio.results import BookValuation
from vajax.results.files import whole_file
from vajax.results.table import Table
from vajax.scenarios.consistency import Consistency
from vajax.valuation.cash_flows import CashFlows

_Result = Consistency | Valuation | Greeks | FairFee | CashFlows | BookValuation | Table


def write_report(
    check: _Result | list[_Result] | Mapping[str, _Result],
    path: FilePath,
    calibration: Calibration | None = None,
    *,
    title: str | None = None,
    inputs: Mapping[str, Any] | None = None,
    warnings: Iterable[Any] | None = None,
) -> None:
    """Write a result, or a list or dictionary of them, as one HTML page or an .xlsx workbook.

    Results are those of `price`, `greeks`, `fair_fee`, `cash_flows`, `value_portfolio`, `stress`,
    `explain` and `check_scenarios`, and any `Table`. A dictionary's keys are their headings.
    `inputs` are listed by name, and a `Path` among them with its file's digest. `warnings` are
    text, or what `warnings.catch_warnings(record=True)` gathers. A `calibration` adds its fit.
    """
    require_type("path", path, str | os.PathLike, '"report.html"')
    require_type("title", title, str | None, '"December"')
    require_type("inputs", inputs, Mapping | None, '{"market": market}')
    require_type("warnings", warnings, list | tuple | None, '["The curve is provisional."]')
    path, inputs = Path(os.path.expanduser(path)), {str(k): x for k, x in (inputs or {}).items()}
    require_writer(path)
    results = _headed(check)
    markets = [x for x in inputs.values() if isinstance(x, Market)]
    market = markets[0] if len(markets) == 1 else None
    sections = [x for heading, result in results for x in _sections(result, heading, market)]
    if calibration is not None:
        if not hasattr(calibration, "residuals"):
            require_type("calibration", calibration, Calibration, "calibrate(market, quotes)")
        inputs["calibration"] = fit_in_words(calibration.residuals, calibration.converged)
        if not calibration.converged:
            warnings = [*(warnings or ()), "The calibration did not converge."]
    for heading, result in results:
        if isinstance(result, BookValuation):
            record = result.record | {"The book's basis in full": result.record["inputs"]}
            prefix = f"{heading}: " if heading else ""
            inputs |= {prefix + name: x for name, x in record.items() if name != "inputs"}
    warned = warnings_section(warnings)
    sections = [warned, *sections] if warnings else [*sections, warned]
    sections.append(inputs_section(inputs))
    if title is None:
        title = "Market consistency" if isinstance(check, Consistency) else "Valuation report"
    if is_workbook(path):
        content = rendering.workbook(title, sections)
    else:
        content = rendering.page(title, sections, f"{path.stem}.xlsx")
    with whole_file(path) as draft:
        draft.write_bytes(content)


def is_workbook(path: Path) -> bool:
    return path.suffix.lower() == ".xlsx"


def require_writer(path: Path) -> None:
    """Refuse a report whose libraries are missing or broken. A page holds a workbook too."""
    for module in ("openpyxl", "matplotlib.figure")[: 2 - is_workbook(path)]:
        try:
            importlib.import_module(module)
        except ImportError as error:
            package = module.partition(".")[0]
            other = ", or name an .xlsx file for the tables alone" * (package == "matplotlib")
            raise InputError(
                f"{path} needs {package}, which cannot be imported ({error}): run "
                f"`pip install {package}`{other}."
            ) from None


def _headed(given: Any) -> list[tuple[str | None, Any]]:
    results: list[tuple[str | None, Any]] = [(None, given)]
    if isinstance(given, Mapping) and given:
        results = [(str(heading), result) for heading, result in given.items()]
    elif isinstance(given, list | tuple) and given:
        results = [(None, result) for result in given]
    for _, result in results:
        example = "price(policy, market), or a list of such results"
        require_type("check", result, _Result, example)
        tables = [x for x in jax.tree.leaves(result, _is_table) if _is_table(x)]
        if any(x.columns.ndim != 2 for x in tables):
            raise InputError("check has a batch of tables, as from vmap: give one at a time.")
    return results


def _is_table(node: Any) -> bool:
    return isinstance(node, Table)


def _sections(result: _Result, heading: str | None, market: Market | None) -> list[Section]:
    match result:
        case Table():
            return [changes.table(result, heading)]
        case Consistency():
            sections = scenarios.consistency(result)
        case BookValuation():
            sections = values.book(result)
        case Valuation():
            sections = values.valuation(result)
        case FairFee():
            sections = values.fair_fee(result)
        case Greeks():
            sections = values.greeks(result, market)
        case CashFlows():
            sections = values.cash_flows(result)
    return [x.under(heading) for x in sections]
