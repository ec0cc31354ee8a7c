"""A policy's expected cash flows, year by year."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from vajax.checks.arguments import require_type
from vajax.contracts.period import date_tolerance
from vajax.plot.style import BAND, COLOURS, axes, in_thousands, tidy
from vajax.valuation.cash_flows import CashFlows

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def cash_flows(flows: CashFlows, *, present: bool = False, ax: "Axes | None" = None) -> "Axes":
    """The insurer's claims above the axis and income below it, summed over each year from today.

    With `present=True` they are present values, and the net flows add up to the policy's value.
    A year's error bar adds its periods' errors, so it holds at least 95%.
    """
    require_type("flows", flows, CashFlows, "cash_flows(policy, market)")
    require_type("present", present, bool, "True")
    means, errors = flows.expected, flows.expected_stderr
    if present:
        means, errors = flows.present, flows.present_stderr
    years, amounts = by_year(means["time"], {x: means[x] for x in (*flows.part_names, "net")})
    spread = by_year(means["time"], {"net": errors["net"]})[1]["net"]
    return draw_flows(years, amounts, spread, present, axes(ax))


def by_year(times: Any, columns: Mapping[str, Any]) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The years from today, and each column's sums in them. Today's flows are in the first."""
    ends = np.ceil(np.asarray(times) - date_tolerance()).clip(min=1).astype(int)
    years, slots = np.unique(ends, return_inverse=True)
    return years, {name: np.bincount(slots, np.asarray(x)) for name, x in columns.items()}


def draw_flows(
    years: np.ndarray, flows: Mapping[str, np.ndarray], errors: Any, present: bool, ax: "Axes"
) -> "Axes":
    """Stacked bars, with the flow "net" and its standard `errors` as dots."""
    above, below = np.zeros(len(years)), np.zeros(len(years))
    for number, name in enumerate(x for x in flows if x != "net"):
        amounts, colour = flows[name], COLOURS[number % len(COLOURS)]
        ax.bar(years, amounts, bottom=np.where(amounts < 0, below, above), color=colour, label=name)
        above, below = above + amounts.clip(min=0), below + amounts.clip(max=0)
    ax.errorbar(years, flows["net"], BAND * errors, fmt="o", color="black", ms=3, label="net")
    ax.axhline(0, color="black", lw=0.6)
    ax.use_sticky_edges = False
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    in_thousands(ax.yaxis)
    amount = "present value" if present else "expected amount"
    return tidy(ax, "Claims less income", "year from today", f"{amount} (money)")
