"""`write_portfolio`: a book's valuation as a folder of files that belong together."""

import json
import os
import shutil
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from vajax.checks.arguments import require_choice, require_type
from vajax.checks.errors import InputError
from vajax.io.books.sheets import Columns, write_csv, write_parquet, write_workbook
from vajax.io.scenarios.writer import RECORD_KEY
from vajax.io.tables.text import FilePath
from vajax.portfolio.book import BadRow, Book
from vajax.portfolio.product_book import ProductBook
from vajax.portfolio.results import BookValuation
from vajax.results.files import DRAFT, sole_writer, sync, whole_file
from vajax.results.table import Table

FORMAT_VERSION = 1
FORMATS = {
    "parquet": (),
    "csv": ("policies.csv", "cash_flows.csv", "totals.csv", "key_rates.csv"),
    "xlsx": ("policies.xlsx",),
}
_SUMMARY, _SKIPPED = "summary.json", "skipped.csv"
_ALWAYS = ("policies.parquet", "cash_flows.parquet")
_NAMES = (_SUMMARY, *_ALWAYS, _SKIPPED, *FORMATS["csv"], *FORMATS["xlsx"])
# Lists the files that we wrote, since a policies.csv in the folder may well be the user's book.
_OURS = ".vajax.files"
_STAGE = f"{DRAFT}portfolio-"


def write_portfolio(
    result: BookValuation, folder: FilePath, format: str = "parquet", *, by: Sequence[str] = ()
) -> dict[str, Any]:
    """Write policies.parquet, cash_flows.parquet, summary.json and any skipped.csv.

    `format` "csv" or "xlsx" adds copies. The files replace all those of an earlier result, and no
    others. summary.json comes last, so it marks a complete set. Returns what it holds.
    Totals `by` some of the book's columns go into the summary and the workbook.
    """
    require_type("result", result, BookValuation, "value_portfolio(book, market)")
    require_type("folder", folder, str | os.PathLike, '"results"')
    folder, tables = Path(folder).expanduser(), _tables(result)
    names = file_names(result.book, result.key_rates is not None, format)
    summary = _summary(result)
    for number, column in enumerate([by] if isinstance(by, str) else by, 1):
        table = result.by(column)
        own = {"label": np.array(table.rows, object)} | _columns(table)
        summary.setdefault("totals_by", {})[column] = {name: x.tolist() for name, x in own.items()}
        tables[f"totals by {number}"] = {"column": np.full(len(own["label"]), column)} | own
    summary["files"] = names
    with sole_writer(folder):
        earlier = _replaceable(folder, names)
        for left in folder.glob(f"{_STAGE}*"):
            shutil.rmtree(left, ignore_errors=True)
        with tempfile.TemporaryDirectory(prefix=_STAGE, dir=folder) as stage:
            for name in names:
                _write(Path(stage, name), tables, summary)
            _claim(folder, {*earlier, *names})
            for name in earlier:
                (folder / name).unlink(missing_ok=True)
            for name in names:
                Path(stage, name).replace(folder / name)
        _claim(folder, names)
    return summary


def file_names(book: Book | ProductBook, greeks: bool, format: str) -> list[str]:
    """In the order in which they appear."""
    require_choice("format", format, FORMATS)
    copies = [name for name in FORMATS[format] if greeks or name != "key_rates.csv"]
    return [*_ALWAYS, *copies, *[_SKIPPED] * bool(book.skipped), _SUMMARY]


def require_room(folder: Path, names: list[str], source: Path) -> None:
    """Refuse now a folder that would be refused after the run, or lose the book's `source`."""
    with sole_writer(folder):
        for name in _replaceable(folder, names):
            if (folder / name).exists() and (folder / name).samefile(source.expanduser()):
                raise InputError(f"The results would replace {source}: name another folder.")


def _replaceable(folder: Path, names: list[str]) -> list[str]:
    """The files of an earlier result, its summary first."""
    listed = (folder / _OURS).read_bytes().split() if (folder / _OURS).is_file() else []
    ours = [name for name in _NAMES if name.encode() in listed and not (folder / name).is_dir()]
    for name in names:
        if name not in ours and os.path.lexists(folder / name):
            raise InputError(
                f"{folder / name} is in the way, and is not from an earlier valuation: move it, "
                "or name another folder."
            )
    return ours


def _claim(folder: Path, names: Iterable[str]) -> None:
    with whole_file(folder / _OURS) as draft:
        draft.write_text("\n".join(sorted(names)), "utf-8")


def _write(path: Path, tables: dict[str, Columns], summary: dict[str, Any]) -> None:
    record = {k: x for k, x in summary.items() if not isinstance(x, dict) and k != "files"}
    if path.suffix == ".parquet":
        write_parquet(path, tables[path.stem], {RECORD_KEY: json.dumps(record)})
    elif path.suffix == ".csv":
        write_csv(path, tables[path.stem])
    elif path.suffix == ".xlsx":
        about = {"name": np.array(list(record)), "value": np.array([*map(str, record.values())])}
        write_workbook(path, tables | {"about": about})
    else:
        path.write_text(json.dumps(summary, indent=2, allow_nan=False) + "\n", "utf-8")
    sync(path)


def _tables(result: BookValuation) -> dict[str, Columns]:
    tables: dict[str, Columns] = {
        "policies": result.policies,
        "totals": {"figure": np.array(result.totals.rows)} | _columns(result.totals),
        "cash_flows": _columns(result.cash_flows),
    }
    if result.key_rates is not None:
        tables["key_rates"] = _columns(result.key_rates)
    if skipped := result.book.skipped:
        tables["skipped"] = {
            name: np.array(values, int if name == "row" else object)
            for name, values in zip(BadRow._fields, zip(*skipped, strict=True), strict=True)
        }
    return tables


def _columns(table: Table) -> dict[str, np.ndarray]:
    return dict(zip(table.names, np.asarray(table.columns), strict=True))


def _summary(result: BookValuation) -> dict[str, Any]:
    totals, errors = (
        dict(zip(result.totals.rows or (), x.tolist(), strict=True))
        for x in _columns(result.totals).values()
    )
    key_rates = None if result.key_rates is None else _columns(result.key_rates)
    return {
        "format_version": FORMAT_VERSION,
        "value": totals["value"],
        "stderr": errors["value"],
        "totals": totals,
        "totals_stderr": errors,
        **({"key_rates": {k: x.tolist() for k, x in key_rates.items()}} if key_rates else {}),
        "rows": len(result.book),
        "policies": float(result.book.count.sum()),
        "skipped": len({bad.row for bad in result.book.skipped}),
        "scenarios": len(result.losses.values),
        **result.record,
    }
