"""`read_job`: a market, a contract and an engine from one TOML file."""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from vajax.calibration.markets.fit import Calibration, calibrate
from vajax.calibration.smiles.fit import fit_surface
from vajax.calibration.smiles.local_vol import LocalVolFit, fit_local_vol
from vajax.checks.arguments import (
    as_count,
    require_choice,
    require_choice_if_given,
    require_count,
)
from vajax.checks.errors import InputError
from vajax.checks.keys import checked_seed
from vajax.contracts.contract import Contract
from vajax.engines.engine import Engine
from vajax.engines.monte_carlo import MonteCarlo
from vajax.hedging.backtester import backtest
from vajax.io.books.fund_map import read_fund_map
from vajax.io.books.policies import read_policies
from vajax.io.jobs.builder import construct, from_file, keys_of, keywords, read_key
from vajax.io.jobs.market import read_market
from vajax.io.jobs.notes import extrapolations
from vajax.io.jobs.products import read_products
from vajax.io.jobs.registry import ENGINES
from vajax.io.jobs.saved_market import load_market
from vajax.io.jobs.section import Section, named_files
from vajax.io.jobs.stresses import read_risk, read_stress
from vajax.io.jobs.toml_files import read_toml
from vajax.io.scenarios.reader import read_scenarios
from vajax.io.tables.text import FilePath, naming
from vajax.models.equity.local_vol import LocalVol
from vajax.models.market import Market
from vajax.models.quotes.volatilities import SwaptionQuotes, VolQuotes
from vajax.month_end.explain import explain
from vajax.portfolio.assumptions import Assumptions
from vajax.portfolio.inputs import PATHS
from vajax.reserves.reserve import reserve_options
from vajax.scenarios.generator import generate_scenarios
from vajax.valuation.cautions import years_left
from vajax.valuation.verbs import choose_engine

_OUTPUTS = ("greeks", "fair_fee")
_LISTS = ("sensitivities", "totals_by")
_WORKFLOWS: dict[str, Callable[..., Any]] = {
    "scenarios": generate_scenarios,
    "scenario_file": read_scenarios,
    "hedge": backtest,
    "reserve": reserve_options,
    "policy_file": read_policies,
    "explain": explain,
}
_SECTIONS = ("version", "market", "calibration", "contract", "engine", "output", "portfolio")


@dataclasses.dataclass(frozen=True)
class Job:
    """What a job file describes. With `quotes` or `swaptions`, `market` only starts the fit.

    `outputs` names the results wanted besides the value. `notes` say what was assumed.
    """

    market: Market
    contract: Contract | None
    engine: Engine | None
    quotes: VolQuotes | None
    swaptions: SwaptionQuotes | None
    outputs: tuple[str, ...]
    notes: tuple[str, ...]
    _fit_options: dict[str, Any]
    #: The keyword arguments that the job's sections give each workflow.
    settings: dict[str, dict[str, Any]]
    #: The job's own file, and those that it names.
    files: tuple[Path, ...]
    #: `engine`, as it would be for another contract in a market.
    _engine_for: Callable[..., Engine | None] = dataclasses.field(repr=False, compare=False)
    #: The book that `file` under [policy_file] names.
    policy_file: Path | None = None
    #: For a book: the assumptions whose effects are wanted, and the columns to total by.
    sensitivities: tuple[str, ...] = ()
    totals_by: tuple[str, ...] = ()

    def calibrate(self) -> Calibration | LocalVolFit:
        """The market fitted to the quotes, with the job's options."""
        quotes = self.quotes or self.swaptions
        if quotes is None:
            raise InputError("calibration is missing: give quotes under [calibration.quotes].")
        with naming("calibration"):
            if self.quotes and isinstance(self.market.equity, LocalVol):
                return self._local_vol(self.quotes, self.market.equity.skewed_step)
            first = self.swaptions if self.quotes else None
            return calibrate(self.market, quotes, swaptions=first, **self._fit_options)

    def _local_vol(self, quotes: VolQuotes, skewed_step: bool) -> LocalVolFit:
        options = self._fit_options
        if self.swaptions or options["fixed"] or options["bounds"] or options["max_steps"]:
            raise InputError(
                "a local-vol fit takes only quotes and weights: remove the other keys, and fit "
                "any swaptions in a job of their own."
            )
        surface = fit_surface(self.market, quotes, options["weights"])
        horizon = max(years_left(self.contract), float(np.max(quotes.terms)))
        return fit_local_vol(self.market, surface, horizon=horizon, skewed_step=skewed_step)


