"""Stresses of a policy and of a book: what ten more compile, and what they cost."""

import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

import vajax as vx
from benchmarks.harness import Figure, Limit, timed

EXAMPLES = Path(__file__).parents[1] / "examples"
TEN = {
    "crash": vx.Stress(equity=-0.4, rates=-0.01, volatility=0.1, lapses=0.5, mortality=0.8),
    "small caps": vx.Stress(equity={"us_small": -0.49}),
    "twist": vx.Stress(terms=[1, 7.5, 30], rates=[-0.01, 0, 0.01]),
    "volatility": vx.Stress(volatility=0.05),
    "lapses": vx.Stress(lapses=1.5),
    "longevity": vx.Stress(mortality=0.8),
    "rally": vx.Stress(equity={"us_large": 0.2}),
    "parallel": vx.Stress(rates=0.01),
    **{name: vx.Stress.solvency_ii()[name] for name in ("rates up", "rates down")},
}


def ten_stresses() -> Iterator[Limit | Figure]:
    """Under Heston-Hull-White, on five indices, with first-order estimates."""
    compiled: list[str] = []

    def listen(event: str, *_: Any, **__: Any) -> None:
        compiled.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    job = vx.read_job(EXAMPLES / "portfolio.toml")
    book = vx.read_policies(EXAMPLES / "data" / "policies.csv")
    book = book.take(book.living_benefit == "")
    terms = vx.Assumptions(
        behaviour=vx.Lapses(0.05), funds=job.settings["portfolio"]["assumptions"].funds
    )
    policy = terms.policy(book, 0, job.market)
    for name, held, paths, given in (("policy", policy, 20_000, None), ("book", book, 1000, terms)):
        engine = vx.MonteCarlo(paths)
        run = functools.partial(vx.stress, held, job.market, engine=engine, assumptions=given)
        first = timed(functools.partial(run, {"one": vx.Stress(rates=-0.001)}))[0]
        compiled.clear()
        ten = timed(functools.partial(run, TEN))[0]
        detail = f"after a first stress, which took {first:.0f} s"
        yield Limit(f"Compilations for ten stresses of a {name}", len(compiled), 0, detail)
        yield Figure(f"Ten stresses of a {name}, s", ten, f"{paths:,} paths")
