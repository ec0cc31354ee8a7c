"""AR(1)-ARCH(1) fits at 101 ages, beside the arch package's one age at a time."""

from collections.abc import Iterator

import numpy as np
from arch import arch_model

import vajax as vx
from benchmarks.harness import Row, race

YEARS, AGES = 95, 101


def _log_rates() -> np.ndarray:
    """A synthetic history with the size and rough parameters of a national one."""
    noise, gamma = np.random.default_rng(0), np.linspace(0.05, 0.5, AGES)
    change, shock, changes = np.zeros(AGES), np.zeros(AGES), []
    for _ in range(YEARS):
        shock = np.sqrt(0.002 + gamma * shock**2) * noise.standard_normal(AGES)
        change = -0.02 - 0.35 * change + shock
        changes.append(change)
    return np.linspace(-7, -1, AGES) + np.cumsum(changes, axis=0)


def _arch(logs: np.ndarray) -> np.ndarray:
    # Its optimiser wants percentages. It computes standard errors only when they are read.
    fits = [
        arch_model(series, mean="AR", lags=1, vol="ARCH", rescale=False).fit(disp="off")
        for series in 100 * np.diff(logs, axis=0).T
    ]
    return np.array([fit.loglikelihood + fit.nobs * np.log(100) for fit in fits])


def ar_arch() -> Iterator[Row]:
    """Our five starts an age with errors and diagnostics, against arch's one start without."""
    logs = _log_rates()
    history = vx.MortalityHistory(np.exp(logs), 1922)
    result = race(
        lambda: vx.fit_ar_arch(history).log_likelihood, lambda: _arch(logs), 3, by_core=True
    )
    gaps = result.our_result - result.their_result
    detail = f"{AGES} ages; log-likelihood less arch's from {gaps.min():+.1e} to {gaps.max():+.1e}"
    ratio = result.theirs / result.ours if gaps.min() > -1e-6 else 0.0
    yield Row("AR-ARCH fit", "arch", ratio, 10, result, detail)
