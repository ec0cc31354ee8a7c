"""The `lifelib_book` product in gaspatchio, as a script for a Python that has it.

Prints its best seconds a policy-scenario-month; then the ninth policy's value and error.
It is given its scenarios ready made, and projects nothing but the account.
"""

import math
import os
import time

import numpy as np
import polars as pl
from gaspatchio import ActuarialFrame

SCENARIOS, MONTHS, RATE, VOLATILITY, GUARANTEE, COUNT = 1000, 120, 0.02, 0.03, 500_000, 100
clock = time.process_time if os.environ.get("BENCH_CLOCK") == "cpu" else time.perf_counter

normals = np.random.default_rng(0).standard_normal((SCENARIOS, MONTHS))
growth = np.exp((RATE - VOLATILITY**2 / 2) / 12 + VOLATILITY / math.sqrt(12) * normals)
scenarios = pl.DataFrame({"growth": pl.Series(growth).cast(pl.List(pl.Float64))})


def claims(rows: pl.DataFrame) -> np.ndarray:
    frame = ActuarialFrame(rows, mode="optimize")
    frame.account = frame.growth.projection.accumulate(
        initial="premium", multiply="growth", add=0.0
    )
    frame.shortfall = (GUARANTEE - frame.account.list.last()).clip(lower_bound=0.0)
    frame.claim = COUNT * math.exp(-RATE * MONTHS / 12) * frame.shortfall
    return frame.select("claim").collect()["claim"].to_numpy().reshape(-1, SCENARIOS)


# It gets the number of model points at which it is quickest for each.
costs = []
for times in (1, 4, 16):
    points = pl.DataFrame({"premium": np.tile(np.linspace(500_000, 300_000, 9), times)})
    rows = points.join(scenarios, how="cross", maintain_order="left_right")
    for _ in range(5):
        start, ninth = clock(), claims(rows)[8]
        costs.append((clock() - start) / (len(rows) * MONTHS))
print(min(costs), ninth.mean(), ninth.std() / math.sqrt(SCENARIOS))
