"""Sections as one HTML page that needs no other file, and as a workbook."""

import base64
import html
import io
import itertools
import re
import warnings
from collections.abc import Iterator, Sequence
from importlib import resources

import numpy as np

from vajax.io.books.sheets import write_workbook
from vajax.plot.pages.parts import (
    Chart,
    Column,
    Listing,
    Part,
    Section,
    Sheet,
    Text,
    brief,
    printable,
)

# The page can run nothing and fetch nothing, whatever gets into it.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_EXCEL = "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet"
_MOST_ROWS, _CHART_WIDTH, _LONGEST_SHEET_NAME = 150, 4.8, 27
# The browser draws the text, so it has every script's letters. Salted ids are the same each time.
_DRAWING = {"svg.fonttype": "none", "svg.hashsalt": "vajax"}
_LONG_WORD = re.compile(r"\S{24}")


def page(title: str, sections: Sequence[Section], workbook_name: str) -> bytes:
    """With each section's summary at the top, and the workbook inside a link."""
    style = resources.files(__package__).joinpath("page.css").read_text("utf-8")
    links = [f'<a href="#s{i}">{_safe(x.title)}</a>' for i, x in enumerate(sections)]
    lines = [
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{_safe(title)}</title><style>{style}</style></head>",
        f"<body><h1>{_safe(title)}</h1>",
        *dict.fromkeys(_html(x.summary) for x in sections if x.summary),
        f'<nav>{" ".join(links)} <a class="excel" download="{_safe(workbook_name)}" '
        f'href="{_address(_EXCEL, workbook(title, sections))}">Tables for Excel</a></nav>',
    ]
    for i, section in enumerate(sections):
        lines.append(f'<h2 id="s{i}">{_safe(section.title)}</h2>')
        for beside, parts in itertools.groupby(section.parts, lambda x: type(x) in (Chart, Sheet)):
            shown = "\n".join(_html(part, section.title) for part in parts)
            lines.append(f'<div class="beside">{shown}</div>' if beside else shown)
    return "\n".join([*lines, "</body></html>\n"]).encode()


def workbook(title: str, sections: Sequence[Section]) -> bytes:
    """The words on the first sheet, then each table in full, then the listings."""
    words, listed = [(title, x.summary.words) for x in sections if x.summary], []
    tables: dict[str, dict] = {"Report": {}, "Listings": {}}
    for heading, part in ((x.title, part) for x in sections for part in x.parts):
        if isinstance(part, Text):
            words.append((heading, part.words))
        elif isinstance(part, Listing):
            listed += [(part.title, line) for line in part.text.splitlines()]
        elif isinstance(part, Sheet):
            name = next(
                x for x in _sheet_names(part.title) if x.lower() not in map(str.lower, tables)
            )
            tables[name] = part.columns
            words.append((heading, f"{part.title}: see the sheet {name}."))
    del tables["Listings"]
    for name, rows in (("Report", words), ("Listings", listed)):
        tables[name] = {"subject": [x for x, _ in rows], "text": [x for _, x in rows]}
    sheets = {
        name: {printable(k): np.array([*map(_cell, x)], object) for k, x in columns.items()}
        for name, columns in tables.items()
    }
    write_workbook(file := io.BytesIO(), sheets)
    return file.getvalue()


def _cell(value: object) -> object:
    if isinstance(value, float | np.floating) and not np.isfinite(value):
        # An empty cell would be summed as 0.
        return str(value)
    return printable(value) if isinstance(value, str) else value


def _sheet_names(title: str) -> Iterator[str]:
    name = re.sub(r"[^\w ,.%+-]", "_", title)[:_LONGEST_SHEET_NAME].strip() or "Table"
    yield name
    yield from (f"{name} {number}" for number in itertools.count(2))


def _html(part: Part, heading: str = "") -> str:
    if isinstance(part, Text):
        tone = part.tone and f' class="box {part.tone}"'
        return f"<p{tone}>{_safe(part.words)}</p>"
    title = _safe(part.title)
    if isinstance(part, Listing):
        return f"<details><summary>{title}</summary><pre>{_safe(part.text)}</pre></details>"
    if isinstance(part, Chart):
        return f'<img alt="{title}" src="{_address("image/svg+xml", _picture(part))}">'
    caption = f"<h3>{title}</h3>" * (part.title != heading)
    return f"<div>{caption}{_table(part.shown)}</div>" if part.shown else ""


def _table(columns: Sequence[Column]) -> str:
    def cell(tag: str, kind: str, text: str) -> str:
        long = " long" * bool(kind == "words" and _LONG_WORD.search(text))
        return f'<{tag} class="{kind}{long}">{_safe(text)}</{tag}>'

    count = len(columns[0].cells)
    head = "".join(cell("th", x.kind, x.name) for x in columns)
    body = "\n".join(
        f"<tr>{''.join(cell('td', x.kind, x.cells[i]) for x in columns)}</tr>"
        for i in range(min(count, _MOST_ROWS))
    )
    table = f'<div class="scroll"><table><thead><tr>{head}</tr></thead>{body}</table></div>'
    if count > _MOST_ROWS:
        table += _html(Text(f"These are the first {_MOST_ROWS} rows. Excel has all {count:,}."))
    return table


def _picture(chart: Chart) -> bytes:
    from matplotlib import style
    from matplotlib.figure import Figure

    with style.context(["default", _DRAWING]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure(figsize=(_CHART_WIDTH, chart.height), layout="constrained")
        chart.draw(ax := figure.add_subplot())
        # Over the whole figure, since long names at the side can leave the axes narrow.
        ax.set_title("", loc="left")
        figure.suptitle(brief(chart.title, 52), x=0.01, ha="left", size=11, parse_math=False)
        if (inside := ax.get_legend()) is not None:
            inside.remove()
            handles, names = ax.get_legend_handles_labels()
            names = [brief(name, 24) for name in names]
            across = max(63 // (max(map(len, names)) + 5), 1)
            below = figure.legend(
                handles, names, loc="outside lower center", ncols=across, frameon=False, fontsize=9
            )
            for text in below.get_texts():
                text.set_parse_math(False)
        figure.savefig(file := io.BytesIO(), format="svg", metadata={"Date": None})
    return file.getvalue()


def _address(kind: str, data: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(data).decode()}"


def _safe(text: str) -> str:
    return html.escape(printable(text))
