"""Run each job in a process of its own, so that compile time and peak memory are its own."""

import importlib
import os
import subprocess
import sys

JOBS = {
    "fourier": "heston",
    "paths": "simulation",
    "efficiency": "simulation",
    "gradient": "simulation",
    "tolerance": "accuracy",
    "sweep": "accuracy",
    "readme": "accuracy",
    "new_process": "example",
    "fair_fee": "example",
    "terms": "transformed",
    "under_jit": "transformed",
    "compiling": "compiling",
    "first_calls": "compiling",
    "demo": "command",
    "help": "first_run",
    "tour": "first_run",
    "calibration": "heston",
    "pde": "hybrid",
    "transform": "hybrid",
    "scenarios": "scenarios",
    "reserve": "reserves",
    "reserve_nested": "reserves",
    "lifelib_book": "portfolio",
    "gaspatchio_book": "portfolio",
    "book_greeks": "portfolio",
    "book_accuracy": "portfolio",
    "large_book": "portfolio",
    "product_book": "products",
    "lifetime_book": "products",
    "ten_stresses": "stresses",
    "explain_month": "month_end",
    "hedge_regression": "hedging",
    "hedge_time": "hedging",
    "ar_arch": "mortality",
    "readers": "readers",
}


def main(names: list[str]) -> int:
    if unknown := set(names) - set(JOBS):
        sys.exit(f"Unknown jobs {sorted(unknown)}: choose from {', '.join(JOBS)}.")
    if len(names) != 1:
        runs = [subprocess.run([sys.executable, "-m", "benchmarks", job]) for job in names or JOBS]
        return max(run.returncode for run in runs)
    # Kernels from an earlier run would hide the time to compile.
    os.environ["VAJAX_CACHE"] = "off"
    # Confined to one core, OpenBLAS's threads would spend their time waiting for each other.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    rows = []
    for row in getattr(importlib.import_module(f"benchmarks.{JOBS[names[0]]}"), names[0])():
        print(row, flush=True)
        rows.append(row)
    return int(not all(getattr(row, "is_met", True) for row in rows))


sys.exit(main(sys.argv[1:]))
