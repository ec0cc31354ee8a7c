"""A book of users' own products: the cost of reading it, of its values and of its Greeks."""

import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

import vajax as vx
from benchmarks.harness import Figure, Limit, peak_megabytes, timed

EXAMPLE = Path(__file__).parents[1] / "examples" / "lifetime_as_sold.toml"
ROWS, SCENARIOS = 2000, 1000


class EarningsEnhancement(vx.Rider):
    share: float = 0.4

    def on_death(self, premiums: Any, now: Any) -> Any:
        return now.account + self.share * jnp.maximum(now.account - premiums, 0)


def extract(size: int = ROWS) -> pd.DataFrame:
    draw = np.random.default_rng(0)
    age, premium = draw.uniform(62, 75, size), draw.uniform(5e4, 2e5, size)
    table = {
        "id": np.arange(size),
        "product": draw.choice(["lifetime", "indexed", "enhanced"], size),
        "age": age,
        "second_age": np.where(draw.random(size) < 0.3, age + 2, np.nan),
        "duration": draw.integers(0, 60, size) / 12,
        "premium": premium,
        "account": premium * draw.uniform(0.7, 1.3, size),
    }
    return pd.DataFrame(table)


def products(sold: Any) -> dict[str, Any]:
    def today(row: Any) -> dict[str, Any]:
        return {"life": vx.Life(row.age), "account": row.account, "duration": row.duration}

    def lifetime(row: Any) -> Any:
        (income, death), terms, base = sold.riders, today(row), 1.2 * row.premium
        bonus = replace(income.base, base=vx.Ratchet(current=base), principal=base, years_left=5)
        cut = replace(death.base, base=replace(death.base.base, current=base))
        if row.second_age is not None:
            terms["life"] = vx.JointLife(terms["life"], vx.Life(row.second_age))
        riders = replace(income, base=bonus), replace(death, base=cut)
        return replace(sold, premium=row.premium, term=None, riders=riders, **terms)

    def indexed(row: Any) -> Any:
        rule = vx.PointToPoint(cap=0.12, buffer=0.1)
        return vx.IndexedAnnuity(row.premium, 6, rule, index_level=100.0, **today(row))

    def enhanced(row: Any) -> Any:
        return vx.VariableAnnuity(row.premium, 20, 0.003, EarningsEnhancement(), **today(row))

    return {"lifetime": lifetime, "indexed": indexed, "enhanced": enhanced}


def product_book() -> Iterator[Limit | Figure]:
    """Takes about five minutes."""
    job, engine = vx.read_job(EXAMPLE), vx.MonteCarlo(SCENARIOS, control_variates=False)
    reading, book = timed(lambda: vx.read_policies(extract(), products=products(job.contract)))
    yield Figure("Reading, ms a row", 1e3 * reading / ROWS, f"{ROWS:,} rows")

    def valued(greeks: bool) -> tuple[float, Any]:
        return timed(lambda: vx.value_portfolio(book, job.market, engine, greeks=greeks).policies)

    (first, _), (plain, _), (first_whole, _), (whole, rows) = map(
        valued, (False, False, True, True)
    )
    yield Figure("Values, s", plain, f"compile {first - plain:.0f} s")
    detail = f"{whole:.0f} s; compile {first_whole - whole:.0f} s"
    yield Limit("Values with all Greeks, in values", whole / plain, 5, detail)
    yield Limit("Peak memory, MB", peak_megabytes(), 4_000, "the whole process")
    sampled = [int(np.argmax(book.group == name)) for name in book.groups]
    gaps = [
        rows["value"][i] / vx.price(book.policy(i), job.market, engine).value - 1 for i in sampled
    ]
    yield Limit("A row against its single policy", np.abs(gaps).max(), 1e-6, "one of each shape")


def lifetime_book() -> Iterator[Limit]:
    """Takes two hours at its full size, so LIFETIME_ROWS may give another."""
    size, job = int(os.environ.get("LIFETIME_ROWS", 100_000)), vx.read_job(EXAMPLE)
    table = extract(size).assign(product="lifetime").drop(columns="second_age")
    book = vx.read_policies(table, products=products(job.contract), defaults={"second_age": None})

    def seconds(rows: Any, greeks: bool) -> float:
        return timed(lambda: vx.value_portfolio(book.take(rows), job.market, greeks=greeks).totals)[
            0
        ]

    for greeks in (False, True):
        seconds([int(table["age"].argmin())], greeks)
    tenth, whole, plain = (
        seconds(slice(None, None, 10), True),
        seconds(slice(None), True),
        seconds(slice(None), False),
    )
    detail = f"{whole:.0f} s against {plain:.0f} s for {size:,} policies"
    yield Limit("Values with all Greeks, in values", whole / plain, 5, detail)
    yield Limit(
        "With Greeks, in tenths of the book", whole / tenth, 11, f"a tenth takes {tenth:.0f} s"
    )
    yield Limit("Peak memory, MB", peak_megabytes(), 4_000, "the whole process")
