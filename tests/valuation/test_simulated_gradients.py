"""Simulated Greeks against differences, for contracts that no other engine values."""

import pytest
from helpers import assert_matches_differences, black_scholes, hybrid

import vajax as vx

RATES = (lambda market: market.curve.rates, 0.002)
VARIANCE = (lambda market: market.equity.theta, 0.005)
RATE_VOL = (lambda market: market.rates.sigma, 0.002)
RIDERS = {
    "gmib": vx.GMIB(0.065, vx.Greatest([vx.RollUp(0.02), vx.Ratchet()])),
    "glwb": vx.GLWB(0.06, base=vx.Ratchet(), deferral=2, bonus=0.05),
    "step-up gmwb": vx.GMWB(0.1, base=vx.Ratchet()),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", RIDERS)
def test_riders(name):
    policy = vx.VariableAnnuity(
        100.0,
        20 if name == "glwb" else 10,
        0.005,
        RIDERS[name],
        vx.Life(65),
        account=75.0,
        periods_per_year=1,
    )
    assert_matches_differences(policy, hybrid(), [RATES, VARIANCE, RATE_VOL], 32_768, steps=2)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "cap"), [("c", None), ("d", 0.05)])
def test_limited_price_indexation(kind, cap):
    real = vx.MeanRevertingInflation(vx.YieldCurve.flat(0.025), 0.5, 0.015, with_rate=0.3)
    market = black_scholes(0.01, rates=vx.HullWhite(0.05, 0.01), foreign=real)
    places = (lambda m: m.curve.rates, lambda m: m.foreign.curve.rates, lambda m: m.foreign.sigma)
    bumps = [(place, 0.0002) for place in places]
    assert_matches_differences(vx.LPIAnnuity(100.0, 10, kind, 0.0, cap), market, bumps)
