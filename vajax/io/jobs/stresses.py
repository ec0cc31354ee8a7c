"""A job's stresses, and its options for risk by quote."""

from typing import Any

from vajax.checks.arguments import as_floats, require_choice
from vajax.checks.ranges import POSITIVE_YEARS
from vajax.checks.rules import enforce, range_rule
from vajax.io.jobs.builder import construct
from vajax.io.jobs.section import Section
from vajax.io.tables.text import naming
from vajax.month_end.stress_shocks import Stress


def read_stress(job: Section) -> dict[str, Any]:
    """The `stresses` by name, with any ready set first; the `grid`'s lists; and `first_order`."""
    options, named = job.section("stress"), job.section("stresses")
    options.allow(["ready_set", "symmetric_adjustment", "grid", "first_order"])
    stresses, lists = {}, options.section("grid")
    if "symmetric_adjustment" in options:
        options.require("ready_set", '"solvency-ii", for the symmetric_adjustment to apply to')
    if "ready_set" in options:
        require_choice(options.name("ready_set"), options.get("ready_set", str), ["solvency-ii"])
        adjustment = options.get("symmetric_adjustment", float, 0.0)
        with naming(options.place):
            stresses = Stress.solvency_ii(adjustment)
    stresses |= {name: _stress(named.section(name)) for name in named.values}
    grid = {name: lists.numbers(name) for name in lists.values}
    if "grid" in options:
        with naming(lists.place):
            Stress.grid(**grid)
    first_order = options.get("first_order", bool, True)
    return {"stresses": stresses, "grid": grid, "first_order": first_order}


def _stress(section: Section) -> Stress:
    if not isinstance(section.values.get("equity"), dict):
        return construct(Stress, section)
    moves = section.section("equity")
    return construct(Stress, section, equity={x: moves.get(x, float) for x in moves.values})


def read_risk(section: Section) -> dict[str, Any]:
    section.allow(["swap_terms", "options"])
    if "swap_terms" in section:
        terms = as_floats(section.numbers("swap_terms"))
        enforce([range_rule(section.name("swap_terms"), terms, POSITIVE_YEARS)])
    return {key: section.numbers(key) for key in section.values}
