"""What the pictures share."""

from typing import TYPE_CHECKING, Any

import numpy as np

from vajax.checks.arguments import require_type
from vajax.scenarios.sets import is_other_index

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BLUE, ORANGE, RED, GREY = "#0072b2", "#e69f00", "#c62828", "#555555"
#: Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = (BLUE, ORANGE, "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#f0e442", GREY)
#: Standard errors on each side of a 95% interval.
BAND = 1.96
_LOGARITHMIC = ("index", "deflator", "price_index")
_PERCENT = ("rate", "zero_", "inflation", "survival")
_UNITS = {
    "index": "index points",
    "variance": "a year",
    "deflator": "value today of 1",
    "price_index": "1 today",
    "survival": "% of the cohort",
}


def axes(ax: "Axes | None") -> "Axes":
    """The given axes, or those of a new figure."""
    from matplotlib.axes import Axes

    require_type("ax", ax, Axes | None, "one of the axes from pyplot.subplots()")
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(6.4, 3.8), layout="constrained")[1]


def tidy(ax: "Axes", title: str, x: str, y: str = "") -> "Axes":
    """Label the axes. Text is never read as a formula."""
    ax.set_title(title, loc="left", fontsize=11, parse_math=False)
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(alpha=0.25)
    ax.set_axisbelow(True)
    if ax.get_legend_handles_labels()[0]:
        for text in ax.legend(frameon=False, fontsize=8).get_texts():
            text.set_parse_math(False)
    return ax


def in_percent(ax: "Axes") -> None:
    ax.yaxis.set_major_formatter(lambda value, _: f"{round(100 * value, 6):zg}%")


def in_thousands(axis: Any) -> None:
    """Commas between thousands, and no offset or power of ten to overlook."""
    axis.set_major_formatter(lambda value, _: f"{round(value, 12):z,.10g}")


def draw_fan(ax: "Axes", name: str, times: np.ndarray, quantiles: Any, levels: Any) -> "Axes":
    """Nested bands about the median, from quantiles [levels, times] that are symmetric about it."""
    middle = len(levels) // 2
    for i in range(middle):
        share, shade = levels[-1 - i] - levels[i], 0.12 + 0.13 * i
        band = quantiles[i], quantiles[-1 - i]
        ax.fill_between(times, *band, color=BLUE, alpha=shade, lw=0, label=f"{share:.0%}")
    ax.plot(times, quantiles[middle], color="black", lw=1.2, label="median")
    kind = "index" if is_other_index(name) else name
    if kind in _LOGARITHMIC and quantiles.max() > 10 * quantiles.min():
        ax.set_yscale("log")
        decades = np.log10(quantiles.max() / max(quantiles.min(), 1e-300))
        ax.locator_params(axis="y", subs=(1, 2, 5) if decades < 4 else (1,))
        ax.tick_params(axis="y", which="minor", labelleft=False)
        in_thousands(ax.yaxis)
    elif any(word in kind for word in _PERCENT):
        in_percent(ax)
    return tidy(ax, name, "years from today", f"{name} ({_UNITS.get(kind, '% a year')})")
