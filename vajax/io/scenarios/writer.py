"""`write_scenarios`: streaming scenarios to Parquet or CSV."""

import contextlib
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from vajax.checks.arguments import require_type
from vajax.checks.errors import InputError
from vajax.io.books.sheets import as_csv_text
from vajax.io.tables.text import FilePath
from vajax.results.files import whole_file
from vajax.scenarios.sets import Scenarios

#: The second adds further indices. A file with one index keeps the first, for older readers.
FORMAT_VERSIONS = (1, 2)
#: The key of the record in a Parquet file's metadata.
RECORD_KEY = b"vajax"


def record_path(path: Path) -> Path:
    """Where a CSV file's record is kept."""
    return path.with_name(f"{path.name}.json")


def write_scenarios(
    scenarios: Scenarios, path: FilePath, progress: Callable[[int], Any] | None = None
) -> None:
    """Write a row for each scenario and time, in memory that does not grow with their number.

    The name ends in .parquet or .csv. The seed, model and version go in the Parquet metadata, or
    beside a CSV file in NAME.csv.json. `progress` is called with each number of scenarios written.
    """
    import pyarrow as pa
    from pyarrow import csv, parquet

    require_type("scenarios", scenarios, Scenarios, "generate_scenarios(market)")
    path = Path(path).expanduser()
    if (suffix := path.suffix.lower()) not in (".parquet", ".csv"):
        raise InputError(f"{path} is not valid: give a name that ends in .parquet or .csv.")
    sizes = {"scenarios": scenarios.count, "dates": len(scenarios.times)}
    version = FORMAT_VERSIONS[len(scenarios.indices) > 1]
    record = json.dumps({"format_version": version, **scenarios.info, **sizes}, indent=1)
    names = map(as_csv_text, scenarios.names) if suffix == ".csv" else scenarios.names
    figures = [(name, pa.float64()) for name in ("time", *names)]
    schema = pa.schema([("scenario", pa.int64()), *figures], {RECORD_KEY: record})
    with contextlib.ExitStack() as stack:
        if suffix == ".csv":
            # Replaced last, so that an old file which cannot be replaced keeps its own record.
            stack.enter_context(whole_file(record_path(path))).write_text(record, "utf-8")
        draft = stack.enter_context(whole_file(path))
        # Given only a name, Arrow's CSV writer holds the file even after it is closed.
        file = stack.enter_context(pa.OSFile(str(draft), "wb"))
        writer = stack.enter_context(
            csv.CSVWriter(file, schema)
            if suffix == ".csv"
            else parquet.ParquetWriter(file, schema, use_dictionary=["scenario", "time"])
        )
        written = 0
        for block in scenarios.blocks():
            dates, count = block["index"].shape
            numbers = np.repeat(written + 1 + np.arange(count), dates)
            columns = [np.tile(scenarios.times, count), *(x.T.ravel() for x in block.values())]
            writer.write_table(pa.table([numbers, *columns], schema=schema))
            written += count
            if progress is not None:
                progress(count)
