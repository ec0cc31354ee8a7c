"""A job's products: contracts' tables in which any value may come from a row of the book."""

import dataclasses
from typing import Any

from vajax.checks.errors import InputError
from vajax.contracts.contract import Contract
from vajax.io.books.extracts import BadCell, Row
from vajax.io.jobs.builder import Constant, read_key
from vajax.io.jobs.section import Section

_SOURCES = ("column", "years_since", "years_until", "total", "shares")
#: In `choose`, stands for every code that is not listed, but the empty one.
_ANY_OTHER = "*"


@dataclasses.dataclass(frozen=True)
class _Cell:
    """A value that a row gives."""

    source: str
    heading: Any
    #: By the cell's text, the value to take in its place.
    choices: dict[str, Any] | None

    def of(self, row: Row) -> Any:
        if self.choices is not None:
            code = row.text(self.heading)
            if code and code not in self.choices and _ANY_OTHER in self.choices:
                code = _ANY_OTHER
            if code not in self.choices:
                listed = ", ".join(map(repr, self.choices))
                raise BadCell(self.heading, f"{code!r} is not valid: choose from {listed}.")
            return _filled(self.choices[code], row)
        read = row.__getitem__ if self.source == "column" else getattr(row, self.source)
        value = read(self.heading)
        if value is None:
            raise BadCell(self.heading, "is empty, but the row's product needs it. Give a value.")
        return value


@dataclasses.dataclass(frozen=True)
class JobProduct:
    """The contract of a row, as a table under `products` describes it."""

    products: Section
    name: str
    template: Any

    def __call__(self, row: Row) -> Contract:
        return read_key(
            self.products.having({self.name: _filled(self.template, row)}), self.name, Contract
        )


def read_products(section: Section) -> dict[str, JobProduct]:
    return {
        name: JobProduct(section, name, _template(section.section(name).values, section, name))
        for name in section.values
    }


def _template(value: Any, parent: Section, key: str) -> Any:
    """With cells in place of their tables. What no row changes is built only once."""
    if isinstance(value, list):
        return [_template(item, parent, f"{key}[{i}]") for i, item in enumerate(value)]
    if not isinstance(value, dict):
        return value
    section = parent.having({key: value}).section(key)
    # Beside a `file`, `column` is an option of its reader.
    if "file" not in value and _is_cell(value):
        return _cell(section)
    table = {name: _template(item, section, name) for name, item in value.items()}
    return table if _varies(table) else Constant(table)


def _is_cell(table: dict[str, Any]) -> bool:
    """Some classes have `shares` of their own, beside other keys."""
    return any(x in table and (x != "shares" or len(table) == 1) for x in _SOURCES)


def _cell(section: Section) -> _Cell:
    source = next(source for source in _SOURCES if source in section)
    section.allow([source, *["choose"] * (source == "column")])
    choices = None
    if "choose" in section:
        given = section.section("choose")
        if not given.values:
            raise InputError(f"{given.place} is empty: give a value for each code, as M = 0.05.")
        choices = {code: _template(item, given, code) for code, item in given.values.items()}
    if source in ("total", "shares"):
        return _Cell(source, read_key(section, source, tuple[str, ...]), None)
    return _Cell(source, section.get(source, str), choices)


def _varies(value: Any) -> bool:
    if isinstance(value, dict | list) and not isinstance(value, Constant):
        return any(map(_varies, value.values() if isinstance(value, dict) else value))
    return isinstance(value, _Cell)


def _filled(value: Any, row: Row) -> Any:
    if isinstance(value, _Cell):
        return value.of(row)
    if isinstance(value, list):
        return [_filled(item, row) for item in value]
    if isinstance(value, dict) and not isinstance(value, Constant):
        return {key: _filled(item, row) for key, item in value.items()}
    return value
