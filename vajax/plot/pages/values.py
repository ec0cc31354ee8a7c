"""The sections on a contract's or a book's value, Greeks and cash flows."""

from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from vajax.engines.results import GREEK_UNITS, FairFee, Greeks, Valuation
from vajax.models.market import Market
from vajax.plot.flows import by_year, draw_flows
from vajax.plot.pages.bars import waterfall
from vajax.plot.pages.parts import (
    Chart,
    Part,
    Section,
    Sheet,
    Text,
    by_column,
    columns_of,
    plain_name,
)
from vajax.plot.risk import draw_ladder
from vajax.portfolio.results import BookValuation, cte_note
from vajax.results.figures import with_error
from vajax.valuation.cash_flows import CashFlows

LIABILITY = (
    "The value is the insurer's net liability: the present value of claims less income. A negative "
    "value means that income is worth more than claims."
)
ERRORS = (
    "A figure after ± is one standard error of the simulation. It does not cover any error in the "
    "model or the assumptions."
)
_LARGEST_ROWS = 10
#: By the start of a book's column, the move that changes the value by that much money.
_MOVES = {
    "one_percent_delta": "money, if the index rises by 1%",
    "one_point_vega": "money, if volatility rises by one point",
    "basis_point_rho": "money, if rates rise by one basis point",
    "sensitivity_": "money, if the assumption rises by 1% of itself",
}


def valuation(result: Valuation) -> Iterator[Section]:
    parts = result.parts if len(result.parts) > 1 else {}
    figures = {plain_name(x): (result.parts[x], result.parts_stderr[x]) for x in parts}
    shown: list[Part] = [Text(LIABILITY)] if {"fees", "account"} & set(result.parts) else []
    shown.append(Text(f"The method is {result.method}. " + ERRORS * bool(np.any(result.stderr))))
    if parts and not result.value.shape:
        amounts = [amount for amount, _ in figures.values()]
        shown.append(waterfall("The value by part", [*figures], amounts, "value", "present value"))
    shown.append(_figures("Value", figures | {"value": (result.value, result.stderr)}))
    if result.bias is not None:
        bias = max(np.ravel(result.bias), key=abs)
        shown.append(Text(f"The time step or grid adds about {bias:,.2g}, which is in the value."))
    headline = f"{result.value.size:,} contracts are valued."
    if not result.value.shape:
        headline = f"The value is {with_error(float(result.value), float(result.stderr))}."
    yield Section("Value", shown, Text(headline, "headline"))


def fair_fee(result: FairFee) -> Iterator[Section]:
    figures = {"fair fee": (1e4 * result.value, 1e4 * result.stderr)}
    words = "At this fee the policy is worth zero. It is on top of any fees that riders have."
    sheet = _figures("Fair fee", figures, {"fair fee": "basis points a year"})
    yield Section("Fair fee", [Text(words), sheet])


def greeks(result: Greeks, market: Market | None) -> Iterator[Section]:
    """Only the market knows the terms of the key rates."""
    names = [name for name in GREEK_UNITS if getattr(result, name) is not None]
    figures = {x: (getattr(result, x), getattr(result.stderr, x)) for x in names}
    rho, errors = (np.asarray(x.gradient.curve.rates) for x in (result, result.stderr))
    key_rates = None
    if market is not None and market.curve.times.shape == rho.shape:
        key_rates = {"term": np.asarray(market.curve.times), "rho": rho, "stderr": errors}
    yield _greeks(figures, key_rates)


def cash_flows(flows: CashFlows) -> Iterator[Section]:
    means, errors = columns_of(flows.expected), columns_of(flows.expected_stderr)
    columns = means | {f"{name}_stderr": x for name, x in errors.items() if name != "time"}
    columns["present_net"] = np.asarray(flows.present["net"])
    columns["present_net_stderr"] = np.asarray(flows.present_stderr["net"])
    yield _cash_flows(columns, flows.part_names, "account_flow" in columns)


