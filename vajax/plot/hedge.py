"""The outcome of a hedging backtest."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from vajax.checks.arguments import require_choice, require_type
from vajax.hedging.results import Backtest
from vajax.plot.style import COLOURS, axes, in_thousands, tidy

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def hedge_result(
    study: Backtest, strategies: Sequence[str] | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """Each strategy's final profit as its median, 50%, 90% and 99% ranges.

    On a single path it is the running profit instead.
    """
    require_type("study", study, Backtest, "backtest(policy, market)")
    names = [strategies] if isinstance(strategies, str) else list(strategies or study.strategies)
    for name in names:
        require_choice("strategies", name, study.strategies)
    ax, money = axes(ax), "profit (today's money)"
    if study.index.shape[1] == 1:
        dates = study.times if study.dates is None else study.dates
        for i, name in enumerate(names):
            colour = COLOURS[i % len(COLOURS)]
            ax.plot(dates, study.running_pnl(name)[:, 0], color=colour, lw=1.2, label=name)
        in_thousands(ax.yaxis)
        across = "years from today" if study.dates is None else "date"
        return tidy(ax, "Running profit", across, "profit (money of the first date)")
    for row, name in enumerate(names):
        for share, width in ((0.99, 1.5), (0.9, 5), (0.5, 12)):
            ends = np.quantile(study.pnl[name], [(1 - share) / 2, (1 + share) / 2])
            style: Any = {
                "lw": width,
                "solid_capstyle": "butt",
                "label": None if row else f"{share:.0%}",
            }
            ax.plot(ends, [row, row], color=COLOURS[0], **style)
        ax.plot(np.median(study.pnl[name]), row, "|", color="black", ms=16)
    ax.set_yticks(range(len(names)), names, parse_math=False)
    ax.set_ylim(len(names) - 0.5, -0.5)
    in_thousands(ax.xaxis)
    return tidy(ax, f"Final profit on {study.index.shape[1]:,} paths", money, "strategy")
