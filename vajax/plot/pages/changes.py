"""The sections on tables: stresses, the explanation of a change, and any other."""

import numpy as np

from vajax.plot.pages.bars import beside_estimates, waterfall
from vajax.plot.pages.parts import Part, Section, Sheet, Text, columns_of
from vajax.plot.pages.values import ERRORS
from vajax.results.figures import with_error
from vajax.results.table import Table


def table(result: Table, title: str | None) -> Section:
    """What a table is shows in its columns and rows."""
    rows = result.rows or ()
    if {"value", "change", "stderr"} <= set(result.names) and "base" in rows and len(rows) > 1:
        return _stresses(result, title or "Stresses")
    if {"change", "stderr"} <= set(result.names) and {"unexplained", "total"} <= set(rows):
        return _explanation(result, title or "What moved the value")
    return Section(title or "Table", [Sheet.of(title or "Table", columns_of(result), "column")])


def _stresses(result: Table, title: str) -> Section:
    columns = columns_of(result, "stress")
    shocked = [i for i, name in enumerate(columns["stress"]) if name != "base"]
    names = [columns["stress"][i] for i in shocked]
    changes, errors = (columns[x][shocked] for x in ("change", "stderr"))
    estimates = columns["first_order"][shocked] if "first_order" in columns else None
    worst = np.argmax(changes)
    headline = "None of the named stresses raises the value."
    if not changes[worst] <= 0:
        rise = with_error(changes[worst], errors[worst])
        headline = f"Of the named stresses, “{names[worst]}” raises the value most, by {rise}."
    words = (
        "Each stress is a full revaluation on the same random numbers. For an insurer's liability, "
        "a rise is a loss. "
    )
    if estimates is not None:
        words += "The first-order figure is the change that today's sensitivities predict. "
    words += ERRORS * bool(errors.any())
    chart = beside_estimates(
        "Change under each stress", names, changes, errors, estimates, "change in value"
    )
    return Section(
        title, [Text(words), chart, Sheet.of(title, columns)], Text(headline, "headline")
    )


def _explanation(result: Table, title: str) -> Section:
    columns = columns_of(result, "cause")
    names, changes, errors = (columns[x] for x in ("cause", "change", "stderr"))
    total, rest = names.index("total"), names.index("unexplained")
    moved = [i for i in range(total) if changes[i] or i == rest]
    headline = f"The value changed by {with_error(changes[total], errors[total])}."
    if changes[largest := np.argmax(np.abs(changes[:total]))]:
        size = with_error(changes[largest], errors[largest])
        headline += f" The largest part is “{names[largest]}”, at {size}."
    words = (
        "The causes add up to the total change. For an insurer's liability, a rise is a loss. "
        + ERRORS * bool(errors.any())
    )
    steps = [names[i] for i in moved], changes[moved]
    parts: list[Part] = [
        Text(words),
        waterfall("The change in value by cause", *steps, "total", "change in value"),
        Sheet.of(title, columns),
    ]
    return Section(title, parts, Text(headline, "headline"))