def book(result: BookValuation) -> Iterator[Section]:
    totals, rows = result.totals, result.policies
    figures = {x: (totals[x, "total"], totals[x, "stderr"]) for x in totals.rows or ()}
    risks = {name: figures.pop(name) for name in list(figures) if _unit(name)}
    products = columns_of(result.by("product"), "product")
    headline = (
        f"The book's value is {with_error(*map(float, figures['value']))}, for "
        f"{rows['count'].sum():,.10g} policies in {len(result.book):,} rows."
    )
    names, amounts = products["product"], products["value"]
    # The parts' errors would make the table too wide for the page.
    whole = _having(products, ["count", "stderr", *figures])
    narrow = {name: x for name, x in whole.items() if not name.endswith("_stderr")}
    parts: list[Part] = [
        Text(f"{LIABILITY} It comes from {len(result.losses.values):,} scenarios. {ERRORS}"),
        waterfall("The value by product", names, amounts, "whole book", "present value"),
        Sheet.of("Totals by product", narrow, count=",.10g")._replace(columns=whole),
        _figures("Totals", figures),
    ]
    largest = np.argsort(-np.abs(rows["value"]), kind="stable")[:_LARGEST_ROWS]
    columns = {x: rows[x][largest] for x in ("id", "product", "row", "count", "value", "stderr")}
    parts.append(Sheet.of("Rows of largest value", columns, count=",.10g"))
    parts.append(Text(cte_note(result)))
    yield Section("Value", parts, Text(headline, "headline"))
    if skipped := result.book.skipped:
        columns = by_column(skipped[0]._fields, skipped)
        words = f"Bad rows that are in none of these figures: {len(set(columns['row'])):,}."
        yield Section("Rows left out", [Sheet.of("Faults", columns)], Text(words, "failed"))
    # A book's column of fees holds all of its income.
    flows = {x.replace("fees", "income"): y for x, y in columns_of(result.cash_flows).items()}
    yield _cash_flows(flows, ("claims", "income"), "account_flow" in figures)
    if risks:
        section = _greeks(risks, result.key_rates and columns_of(result.key_rates))
        # Those in money can be compared across the row. Excel has them all.
        own = _having(products, [x for x in risks if x.startswith(tuple(_MOVES))])
        sheets = (
            Sheet.of("Moves by product", own),
            Sheet("Greeks by product", _having(products, risks)),
        )
        yield section._replace(parts=[*section.parts, *sheets])


def _unit(name: str) -> str | None:
    """None unless the figure is a sensitivity."""
    prefixed = (unit for start, unit in _MOVES.items() if name.startswith(start))
    return GREEK_UNITS.get("delta" if name.startswith("delta_") else name) or next(prefixed, None)


def _having(products: Mapping[str, Any], names: Iterable[str]) -> dict[str, Any]:
    """The products' names, and these figures with their errors."""
    kept = {"product", *names}
    return {name: x for name, x in products.items() if name.removesuffix("_stderr") in kept}


def _figures(
    title: str, figures: Mapping[str, tuple[Any, Any]], units: Mapping[str, str] | None = None
) -> Sheet:
    """A row for each named (value, standard error), or for each element if they are arrays."""
    rows = [
        (plain_name(name) + f" {list(index)}" * bool(index), value, errors[index], name)
        for name, pair in figures.items()
        for values, errors in [np.broadcast_arrays(*pair)]
        for index, value in np.ndenumerate(values)
    ]
    labels, values, errors, names = zip(*rows, strict=True)
    columns = {"name": labels, "figure": values, "stderr": errors}
    if units is None:
        return Sheet.of(title, columns)
    return Sheet.of(title, columns | {"unit": [units[x] for x in names]}, "none")


def _greeks(figures: Mapping[str, tuple[Any, Any]], key_rates: Any) -> Section:
    words = (
        "How the value moves with the market. Delta is the number of units of the index that would "
        "move as the value does. Divide vega and rho by 100 for a move of one percentage point."
    )
    units = {name: _unit(name) or "" for name in figures}
    parts: list[Part] = [Text(words), _figures("Greeks", figures, units)]
    if key_rates and len(key_rates["term"]) > 1:
        title, ladder = "Rate risk by term", (key_rates[x] for x in ("term", "rho", "stderr"))
        parts.append(Chart(title, partial(draw_ladder, title, *ladder)))
        parts.append(Sheet.of("Rho by term, per 1.00", key_rates, term=".4g"))
    return Section("Greeks", parts)


def _cash_flows(periods: dict[str, Any], part_names: tuple[str, ...], has_account: bool) -> Section:
    names = (*part_names, "net", "net_stderr", "present_net", "present_net_stderr")
    years, sums = by_year(periods["time"], {name: periods[name] for name in names})
    words = (
        "Claims are positive and income is negative. These are means over risk-neutral scenarios, "
        "and are not a forecast. Present net is the net flow discounted, and adds up to the value "
        "within the simulation's error. A row's ± adds those of its periods, so it is an upper "
        "limit. The tables for Excel have every year and every period."
    ) + " An indexed annuity's account today counts as income in year 1." * has_account
    # Ten single years, then five at a time.
    ends, spans = by_year(
        np.where(years <= 10, years, (-(-years // 5) * 5).clip(max=years[-1])), sums
    )
    labels = [f"{a + 1} to {b}" if a + 1 < b else str(b) for a, b in pairwise([0, *ends])]
    bars = {plain_name(name): sums[name] for name in (*part_names, "net")}
    draw = partial(draw_flows, years, bars, sums["net_stderr"], False)
    parts: list[Part] = [
        Text(words),
        Chart("Expected claims and income in each year", draw, 3.6),
        Sheet.of("Cash flows", {"years": labels} | spans),
        Sheet("Cash flows by year", {"year": years} | sums),
        Sheet("Cash flows by period", periods),
    ]
    return Section("Cash flows", parts)
