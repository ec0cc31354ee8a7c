"""What a book's valuation returns."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from vajax.checks.arguments import is_unstated
from vajax.checks.errors import InputError
from vajax.kernels.origin import code_digest
from vajax.models.indices import rho_with_bonds
from vajax.portfolio.book import Book
from vajax.portfolio.folds import FOLDS, gaps, mean_and_error
from vajax.portfolio.product_book import ProductBook
from vajax.portfolio.valuer import Figures, Valuer
from vajax.results.records import VERSION, described
from vajax.results.table import Table
from vajax.results.tails import Losses
from vajax.valuation.cash_flows import part_column

_CTE_LEVEL = 0.7


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class BookValuation:
    """Figures for each row of the `book`, times its count, and their totals.

    `policies` maps each column's name to its values, in the book's order. The totals' standard
    errors come from the total in each scenario, so they allow for all rows sharing scenarios.
    `key_rates` is rho by node of the curve, `cash_flows` is by month, and `losses` by scenario.
    `rho` holds the indices' levels still. With `Indices.durations` there is also `rho_with_bonds`,
    in which the bond indices fall as rates rise.
    """

    book: Book | ProductBook
    policies: dict[str, np.ndarray]
    totals: Table
    key_rates: Table | None
    cash_flows: Table
    losses: Losses
    #: The seed, the steps, the versions, the inputs as plain data, and their fingerprint.
    record: dict[str, Any]
    #: By figure, what each fold of the scenarios adds to each row's error [rows, folds].
    _gaps: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)

    def by(self, column: Any = "product") -> Table:
        """Each figure's total and its standard error, for each value in a column.

        The column is one of the book's or of its extract's, by name; or a label for each row.
        """
        labels = self.book.column(column) if isinstance(column, str) else np.asarray(column)
        if labels.shape != (len(self.book),):
            raise InputError(
                f"by was given labels of shape {labels.shape}: give a column's name, or one label "
                f"for each of the {len(self.book):,} rows."
            )
        names, places = np.unique(labels, return_inverse=True)

        def total(values: np.ndarray) -> np.ndarray:
            sums = np.zeros((len(names), *values.shape[1:]))
            np.add.at(sums, places, values)
            return sums

        columns = {"count": total(self.book.count)}
        for name, own in self._gaps.items():
            errors = np.linalg.norm(total(own), axis=1)
            columns |= {name: total(self.policies[name]), _error_of(name): errors}
        return Table.of(columns, [f"{x:.15g}" if isinstance(x, float) else str(x) for x in names])

    def __repr__(self) -> str:
        return (
            f"{self.book} on {len(self.losses.values):,} scenarios\n{self.totals}\n{cte_note(self)}"
        )

    def _repr_html_(self) -> str:
        return f"{self.totals._repr_html_()}\n<p>{cte_note(self)}</p>"


def cte_note(result: BookValuation) -> str:
    is_given = "scenarios" in result.record["inputs"]
    kind, other = ("", "") if is_given else ("risk-neutral ", "a real-world figure, nor ")
    return (
        f"cte70 is the mean of the worst 30% of these {kind}scenarios, with no hedge. It is not "
        f"{other}a statutory reserve."
    )


def collected(valuer: Valuer, chunks: Iterable[Figures]) -> BookValuation:
    """From every chunk's figures, in order."""
    book, folds = valuer.book, valuer.scenarios.folds.sizes
    means: dict[str, np.ndarray] = {}
    spreads: dict[str, np.ndarray] = {}
    scatter, sums = np.zeros(len(book)), None
    for chunk, figures in zip(valuer.chunks, chunks, strict=True):
        counts, (named, nodes) = book.count[chunk.rows], _named(valuer, figures)
        for name, values in named.items():
            if name not in means:
                means[name], spreads[name] = np.zeros(len(book)), np.zeros((len(book), FOLDS))
            means[name][chunk.rows] = counts * values.sum(axis=1) / folds.sum()
            spreads[name][chunk.rows] = counts[:, None] * gaps(values, folds)
        scatter[chunk.rows] = counts**2 * figures.scatter
        own = figures.by_scenario, figures.flows, np.tensordot(counts, nodes, 1)
        sums = own if sums is None else jax.tree.map(np.add, sums, own)
    if not (finite := np.all([np.isfinite(x).all(axis=1) for x in spreads.values()], 0)).all():
        raise InputError(
            f"{(~finite).sum():,} rows have figures that are not finite, the first being row "
            f"{book.row[~finite][0]}: check the market's units, or give more steps_per_year."
        )

    by_scenario, flows, by_node = sums  # type: ignore[misc]
    errors = {name: np.linalg.norm(x, axis=1) for name, x in spreads.items()}
    totals: dict[str, Any] = {
        x: (means[x].sum(), np.linalg.norm(spreads[x].sum(axis=0))) for x in means
    }
    losses = Losses(by_scenario, valuer.scenarios.group_size)
    totals["value"] = totals["value"][0], valuer.scenarios.folds.error(by_scenario)
    if valuer.scenarios.folds.is_plain:
        draws = len(by_scenario) / valuer.scenarios.group_size
        errors["value"] = np.sqrt(np.maximum(scatter, 0) / (draws * (draws - 1)))
    policies = {"id": book.id, "row": book.row, "product": book.product, "count": book.count}
    for name, values in means.items():
        policies |= {name: values, _error_of(name): errors[name]}
    rows = np.array([*totals.values(), losses.cte(_CTE_LEVEL)])
    table = Table.of({"total": rows[:, 0], "stderr": rows[:, 1]}, [*totals, "cte70"])
    key_rates = None
    if valuer.greeks:
        rho, spread = mean_and_error(by_node, folds)
        key_rates = Table.of({"term": valuer.market.curve.times, "rho": rho, "stderr": spread})
    by_month = _cash_flows(flows[: valuer.policies.last_month + 1], folds)
    return BookValuation(
        book, policies, table, key_rates, by_month, losses, _record(valuer), spreads
    )


