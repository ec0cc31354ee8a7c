"""Named amounts as bars that lie on their side, so that long names fit a narrow page."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from vajax.plot.pages.parts import Chart, brief
from vajax.plot.style import BAND, BLUE, GREY, ORANGE, tidy

_MOST = 20
_UNITS = {"bn": 1e9, "m": 1e6, "k": 1e3, "": 0}


def waterfall(title: str, names: Sequence[str], amounts: Any, total: str, across: str) -> Chart:
    """Each bar starts where the last one ended, and a final one, named `total`, is their sum."""
    amounts = np.asarray(amounts)
    kept = _largest(amounts)
    labels, steps = [names[i] for i in kept], amounts[kept]
    if others := len(amounts) - len(kept):
        labels, steps = (
            [*labels, f"{others:,} others"],
            np.r_[steps, np.delete(amounts, kept).sum()],
        )
    ends, rows = np.cumsum(steps), np.arange(len(steps))

    def draw(ax: Any) -> None:
        _draw_bars(ax, steps, ends - steps)
        ax.barh(len(steps), ends[-1], 0.7, color=GREY)
        ax.vlines(ends, rows - 0.35, rows + 1.35, color=GREY, lw=0.6)
        _label(ax, [*labels, total], np.r_[steps, ends[-1]], across)

    return Chart(title, draw, _height(len(steps) + 1))


def beside_estimates(
    title: str, names: Sequence[str], changes: Any, errors: Any, estimates: Any, across: str
) -> Chart:
    """Bars from zero with 95% intervals, and a mark at any first-order estimates."""
    kept, rows = _largest(changes), np.arange(min(len(names), _MOST))

    def draw(ax: Any) -> None:
        _draw_bars(ax, changes[kept], np.zeros(len(kept)))
        ax.hlines(rows, *(changes[kept] + x * errors[kept] for x in (-BAND, BAND)), color="black")
        if estimates is not None:
            ax.plot(estimates[kept], rows, "kD", mfc="white", ms=4, label="first order")
        _label(ax, [names[i] for i in kept], changes[kept], across)

    more = f": the {_MOST} largest" * (len(kept) < len(names))
    return Chart(title + more, draw, _height(len(kept)))


def _largest(amounts: np.ndarray) -> np.ndarray:
    """Their positions, in the order given."""
    return np.sort(np.argsort(-np.abs(amounts), kind="stable")[:_MOST])


def _height(bars: int) -> float:
    return 1.3 + 0.29 * bars


def _draw_bars(ax: Any, amounts: np.ndarray, starts: np.ndarray) -> None:
    for name, colour, own in (("raises", ORANGE, amounts > 0), ("lowers", BLUE, amounts < 0)):
        if own.any():
            rows = np.flatnonzero(own)
            ax.barh(rows, amounts[own], 0.7, starts[own], color=colour, label=f"{name} the value")


def _label(ax: Any, names: Sequence[str], amounts: np.ndarray, across: str) -> None:
    """Names on the left and amounts on the right, where no bar can cover them."""
    rows, largest = range(len(names)), np.nan_to_num(np.abs(amounts), posinf=0).max()
    places = int(np.clip(3 - np.floor(np.log10(largest or 1e3)), 0, 10))
    labels = [textwrap.fill(brief(name, 34), 24) for name in names]
    ax.set_yticks(rows, labels, parse_math=False, size=9, linespacing=0.9)
    right = ax.secondary_yaxis("right")
    right.set_yticks(rows, [f"{x:z,.{places}f}" for x in amounts], size=9)
    right.spines[:].set_visible(False)
    for side in (ax, right):
        side.tick_params(axis="y", length=0)
    ax.set_ylim(len(names) - 0.4, -0.6)
    ax.axvline(0, color="black", lw=0.6)
    ax.use_sticky_edges = False
    ax.locator_params(axis="x", nbins=4)
    # Billions written out would run into each other.
    unit, size = next((name, x or 1) for name, x in _UNITS.items() if largest >= 1.5 * x)
    ax.xaxis.set_major_formatter(lambda x, _: f"{round(x / size, 12):z,.10g}{unit * bool(x)}")
    tidy(ax, "", f"{across} (money)").grid(False, axis="y")
    ax.spines["left"].set_visible(False)