def read_job(path: FilePath, *, engine: str | None = None) -> Job:
    """Read and check a job and the files that it names. Nothing is calibrated or priced.

    `engine` is a name that takes the place of the job's own.
    """
    require_choice_if_given("engine", engine, ENGINES)
    with naming(path), named_files() as files:
        job = read_toml(path)
        job.allow([*_SECTIONS, "products", "stress", "stresses", "risk", *_WORKFLOWS])
        job.require("market", "a spot, a curve and an equity model under [market]")
        calibration = job.section("calibration")
        options = _fit_options(calibration) if "calibration" in job else {}
        quotes, swaptions = (
            read_key(calibration, key, kind) if key in calibration else None
            for key, kind in (("quotes", VolQuotes), ("swaptions", SwaptionQuotes))
        )
        market, notes = _market(job.section("market"), quotes, options.get("fixed", ()))
        contract = read_key(job, "contract", Contract) if "contract" in job else None
        output = job.section("output")
        output.allow([*_OUTPUTS, *_LISTS])
        lists = {x: read_key(output, x, tuple[str, ...]) for x in _LISTS if x in output}
        engine_for = functools.partial(_engine, job.section("engine"), engine)
        settings = {
            name: keywords(f, job.section(name), ["file"] * (f is read_policies))
            for name, f in _WORKFLOWS.items()
        }
        book = job.section("policy_file")
        policy_file = book.path("file") if "file" in book else None
        settings |= {"stress": read_stress(job), "risk": read_risk(job.section("risk"))}
        if "products" in job:
            settings["policy_file"]["products"] = read_products(job.section("products"))
        return Job(
            market=market,
            contract=contract,
            engine=engine_for(contract, market),
            quotes=quotes,
            swaptions=swaptions,
            outputs=tuple(name for name in _OUTPUTS if output.get(name, bool, True)),
            notes=(*notes, *extrapolations(contract, market)),
            _fit_options=options,
            settings=settings
            | {"portfolio": _portfolio(job.section("portfolio"), job.section("engine"))},
            files=(Path(path), *files),
            _engine_for=engine_for,
            **lists,
            policy_file=policy_file,
        )


def _market(section: Section, quotes: Any, fixed: tuple[str, ...]) -> tuple[Market, list[str]]:
    if "file" in section:
        return from_file(load_market, section), []
    return read_market(section, quotes, fixed)


def _fit_options(section: Section) -> dict[str, Any]:
    section.allow(["quotes", "swaptions", "fixed", "bounds", "weights", "max_steps"])
    if "swaptions" not in section:
        section.require("quotes", "a file, or terms, strikes and vols, under [calibration.quotes]")
    bounds, max_steps = section.section("bounds"), as_count(section.get("max_steps", float))
    if max_steps is not None:
        require_count(section.name("max_steps"), max_steps, 1, 10**7)
    return {
        "fixed": read_key(section, "fixed", tuple[str, ...]) if "fixed" in section else (),
        "bounds": {name: bounds.numbers(name) for name in bounds.values},
        "weights": section.numbers("weights") if "weights" in section else None,
        "max_steps": max_steps,
    }


def _engine(
    section: Section, override: str | None, contract: Contract | None, market: Market
) -> Engine | None:
    """The engine named, or else the fastest for the job, with the settings that apply to it."""
    settings = [
        "seed" if key == "key" else key for kind in ENGINES.values() for key in keys_of(kind)
    ]
    section.allow(dict.fromkeys(["name", *settings]))
    if "name" in section:
        require_choice(section.name("name"), section.get("name", str), ENGINES)
    values = section.values | {"key": _seed(section)}
    # Every engine is built, so that a bad setting is refused whichever one runs.
    engines = {
        name: construct(kind, section.having({k: values[k] for k in keys_of(kind) if k in values}))
        for name, kind in ENGINES.items()
    }
    named = engines.get(override or section.get("name", str))
    return named if contract is None else engines[choose_engine(contract, market, named).name]


def _seed(engine: Section) -> int:
    return checked_seed(engine.name("seed"), engine.get("seed", float, 0))


def _portfolio(section: Section, engine: Section) -> dict[str, Any]:
    """A book is always simulated, and on fewer paths than one policy unless the job says."""
    given, funds = {}, section.values.get("funds")
    if isinstance(funds, dict):
        section.section("funds").require("file", "a fund map, or the weights as a list of rows")
        given["funds"] = from_file(read_fund_map, section.section("funds"))
    values = {"paths": PATHS} | engine.values | {"key": _seed(engine)}
    settings = engine.having({k: values[k] for k in keys_of(MonteCarlo) if k in values})
    return {
        "engine": construct(MonteCarlo, settings),
        "assumptions": construct(Assumptions, section, **given),
    }
