"""What a report is made of. All text is plain: only `rendering` knows HTML and Excel."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from vajax.results.figures import decimals
from vajax.results.table import Table

# Control characters, lone surrogates, and the marks that would reverse the figures after them.
_UNPRINTABLE = re.compile(
    r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]"
)


class Text(NamedTuple):
    """A paragraph. A `tone` of "headline", "passed", "failed" or "warning" puts it in a box."""

    words: str
    tone: str = ""


class Listing(NamedTuple):
    """Text whose lines are kept, folded away under its title."""

    title: str
    text: str


class Chart(NamedTuple):
    """`draw` is given axes. The height is in inches."""

    title: str
    draw: Callable[[Any], Any]
    height: float = 3.3


class Column(NamedTuple):
    """A column as the page shows it. Its `kind` is "words", "figure" or "error"."""

    kind: str
    name: str
    cells: list[str]


class Sheet(NamedTuple):
    """A table. Excel gets its `columns` in full, and the page gets those `shown`, if any."""

    title: str
    columns: dict[str, Any]
    shown: Sequence[Column] = ()

    @classmethod
    def of(
        cls, title: str, columns: Mapping[str, Any], alike: str = "table", /, **styles: str
    ) -> "Sheet":
        """Numbers are shown in their column's style, or else rounded to suit their errors.

        `NAME_stderr` holds the errors of `NAME`, and `stderr` those of the column before it.
        Figures in one unit are rounded `alike`: in the whole "table", each "column", or "none".
        """
        arrays = {name: _array(x) for name, x in columns.items()}
        names, shown = list(arrays), []
        errors = {x: f"{x}_stderr" for x in names if f"{x}_stderr" in arrays}
        if "stderr" in names[1:]:
            errors.setdefault(names[names.index("stderr") - 1], "stderr")
        names = [x for x in names if x not in errors.values()]
        figures = [x for x in names if arrays[x].dtype.kind == "f" and x not in styles]
        pairs = [(arrays[x], arrays[errors[x]] if x in errors else 0 * arrays[x]) for x in figures]
        places = dict(zip(figures, _places(np.array(pairs), alike) if pairs else (), strict=True))
        for name in names:
            values = arrays[name]
            if name in places:
                cells = [*map("{:z,.{}f}".format, values, places[name])]
            else:
                cells = [format(x, styles.get(name, "")) for x in values]
            kind = "figure" if values.dtype.kind in "fiu" else "words"
            shown.append(Column(kind, plain_name(name), cells))
            if name in errors:
                digits = places.get(name, [1] * len(values))
                spreads = map("± {:,.{}f}".format, arrays[errors[name]], digits)
                # As elsewhere, an error too small to show is left out.
                shown.append(Column("error", "", [x if x.strip("± 0.") else "" for x in spreads]))
        return cls(title, arrays, shown)


Part = Text | Listing | Chart | Sheet


class Section(NamedTuple):
    """`summary` is its main finding, which the top of the page repeats."""

    title: str
    parts: Sequence[Part]
    summary: Text | None = None

    def under(self, heading: str | None) -> "Section":
        """Told apart from the same section of another result."""
        if not heading or heading == self.title:
            return self
        summary = self.summary and Text(f"{heading}: {self.summary.words}", self.summary.tone)
        return Section(f"{heading}: {self.title}", self.parts, summary)


def columns_of(table: Table, label: str = "name") -> dict[str, Any]:
    """With the rows' names first, under the label."""
    names = {} if table.rows is None else {label + " " * (label in table.names): table.rows}
    return names | dict(zip(table.names, np.asarray(table.columns), strict=True))


def by_column(names: Sequence[str], rows: Iterable[Sequence[Any]]) -> dict[str, Any]:
    return dict(zip(names, zip(*rows, strict=True), strict=True))


def plain_name(name: str) -> str:
    """Of a part or a column, as a reader would write it."""
    return re.sub(r"\bg(m[adiwm]|lw)b\b", lambda found: found[0].upper(), name.replace("_", " "))


def printable(text: str) -> str:
    """With an escape for each character that would not show, or that a file cannot hold."""
    return _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], text)


def brief(text: str, most: int) -> str:
    """On one line of a chart. Both ends are kept, since names often differ only at one."""
    text = " ".join(printable(text).split())
    return text if len(text) <= most else f"{text[: most - 9]}…{text[-8:]}"


def _array(values: Any) -> np.ndarray:
    if len(values) and isinstance(values[0], str):
        return np.array(values, object)
    return np.asarray(values)


def _places(pairs: np.ndarray, alike: str) -> np.ndarray:
    """Decimal places [columns, rows], from [columns, figure or error, rows]."""
    sizes = np.nan_to_num(np.abs(pairs), posinf=0)
    over = {"table": (0, 2), "column": (2,), "none": ()}[alike]
    sizes = np.broadcast_to(sizes.max(over, keepdims=True, initial=0), sizes.shape)
    return np.vectorize(decimals, otypes=[int])(sizes[:, 0], sizes[:, 1])
