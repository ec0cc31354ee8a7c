"""Choosing a book's steps and scenarios so that the total's whole error meets a tolerance."""

import dataclasses
import math

import numpy as np

from vajax.checks.notices import warn
from vajax.kernels.threads import in_order
from vajax.portfolio.folds import mean_and_error
from vajax.portfolio.results import BookValuation
from vajax.portfolio.valuer import Valuer

#: The trials value only so many rows, which stand for the rest.
_MOST_ROWS = 512
_BIAS_SHARE, _MOST_HALVINGS = 0.5, 4
#: An error is itself known only roughly, so aim a little under it.
_MARGIN, _MISSED = 1.2, 1.3
_MOST_PATHS = 2**20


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
    steps, paths = 12 * math.ceil(valuer.engine.steps_per_year / 12), valuer.engine.paths

    def totals(halves_steps: bool, sobol: bool) -> tuple[np.ndarray, np.ndarray]:
        engine = dataclasses.replace(
            valuer.engine, tolerance=None, steps_per_year=steps, paths=paths, sobol=sobol
        )
        own = dataclasses.replace(trial, engine=engine, halves_steps=halves_steps)
        sizes, done = own.scenarios.folds.sizes, in_order(own.run, range(len(own.chunks)))
        return scale * sum(figures.flows[:, 2].sum(axis=0) for figures in done), sizes

    def error_of_steps() -> tuple[float, float]:
        """Halving the steps halves a bias, and so shows half of it."""
        (coarse, sizes), (fine, _) = totals(False, False), totals(True, False)
        fall, doubt = mean_and_error(coarse - fine, sizes)
        return 2 * abs(float(fall)), 2 * float(doubt)

    def more_paths(room: float) -> int:
        sums, sizes = totals(False, valuer.engine.sobol)
        wanted = _MARGIN * sizes.sum() * float(mean_and_error(sums, sizes)[1]) ** 2 / room
        return min(_MOST_PATHS, max(valuer.engine.paths, math.ceil(wanted)))

    # The bias is measured on about as many scenarios as the run will have.
    paths = more_paths(tolerance**2)
    bias, doubt = error_of_steps()
    for _ in range(_MOST_HALVINGS):
        if bias - 2 * doubt <= _BIAS_SHARE * tolerance:
            break
        steps *= 2
        bias, doubt = error_of_steps()
    bias = math.sqrt(max(bias**2 - doubt**2, 0))
    paths = more_paths(max(tolerance**2 - bias**2, tolerance**2 / 2))
    engine = dataclasses.replace(valuer.engine, tolerance=None, steps_per_year=steps, paths=paths)
    return dataclasses.replace(valuer, engine=engine, allowed=(tolerance, bias))


def warn_if_missed(valuer: Valuer, result: BookValuation) -> None:
    if valuer.allowed is None:
        return
    (tolerance, bias), engine = valuer.allowed, valuer.engine
    if (whole := math.hypot(result.totals["value", "stderr"], bias)) > _MISSED * tolerance:
        warn(
            f"MonteCarlo.tolerance = {tolerance:g} could not be met: with {engine.paths:,} paths "
            f"and {engine.steps_per_year:,} steps a year, the total's whole error is about "
            f"{whole:.2g}. Give a larger tolerance, or more paths and steps to start from."
        )
