"""The sections on tables: stresses, the explanation of a change, and any other."""

import numpy as np

from vajax.plot.pages.bars import beside_estimates, waterfall
from vajax.plot.pages.parts import Part, Section, Sheet, Text, columns_of
from vajax.plot.pages.values import ERRORS
from vajax.results.figures import decimals, with_error
from vajax.results.table import Table

_ERRORS = f"{ERRORS} A separate valuation may differ from the values here by sampling noise."
_CAUSES = {
    "time": "Time is the effect of ageing, and of the cash flows that were expected on the way.",
    "exits": "Exits are the deaths and lapses beyond or short of those expected.",
    "policy data": "Policy data are accounts and terms that are not what they should have become.",
}


def table(result: Table, title: str | None) -> Section:
    """What a table is shows in its columns and rows."""
    rows = result.rows or ()
    if {"value", "change", "stderr"} <= set(result.names) and len(rows) > 1:
        if rows[0] == "base":
            return _stresses(result, title or "Stresses")
        if rows[-1] == "total":
            return _explanation(result, title or "Change in value, by cause")
    return Section(title or "Table", [Sheet.of(title or "Table", columns_of(result), "column")])


def _stresses(result: Table, title: str) -> Section:
    columns = columns_of(result, "stress")
    names, changes, errors = (columns[x][1:] for x in ("stress", "change", "stderr"))
    estimates = columns["first_order"][1:] if "first_order" in columns else None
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
    words += _ERRORS * bool(errors.any())
    chart = beside_estimates(
        "Change under each stress", names, changes, errors, estimates, "change in value"
    )
    return Section(
        title, [Text(words), chart, Sheet.of(title, columns)], Text(headline, "headline")
    )


def _explanation(result: Table, title: str) -> Section:
    columns = columns_of(result, "cause")
    columns["value_after"] = columns.pop("value")
    (*names, _), changes, errors = (columns[x] for x in ("cause", "change", "stderr"))
    closing, places = columns["value_after"][-1], decimals(abs(changes).max(), errors.max())
    headline = (
        f"The value went from {closing - changes[-1]:z,.{places}f} to {closing:z,.{places}f}, a "
        f"change of {with_error(changes[-1], errors[-1])}."
    )
    if changes[largest := np.argmax(np.abs(changes[:-1]))]:
        size = with_error(changes[largest], errors[largest])
        headline += f" The largest part is “{names[largest]}”, at {size}."
    words = [
        "The causes add up to the total change. For an insurer's liability, a rise is a loss.",
        *(_CAUSES[name] for name in names if name in _CAUSES),
        _ERRORS * bool(errors.any()),
    ]
    if "unexplained" in names and errors[names.index("unexplained")]:
        words.append("An unexplained gap that is within such noise is shared among the causes.")
    moved = [i for i, name in enumerate(names) if changes[i] or name == "unexplained"] or [0]
    steps = [names[i] for i in moved], changes[moved]
    parts: list[Part] = [
        Text(" ".join(words)),
        waterfall("What moved the value", *steps, "total", "change in value"),
        Sheet.of(title, columns),
    ]
    return Section(title, parts, Text(headline, "headline"))
