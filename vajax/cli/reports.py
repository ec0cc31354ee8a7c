"""Running a job's verbs, and their results as plain data. `--json` prints these as they are."""

import warnings
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from vajax.calibration.markets.fit import Calibration
from vajax.calibration.smiles.local_vol import LocalVolFit
from vajax.checks.errors import InputError
from vajax.cli.assumed import assumed, holders, mortality
from vajax.cli.terminal import working
from vajax.contracts.annuities.annuity import Policy
from vajax.contracts.contract import Contract
from vajax.engines.engine import Engine
from vajax.engines.results import Greeks, Valuation
from vajax.io.jobs.job import Job
from vajax.kernels.tracing import replace
from vajax.models.market import Market
from vajax.results.table import Table
from vajax.scenarios.sets import Scenarios
from vajax.scenarios.valuing import price_on
from vajax.valuation.fee import fair_fee, riders_with_fees
from vajax.valuation.solving import solve, typical
from vajax.valuation.tolerance import settled
from vajax.valuation.verbs import choose_engine, greeks, price

Report = dict[str, Any]
GREEKS = ("delta", "gamma", "vega", "rho", "foreign_rho", "rho_with_bonds")


class Valued(NamedTuple):
    """A report, with the verbs' own results and any market and engine that they were given."""

    report: Report
    results: list[Any]
    market: Market | None = None
    engine: Engine | None = None


def calibration_report(job: Job, fit: Calibration | LocalVolFit) -> Report:
    """The fit of the job's market to its quotes."""
    return _fit(fit, job) | _assumptions(job)


def fitted(job: Job) -> tuple[Market, Calibration | LocalVolFit | None, Report]:
    """The job's market, calibrated if there are quotes; the fit; and what to report of both."""
    if not (job.quotes or job.swaptions):
        return job.market, None, _assumptions(job)
    with working("Calibrating"):
        fit = job.calibrate()
    return fit.market, fit, {"calibration": _fit(fit, job)} | _assumptions(job)


def contract_of(job: Job) -> Contract:
    if job.contract is None:
        raise InputError("contract is missing: describe what to value under [contract].")
    return job.contract


def scenario_value_report(job: Job, scenarios: Scenarios) -> Valued:
    """The contract's value on given scenarios, which hold no model to give Greeks."""
    contract = contract_of(job)
    valuation, background = price_on(contract, scenarios), assumed_on(job, scenarios, None)
    return Valued(_valuation(valuation, contract) | background, [valuation])


def assumed_on(job: Job, scenarios: Scenarios, book: Any) -> Report:
    """What is assumed of the book, or else of the job's contract, on scenarios."""
    paid = scenarios.info.get("dividend_yield")
    if book is None:
        return {"assumed": assumed(contract_of(job), paid), "notes": []}
    words = {"book": f"{len(book):,} rows, which stand for {book.count.sum():,.10g} policies"}
    if "products" not in job.settings["policy_file"]:
        terms = job.settings["portfolio"]["assumptions"]
        tables = (terms.mortality_of(sex) for sex in ("male", "female"))
        words["mortality"] = "; ".join(dict.fromkeys(mortality(x) for x in tables if x is not None))
        words |= holders(terms, paid)
    notes = [f"Row {bad.row} is left out: {bad.cause}" for bad in book.skipped]
    return {"assumed": words, "notes": notes}


