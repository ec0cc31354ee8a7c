"""What a newcomer waits for: help, and the tour with nothing compiled."""

import os
import resource
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial

from benchmarks.harness import Limit, timed


def _python(*arguments: str, status: int = 0, **settings: str) -> None:
    command = [sys.executable, *arguments]
    run = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True)
    assert run.returncode == status, run.stderr


def help() -> Iterator[Limit]:
    """The best of alternating rounds, each in a new process."""
    statuses = {"--help": 0, "portfolio --help": 0, "value job.toml --jsn": 2}
    jobs = {x: partial(_python, "-m", "vajax", *x.split(), status=s) for x, s in statuses.items()}
    jobs["jax"] = partial(_python, "-c", "import jax")
    rounds = [{name: timed(job)[0] for name, job in jobs.items()} for _ in range(7)]
    best = {name: min(times[name] for times in rounds) for name in jobs}
    for name in statuses:
        detail = f"{best[name]:.2f} s against {best['jax']:.2f} s"
        yield Limit(
            f"vajax {name}, as a share of import jax", best[name] / best["jax"], 0.5, detail
        )


def tour() -> Iterator[Limit]:
    with tempfile.TemporaryDirectory() as folder:
        command = "-m", "vajax", "demo", "tour", "--report", f"{folder}/tour.html"
        run = partial(_python, *command, JAX_COMPILATION_CACHE_DIR=folder, VAJAX_CACHE="on")
        first = timed(run)[0]
        used = resource.getrusage(resource.RUSAGE_CHILDREN)
        detail = f"{used.ru_utime + used.ru_stime:.0f} CPU s; run again, {timed(run)[0]:.1f} s"
    yield Limit("The tour from an empty cache, in seconds", first, 60, detail)
