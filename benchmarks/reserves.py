"""The cost of a book's unhedged reserve."""

from collections.abc import Iterator

import vajax as vx
from benchmarks.harness import Figure, Limit, peak_megabytes, timed
from benchmarks.products import EXAMPLE, extract, products

ROWS, SCENARIOS, YEARS = 1000, 1000, 30


def reserve() -> Iterator[Limit | Figure]:
    job, rows = vx.read_job(EXAMPLE), extract()[:ROWS].assign(product="lifetime")
    book = vx.read_policies(rows, products=products(job.contract))
    equity = vx.AcademyEquity()
    scenarios = vx.generate_scenarios(job.market, paths=SCENARIOS, years=YEARS, equity=equity)
    (first, _), (seconds, result) = (
        timed(lambda: vx.reserve(book, scenarios, years=YEARS).cte(0.7)) for _ in range(2)
    )
    detail = f"{result.value:,.0f} ± {result.stderr:,.0f}; compile {first - seconds:.0f} s"
    yield Figure("1,000 lifetime policies on 1,000 scenarios, s", seconds, detail)
    yield Limit("Peak memory, MB", peak_megabytes(), 4_000, "the whole process")