def value_report(job: Job) -> Valued:
    """The contract's value and the other outputs wanted, after calibrating if there are quotes."""
    contract = contract_of(job)
    market, _, background = fitted(job)
    # Here, or each verb would repeat the trial runs.
    with working("Choosing the paths that meet the tolerance"):
        engine, bias = settled(choose_engine(contract, market, job.engine), contract, market)
    valuation = price(contract, market, engine)
    results: list[Any] = [valuation if bias is None else replace(valuation, bias=jnp.asarray(bias))]
    report = _valuation(results[0], contract)
    if "fair_fee" in job.outputs and isinstance(contract, Policy):
        try:
            with working("Finding the fair fee"):
                results.append(fee := fair_fee(contract, market, engine))
            report["fair_fee"] = {"value": _plain(fee.value), "stderr": _plain(fee.stderr)}
        except InputError as error:
            report["fair_fee"] = {"value": None, "stderr": None, "reason": str(error)}
        if (charged := riders_with_fees(contract)) and report["fair_fee"]["value"] is not None:
            background["notes"].append(
                "The fair fee comes on top of the riders' own fees. For a rider's fair fee, run "
                f"`vajax solve JOB {charged[0]}.fee`."
            )
    if "greeks" in job.outputs:
        with working("Finding the Greeks"):
            results.append(sensitivities := greeks(contract, market, engine))
        report["greeks"] = _greeks(sensitivities) | {"stderr": _greeks(sensitivities.stderr)}
    report["assumed"] = assumed(contract, float(market.dividend_yield))
    return Valued(report | background, results, market, engine)


def solution_report(job: Job, name: str, value: float, bounds: Any) -> Report:
    """The contract's number that gives this value, after calibrating if there are quotes."""
    contract = contract_of(job)
    market, _, background = fitted(job)
    engine = job._engine_for(typical(contract, market, name, bounds), market)
    found = solve(contract, market, name, engine, value=value, bounds=bounds)
    return {
        "name": name,
        "value": _plain(found.value),
        "stderr": _plain(found.stderr),
        "target": value,
        "method": found.method,
        "assumed": assumed(contract, float(market.dividend_yield)),
    } | background


def _valuation(valuation: Valuation, contract: Contract) -> Report:
    names = contract.part_names
    return {
        "value": _plain(valuation.value),
        "stderr": _plain(valuation.stderr),
        "parts": {name: _plain(valuation.parts[name]) for name in names},
        "parts_stderr": {name: _plain(valuation.parts_stderr[name]) for name in names},
        "method": valuation.method,
    } | ({} if valuation.bias is None else {"bias": _plain(valuation.bias)})


def by_column(table: Table) -> Report:
    """A table with named rows as {column: {row: figure}}."""
    return {name: dict(zip(table.rows or (), _plain(table[name]), strict=True)) for name in table}


def _plain(array: Any) -> Any:
    return np.asarray(array).tolist()


def _assumptions(job: Job) -> Report:
    return {
        "spot": _plain(job.market.spot),
        "dividend_yield": _plain(job.market.dividend_yield),
        "notes": list(job.notes),
    }


def _fit(fit: Calibration | LocalVolFit, job: Job) -> Report:
    if isinstance(fit, LocalVolFit):
        return _surface_fit(fit.surface)
    if job.quotes is None:
        return _one_fit(fit, fit.market.rates)
    first = {} if fit.rates is None else {"rates": _one_fit(fit.rates, fit.market.rates)}
    return _one_fit(fit, fit.market.equity) | first


def _surface_fit(surface: Any) -> Report:
    status = "converged" if surface.converged else "stopped before converging"
    summary = {"method": "an eSSVI surface", "parameters": {}, "fitted": []}
    return _quality(surface, status) | summary


def _one_fit(fit: Calibration, model: Any) -> Report:
    return _quality(fit, fit.status) | {
        "steps": int(fit.steps),
        "method": fit.method,
        "parameters": {name: _plain(model.parameter(name)) for name in model.parameter_ranges()},
        "fitted": list(fit.fitted),
    }


def _quality(fit: Any, status: str) -> Report:
    if not np.isfinite(fit.residuals).all():
        raise InputError(
            "calibration: the model cannot price these quotes. Check that terms are in years and "
            "strikes in the same units as spot."
        )
    if not fit.converged:
        warnings.warn(
            f"THE CALIBRATION DID NOT CONVERGE ({status}). Do not rely on these figures: "
            "raise calibration.max_steps, or check the quotes.",
            stacklevel=2,
        )
    return {
        "converged": bool(fit.converged),
        "status": status,
        "rmse": _plain(fit.rmse),
        "residuals": _plain(fit.residuals),
    }


def _greeks(result: Greeks) -> Report:
    values = {name: getattr(result, name) for name in GREEKS}
    return {name: _plain(value) for name, value in values.items() if value is not None}
