"""Choosing a simulation's steps and paths so that a value's whole error meets a tolerance."""

import dataclasses
import math

import numpy as np

from vajax.checks.errors import InputError
from vajax.checks.notices import warn
from vajax.contracts.annuities.annuity import Policy
from vajax.contracts.contract import Contract, step_count
from vajax.engines.engine import Engine
from vajax.engines.monte_carlo import MOST_STEPS_PER_YEAR, MonteCarlo
from vajax.engines.step_bias import fall_on_halving
from vajax.kernels.tracing import frozen, is_eager
from vajax.models.market import Market
from vajax.valuation.cautions import years_left

#: As shares of the tolerance: the bias allowed, and the standard error to which it is measured.
BIAS_SHARE, _DOUBT_SHARE = 0.5, 0.3
#: With fewer steps, the bias does not yet fall in proportion to their length.
_FEWEST_STEPS = 8
#: Paths × steps × options in any one run: a few minutes on two cores.
_MOST_CELLS = 4e9
_MISSED = 1.3


def settled(engine: Engine, contract: Contract, market: Market) -> tuple[Engine, np.ndarray | None]:
    """For an engine with a tolerance, a plain one that meets it, and that one's step bias."""
    if not isinstance(engine, MonteCarlo) or (tolerance := engine.tolerance) is None:
        return engine, None
    inputs = frozen((contract, market))
    if not is_eager((inputs, engine)):
        raise InputError(
            f"MonteCarlo.tolerance = {tolerance:g} chooses the sizes of arrays from the figures, "
            "which jit and vmap hide: give paths and steps_per_year instead."
        )
    plain, bias, doubt = _with_enough_steps(engine, tolerance, *inputs)
    room = np.maximum(tolerance**2 - bias**2 - doubt**2, tolerance**2 / 2)
    variance = np.asarray(plain.price(*inputs).stderr) ** 2
    wanted = plain.paths * float(np.max(variance / room))
    final = _with_paths(plain, wanted, contract)
    whole = math.sqrt(np.max(variance * plain.paths / final.paths + bias**2 + doubt**2))
    warn_of_miss(tolerance, final, "value", whole)
    return final, bias


def warn_of_miss(tolerance: float, engine: MonteCarlo, figure: str, whole_error: float) -> None:
    if whole_error > _MISSED * tolerance:
        warn(
            f"MonteCarlo.tolerance = {tolerance:g} could not be met: with {engine.paths:,} paths "
            f"and {engine.steps_per_year:,} steps a year, the {figure}'s whole error is about "
            f"{whole_error:.2g}. Give a larger tolerance, or more paths and steps to start from."
        )


def _with_enough_steps(
    engine: MonteCarlo, tolerance: float, contract: Contract, market: Market
) -> tuple[MonteCarlo, np.ndarray, np.ndarray]:
    """With its bias and the error of that. Halving the steps halves a bias, so shows half of it."""
    trial = dataclasses.replace(
        engine, tolerance=None, steps_per_year=_first_steps(engine, contract)
    )
    paths = trial.paths
    while True:
        fall, doubt = fall_on_halving(dataclasses.replace(trial, paths=paths), contract, market)
        if not np.isfinite(fall + doubt).all():
            raise InputError(f"The {engine.name} engine gave no finite value: {engine.failure}.")
        if np.all(2 * (abs(fall) + doubt) <= BIAS_SHARE * tolerance):
            return trial, 2 * fall, 2 * doubt
        finer = dataclasses.replace(trial, steps_per_year=2 * trial.steps_per_year)
        shortage = float(np.max(doubt) / (_DOUBT_SHARE * tolerance)) ** 2
        excess = float(np.max(abs(fall) - doubt * (shortage > 1))) / (BIAS_SHARE * tolerance)
        affordable = _MOST_CELLS / (paths * _cells_in_path(finer, contract))
        finest = min(affordable, MOST_STEPS_PER_YEAR / finer.steps_per_year)
        if excess > 1 and finest >= 2:
            doublings = min(math.ceil(math.log2(excess)), int(math.log2(finest)))
            trial = dataclasses.replace(trial, steps_per_year=trial.steps_per_year << doublings)
            continue
        # By stages, since a bias that is clearly too large need not be measured finely.
        more = int(paths * min(1.5 * shortage, 8, affordable))
        if shortage <= 1 or more < 1.2 * paths:
            return finer, fall, doubt
        paths = more


def _first_steps(engine: MonteCarlo, contract: Contract) -> int:
    """A number a year that cuts a policy's periods evenly, so that twice it halves every step."""
    wanted = max(engine.steps_per_year, _FEWEST_STEPS / (years_left(contract) or 1.0))
    wanted = min(wanted, MOST_STEPS_PER_YEAR / 4)
    own = contract.annuity if isinstance(contract, Policy) else contract
    dates = getattr(own, "dates_per_year", 1)
    return min(dates * step_count(1 / dates, wanted), MOST_STEPS_PER_YEAR // 2)


def _cells_in_path(engine: MonteCarlo, contract: Contract) -> int:
    return step_count(years_left(contract), engine.steps_per_year) * math.prod(contract.shape)


def _with_paths(engine: MonteCarlo, wanted: float, contract: Contract) -> MonteCarlo:
    affordable = min(wanted, _MOST_CELLS / _cells_in_path(engine, contract))
    return dataclasses.replace(engine, paths=max(engine.paths, math.ceil(affordable)))