def _error_of(name: str) -> str:
    return "stderr" if name == "value" else f"{name}_stderr"


def _named(valuer: Valuer, figures: Figures) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """A chunk's sums [rows, folds] by column; and those of its key rates [rows, nodes, folds]."""
    parts = dict(
        zip(map(part_column, valuer.part_names), figures.parts.swapaxes(0, 1), strict=True)
    )
    named = {"value": figures.parts.sum(axis=1)} | {x: parts[x] for x in parts if x == "fees"}
    slopes, key_rates = list(figures.slopes.swapaxes(0, 1)), figures.slopes[:, :0]
    assumptions = {f"sensitivity_{x}": slopes.pop() / 100 for x in reversed(valuer.sensitivities)}
    if valuer.greeks:
        market, indices = valuer.market, valuer.market.indices
        names = ["delta"] if indices is None else [f"delta_{name}" for name in indices.names]
        spots = np.hstack([market.spot, [] if indices is None else indices.spots])
        key_rates = figures.slopes[:, len(names) + 1 :][:, : len(market.curve.rates)]
        named |= dict(zip([*names, "vega"], slopes, strict=False)) | {"rho": key_rates.sum(axis=1)}
        others = figures.slopes[:, 1 : len(names)].swapaxes(1, 2)
        if (moving := rho_with_bonds(indices, named["rho"], others)) is not None:  # type: ignore[arg-type]
            named["rho_with_bonds"] = np.asarray(moving)
        named |= {"gamma": slopes[-1]} if valuer.scenarios.has_gamma else {}
        named |= {
            f"one_percent_{x}": named[x] * spot / 100 for x, spot in zip(names, spots, strict=True)
        }
        named |= {"one_point_vega": named["vega"] / 100, "basis_point_rho": named["rho"] / 10_000}
    if taken := (parts.keys() - {"fees"}) & {*named, *assumptions, "id", "row", "product", "count"}:
        raise InputError(
            f"A rider is named {min(taken)!r}, as is a column of the results: rename it."
        )
    return named | parts | dict(reversed(assumptions.items())), key_rates


def _cash_flows(flows: np.ndarray, folds: np.ndarray) -> Table:
    claims, fees, present = flows.swapaxes(0, 1)
    sums = {"claims": claims, "fees": -fees, "net": claims - fees, "present_net": present}
    columns = {"time": np.arange(len(flows)) / 12}
    for name, values in sums.items():
        columns[name], columns[f"{name}_stderr"] = mean_and_error(values, folds)
    return Table.of(columns)


def _record(valuer: Valuer) -> dict[str, Any]:
    words = np.asarray(jax.random.key_data(valuer.engine.key)).tolist()
    simulation = {
        # A key made from a small seed is a zero and then the seed.
        "seed": words[1] if len(words) == 2 and words[0] == 0 else words,
        "steps_per_year": valuer.engine.steps_per_year,
        "steps_chosen": is_unstated(valuer.engine.steps_per_year),
        "control_variates": valuer.scenarios.folds.weights is not None,
        "sobol": valuer.engine.sobol,
    }
    return {
        **(simulation if valuer.given is None else dict.fromkeys(simulation)),
        "vajax_version": VERSION,
        "jax_version": jax.__version__,
        "fingerprint": valuer.fingerprint,
        "code_digest": code_digest(),
        "inputs": _inputs(valuer),
    }


def _inputs(valuer: Valuer) -> dict[str, Any]:
    """With the defaults filled in, so that a reader need not know them."""
    products, rows = np.unique(valuer.book.product, return_counts=True)
    sizes = {"rows_by_product": dict(zip(products.tolist(), rows.tolist(), strict=True))}
    book, terms = valuer.book, valuer.assumptions
    world = {"market": described(valuer.market), "paths": valuer.engine.paths}
    if (given := valuer.given) is not None:
        world = {"scenarios": {"columns": list(given.names), **given.info}, "paths": given.count}
    if isinstance(book, ProductBook) or terms is None:
        # The rows' own numbers are in the extract, which the fingerprint covers.
        shapes = {
            name: described(group.having(["by row"] * len(group.columns)))
            for name, group in valuer.products.groups.items()
        }
        return {"book": sizes, **world, "products": shapes}
    tables = {sex or "unstated": terms.mortality_of(sex) for sex in np.unique(book.sex).tolist()}
    return {
        "book": {
            **sizes,
            "account": float(book.count @ book.account),
            "guarantee": float(book.count @ book.guarantee),
            "gan_valdez_rules": book.gan_valdez_rules,
        },
        **world,
        "mortality": {sex: described(table) for sex, table in tables.items()},
        "behaviour": described(terms.behaviour),
        "reinvest_dividends": bool(terms.reinvest_dividends),
        "funds": terms.fund_map(book, valuer.market).tolist(),
        "tracking_error": described(terms.tracking_error),
    }
