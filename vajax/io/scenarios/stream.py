"""Reading our own scenario files a block at a time, however large they are."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from vajax.checks.arguments import require_count
from vajax.checks.errors import InputError
from vajax.io.scenarios.writer import FORMAT_VERSIONS, RECORD_KEY, record_path
from vajax.io.tables.text import damage, naming, read_text
from vajax.scenarios.sets import Block, Scenarios, is_known_column, is_other_index

_MOST_BLOCK_ROWS, _MOST_DATES = 2**19, 100_001
_POSITIVE = ("index", "deflator", "price_index")
_KIND = "a scenario file"
_CHANGED = "has changed since it was written. Write it again, or save it without vajax's record."


def read_record(path: Path) -> dict[str, Any] | None:
    """What `write_scenarios` recorded of a file, or None if it did not write it."""
    from pyarrow import parquet

    if not path.is_file():
        return None
    with damage(_KIND):
        if _is_parquet(path):
            text = (parquet.read_schema(path).metadata or {}).get(RECORD_KEY)
        else:
            text = read_text(record_path(path)) if record_path(path).is_file() else None
        record = None if text is None else json.loads(text)
    if not isinstance(record, dict) or "format_version" not in record:
        return None
    if (version := record.pop("format_version")) not in FORMAT_VERSIONS:
        known = " or ".join(map(str, FORMAT_VERSIONS))
        raise InputError(f"has format version {version!r}, not {known}: upgrade vajax.")
    require_count("its record's scenarios", record.get("scenarios"), 1, 10**9)
    require_count("its record's dates", record.get("dates"), 2, _MOST_DATES)
    return record


def can_stream(path: Path) -> bool:
    """Whether the file begins as `write_scenarios` left it."""
    with damage(_KIND), path.open("rb") as file:
        return file.read(18).startswith((b"PAR1", b'"scenario","time",'))


def streamed(path: Path, count: int, dates: int, info: dict[str, Any]) -> Scenarios:
    """The file as it was written. Each block is checked when it is read."""
    first = next(_tables(path, None, dates), {})
    names = tuple(name for name in first if name not in ("scenario", "time"))
    if not {"scenario", "time", "index", "deflator"} <= set(first):
        raise InputError(_CHANGED)
    times = first["time"]
    if len(times) < dates or times[0] != 0 or not np.all(np.diff(times) > 0):
        raise InputError(_CHANGED)
    if not all(map(is_known_column, names)):
        raise InputError(_CHANGED)

    def source(wanted: tuple[str, ...]) -> Iterator[Block]:
        size, seen = 2 * max(1, min(512, _MOST_BLOCK_ROWS // dates // 2)), 0
        with naming(path):
            for table in _tables(path, ["scenario", "time", *wanted], size * dates):
                if len(table["time"]) % dates:
                    raise InputError(_CHANGED)
                block = {name: column.reshape(-1, dates).T for name, column in table.items()}
                numbers = seen + 1 + np.arange(block["time"].shape[1])
                if np.any(block["time"] != times[:, None]) or np.any(block["scenario"] != numbers):
                    raise InputError(_CHANGED)
                seen = numbers[-1]
                yield {name: _checked(name, block[name], numbers) for name in wanted}
            if seen != count:
                raise InputError(f"has {seen:,} of its {count:,} scenarios, so it {_CHANGED}")

    return Scenarios(times, count, names, info, source)


def _checked(name: str, values: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    is_level = name in _POSITIVE or is_other_index(name)
    valid = np.isfinite(values) & ((values > 0) | (not is_level))
    if not valid.all():
        date, scenario = np.argwhere(~valid)[0]
        value = values[date, scenario]
        raise InputError(f"has {name} = {value:g} in scenario {numbers[scenario]}. It {_CHANGED}")
    return values


def _tables(path: Path, names: list[str] | None, rows: int) -> Iterator[Block]:
    """Columns of floats, with `rows` rows in each but the last."""
    import pyarrow as pa

    def as_floats(table: Any) -> Block:
        return {name: table[name].cast("float64").to_numpy() for name in table.column_names}

    with damage(_KIND):
        waiting: Any = None
        for batch in _batches(path, names):
            arrived = pa.Table.from_batches([batch])
            waiting = arrived if waiting is None else pa.concat_tables([waiting, arrived])
            while len(waiting) >= rows:
                yield as_floats(waiting[:rows])
                waiting = waiting[rows:]
        if waiting is not None and len(waiting):
            yield as_floats(waiting)


def _batches(path: Path, names: list[str] | None) -> Iterator[Any]:
    from pyarrow import csv, parquet

    if _is_parquet(path):
        with parquet.ParquetFile(path, pre_buffer=False) as file:
            yield from file.iter_batches(columns=names)
        return
    # Guessed from the first rows, a column of whole numbers would refuse a later fraction.
    with csv.open_csv(path) as reader:
        kinds = dict.fromkeys(reader.schema.names, "float64")
    options = csv.ConvertOptions(column_types=kinds, include_columns=names)
    with csv.open_csv(path, convert_options=options) as reader:
        yield from reader


def _is_parquet(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == b"PAR1"
