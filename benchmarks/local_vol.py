"""How closely local volatility with Hull-White rates reprices its surface, in volatility points.

    python -m benchmarks.local_vol [PATHS [DATA_FOLDER]]

The folder holds the CAC 40 quotes and their curve. Without it, only the 10-year smiles are run.
"""

import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.stats import norm

import vajax as vx

TARGET = 0.05
# Deelstra and Rayée (2013), Table 1, with the equity-rate correlations of their section 5.1.
STRIKES = [80.0, 90.0, 95.0, 100.0, 105.0, 110.0, 120.0]
SMILES = {
    "US": ([0.275, 0.266, 0.262, 0.258, 0.254, 0.250, 0.243], 0.1464),
    "EUR": ([0.278, 0.271, 0.267, 0.264, 0.260, 0.257, 0.251], 0.3465),
}
# The paper gives no curve or rate parameters, so these are ours.
RATES = {"mean_reversion": 0.05, "sigma": 0.01}


def market(spot: float, curve: vx.YieldCurve, correlation: float, dividends: float) -> vx.Market:
    rates = vx.HullWhite(**RATES)
    return vx.Market(
        spot, curve, vx.BlackScholes(0.2), rates, vx.Correlation(correlation), dividends
    )


def steps_per_year(term: float) -> int:
    """Weekly steps, and about 64 to a short option."""
    return max(52, int(64 / term))


def repricing_errors(
    fit: vx.LocalVolFit, strikes: np.ndarray, term: float, engine: vx.MonteCarlo
) -> tuple[np.ndarray, np.ndarray]:
    """Simulated less surface volatilities at one term, and their standard errors."""
    assert fit.surface is not None
    vols, forward = fit.surface.vol(strikes, term), fit.market.forward(term)
    moneyness = strikes / fit.surface.forward(term)
    puts = vx.Put(moneyness * forward, term)
    price = vx.price(puts, fit.market, engine)
    deviation = vols * term**0.5
    density = norm.pdf(deviation / 2 - np.log(moneyness) / deviation)
    vega = fit.market.curve.discount(term) * forward * density * term**0.5
    errors = vx.implied_vol(puts, fit.market, price.value) - vols
    return 100 * np.asarray(errors), 100 * np.asarray(price.stderr / vega)


def cases(folder: Path | None) -> Iterator[tuple[str, vx.Market, vx.VolQuotes]]:
    for name, (vols, correlation) in SMILES.items():
        start = market(100.0, vx.YieldCurve.flat(0.04), correlation, 0.0)
        yield f"Table 1 {name}", start, vx.VolQuotes(10.0, STRIKES, vols)
    if folder is not None:
        curve = vx.read_curve(
            folder / "curves/euribor6m_zero_2025_02_12.csv", compounding="continuous"
        )
        quotes = vx.read_vol_quotes(folder / "options/iv_long_cac40_2025_02_12.csv")
        yield "CAC 40", market(8042.19, curve, 0.3465, 0.028), quotes


def main(paths: str = "5e5", folder: str | None = None) -> int:
    worst = 0.0
    for name, start, quotes in cases(None if folder is None else Path(folder)):
        terms, strikes = np.broadcast_arrays(quotes.terms, quotes.strikes)
        fit = vx.fit_local_vol(start, quotes, horizon=float(terms.max()))
        assert fit.surface is not None
        print(
            f"{name}: surface rmse {100 * fit.surface.rmse:.3f}, worst "
            f"{100 * abs(fit.surface.residuals).max():.3f}; floored {fit.floored.max():.1e}"
        )
        for term in np.unique(terms):
            engine = vx.MonteCarlo(int(float(paths)), steps_per_year(term))
            errors, stderr = repricing_errors(fit, strikes[terms == term], term, engine)
            beyond = max(0, (abs(errors) - 4 * stderr).max())
            worst = max(worst, beyond)
            print(
                f"  term {term:5.2f}, {engine.steps_per_year:4} steps a year: worst "
                f"{abs(errors).max():.3f}, beyond 4 standard errors {beyond:.3f}, "
                f"largest standard error {stderr.max():.3f}",
                flush=True,
            )
    return int(worst > TARGET)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
