"""Choosing a book's steps and scenarios so that the total's whole error meets a tolerance."""

import dataclasses
import math

import numpy as np

from vajax.checks.errors import InputError
from vajax.kernels.threads import in_order
from vajax.portfolio.folds import Folds, mean_and_error
from vajax.portfolio.results import BookValuation
from vajax.portfolio.valuer import Valuer
from vajax.valuation.tolerance import BIAS_SHARE, warn_of_miss

#: The trials value only so many rows, which stand for the rest.
_MOST_ROWS = 512
_MOST_HALVINGS = 4
#: An error is itself known only roughly, so aim a little under it.
_MARGIN = 1.1
_MOST_PATHS, _MOST_TRIAL_PATHS = 2**20, 2**14


def settled(valuer: Valuer) -> Valuer:
    """With a plain engine that should meet the given one's tolerance."""
    if (tolerance := valuer.engine.tolerance) is None:
        return valuer
    every = math.ceil(len(valuer.book) / _MOST_ROWS)
    chosen = np.concatenate([x.rows for x in valuer.chunks])[::every]
    sample = valuer.products.take(np.sort(chosen))
    scale = len(valuer.book) / len(sample)
    trial = dataclasses.replace(
        valuer, book=sample, products=sample, greeks=False, sensitivities=()
    )
    # Even steps, a whole number of them to a month, so that twice as many halves each.
    steps, paths = (
        12 * math.ceil(valuer.engine.steps_per_year / 12),
        min(valuer.engine.paths, _MOST_TRIAL_PATHS),
    )

    def totals(halves_steps: bool, sobol: bool) -> tuple[np.ndarray, Folds]:
        engine = dataclasses.replace(
            valuer.engine, tolerance=None, steps_per_year=steps, paths=paths, sobol=sobol
        )
        own = dataclasses.replace(trial, engine=engine, halves_steps=halves_steps)
        folds, done = own.scenarios.folds, in_order(own.run, range(len(own.chunks)))
        return scale * np.sum([figures.by_scenario for figures in done], axis=0), folds

    def error_of_steps() -> tuple[float, float]:
        """Halving the steps halves a bias, and so shows half of it."""
        sums = []
        for values, folds in (totals(False, False), totals(True, False)):
            sums.append(values @ folds.controlled(np.arange(folds.count)))
        fall, doubt = mean_and_error(sums[0] - sums[1], folds.sizes)
        return 2 * abs(float(fall)), 2 * float(doubt)

    def more_paths(room: float) -> int:
        values, folds = totals(False, valuer.engine.sobol)
        wanted = _MARGIN * folds.count * folds.error(values) ** 2 / room
        if not wanted <= max(_MOST_PATHS, valuer.engine.paths):
            raise InputError(
                f"MonteCarlo.tolerance = {tolerance:g} would take about {wanted:.2g} scenarios of "
                f"the whole book: give at least {tolerance * (wanted / _MOST_PATHS) ** 0.5:.2g}, "
                "or a number of paths."
            )
        return max(valuer.engine.paths, math.ceil(wanted))

    paths = min(more_paths(tolerance**2), _MOST_TRIAL_PATHS)
    bias, doubt = error_of_steps()
    for _ in range(_MOST_HALVINGS):
        if bias - doubt <= BIAS_SHARE * tolerance:
            break
        steps *= 2
        bias, doubt = error_of_steps()
    bias = max(bias - doubt, 0)
    paths = more_paths(max(tolerance**2 - bias**2, tolerance**2 / 2))
    engine = dataclasses.replace(valuer.engine, tolerance=None, steps_per_year=steps, paths=paths)
    return dataclasses.replace(valuer, engine=engine, allowed=(tolerance, bias))


def warn_if_missed(valuer: Valuer, result: BookValuation) -> None:
    if valuer.allowed is not None:
        tolerance, bias = valuer.allowed
        whole = math.hypot(result.totals["value", "stderr"], bias)
        warn_of_miss(tolerance, valuer.engine, "total", whole)
