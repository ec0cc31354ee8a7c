"""Draw the README's picture: `python docs/draw_picture.py`."""

import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import vajax as vx

HERE = Path(__file__).parent
#: Four good years, a crash, and then 4% a year.
RETURNS = [0.14, 0.09, 0.17, 0.11, -0.12, -0.3, 0.1] + [0.04] * 23


def draw() -> None:
    market = vx.Market(100.0, vx.YieldCurve.flat(0.03), vx.BlackScholes(0.18))
    rider = vx.GLWB(0.05, base=vx.Ratchet())
    policy = vx.VariableAnnuity(100_000.0, 30, 0.01, rider, vx.Life(65), periods_per_year=1)
    with warnings.catch_warnings(action="ignore"):  # the picture stops at 95, which some outlive
        path = vx.ledger(policy, market, RETURNS)
    ages = np.arange(65, 96)
    account, base = (np.append(100, path[name] / 1e3) for name in ("closing", "glwb_base"))
    own = -np.asarray(path["withdrawals"]) / 1e3

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    left.plot(ages, account, "C2", label="account")
    left.step(ages, base, "k", where="post", label="benefit base")
    left.bar(ages[1:], own, color="0.7", label="income from the account")
    left.bar(ages[1:], 0.05 * base[:-1] - own, bottom=own, color="C0", label="from the insurer")
    left.set(title="A lifetime withdrawal benefit on one path", xlabel="age", ylabel="thousands")
    left.legend(loc="center right")

    for_life = vx.VariableAnnuity(100_000.0, None, 0.01, rider, vx.Life(65), periods_per_year=1)
    vx.plot.cash_flows(vx.cash_flows(for_life, market), present=True, ax=right)
    right.set(title="Its expected claims and fees, over all paths", xlim=(0, 45))
    figure.savefig(HERE / "lifetime-benefit.png", dpi=110)


if __name__ == "__main__":
    with plt.rc_context(fname=HERE.parent / "notebooks" / "matplotlibrc"):
        draw()
