import jax
import numpy as np
import pytest
from helpers import approx, assert_within_errors, black_scholes, central_difference, heston
from scipy import optimize, stats

import vajax as vx

PLAIN = vx.VariableAnnuity(100.0, 10, riders=vx.GMAB())
IMPOSSIBLE = vx.VariableAnnuity(100.0, 10, riders=vx.GMAB(vx.RollUp(0.06)))


def fee(market, engine=None):
    return vx.fair_fee(PLAIN, market, engine).value


def test_the_holder_gets_the_premiums_worth():
    def holders_value(fee):
        upper = (0.04 - fee + 0.02) * 10 / (0.2 * np.sqrt(10))
        fund = np.exp(-10 * fee) * stats.norm.cdf(upper)
        return fund + np.exp(-0.4) * stats.norm.cdf(0.2 * np.sqrt(10) - upper)

    exact = optimize.brentq(lambda fee: holders_value(fee) - 1, 0, 0.1, xtol=1e-14)
    result = vx.fair_fee(PLAIN, black_scholes())
    assert (result.value, result.stderr) == (approx(exact, abs=1e-11), 0)


@pytest.mark.slow
def test_derivatives_are_implicit_to_second_order():
    market, where = black_scholes(), lambda m: m.equity.sigma
    slope = lambda m: where(jax.grad(fee)(m))  # noqa: E731
    assert slope(market) == approx(central_difference(fee, market, where, 1e-5), rel=1e-6)
    curvature = where(jax.grad(slope)(market))
    assert curvature == approx(central_difference(slope, market, where, 1e-5), rel=1e-5)


def test_under_jit_and_vmap():
    fees = jax.jit(jax.vmap(lambda rate: fee(black_scholes(rate=rate))))(np.array([0.04, -0.01]))
    assert fees[0] == approx(fee(black_scholes()), abs=1e-11)
    assert np.isnan(fees[1])


@pytest.mark.slow
def test_simulated_fee_its_error_and_its_gradient():
    market, engines = heston(), [vx.MonteCarlo(8192, key=key) for key in range(24)]
    fees, errors = np.array(
        [[r.value, r.stderr] for r in (vx.fair_fee(PLAIN, market, e) for e in engines)]
    ).T
    assert_within_errors(fees.mean(), errors.mean() / np.sqrt(24), fee(market))
    assert fees.std(ddof=1) / errors.mean() == approx(1, abs=4 * 0.15)
    slopes = np.array([jax.grad(fee)(market, engine).equity.theta for engine in engines[:8]])
    exact = central_difference(fee, market, lambda m: m.equity.theta, 1e-5)
    assert_within_errors(slopes.mean(), slopes.std(ddof=1) / np.sqrt(8), exact)


@pytest.mark.slow
def test_many_paths_give_the_fee_in_two_prices(monkeypatch):
    market, whole, price = black_scholes(), [], vx.MonteCarlo.price

    def counted(engine, *given):
        whole.append(type(engine) is vx.MonteCarlo)
        return price(engine, *given)

    def at(fee, engine):
        return vx.price(vx.VariableAnnuity(100.0, 10, fee, vx.GMAB()), market, engine)

    monkeypatch.setattr(vx.MonteCarlo, "price", counted)
    for engine in (vx.MonteCarlo(65_536, 1, key) for key in range(3)):
        whole.clear()
        result = vx.fair_fee(PLAIN, market, engine)
        assert sum(whole) == 2
        here, further = (at(result.value + step, engine) for step in (0, 1e-5))
        slope = (here.value - further.value) / 1e-5
        assert abs(here.value / slope) < 1e-10
        assert result.stderr == approx(here.stderr / slope, rel=0.01)
    slope = jax.grad(fee)(market, engine).equity.sigma
    assert slope == approx(jax.grad(fee)(market).equity.sigma, rel=0.02)
    with pytest.raises(vx.InputError, match="No fair fee exists"):
        vx.fair_fee(PLAIN, black_scholes(rate=0.0), engine)


def test_a_guarantee_worth_more_than_the_premium_has_no_fair_fee():
    with pytest.raises(vx.InputError, match="No fair fee exists"):
        vx.fair_fee(IMPOSSIBLE, black_scholes())


def test_no_guarantee_needs_no_fee():
    assert vx.fair_fee(vx.VariableAnnuity(100.0, 10), black_scholes()).value == 0


YEARLY = vx.VariableAnnuity(100.0, 10, riders=vx.GMAB(), periods_per_year=1)


@pytest.mark.parametrize(
    "engine", [vx.ClosedForm(), vx.PDE(), *(vx.MonteCarlo(8192, 1, key) for key in range(4))]
)
def test_a_value_that_only_tends_to_zero_has_no_fair_fee(engine):
    # At a zero rate the value is that of a call on the account, whatever the fee.
    for sigma in (0.2, 0.05):
        with pytest.raises(vx.InputError, match="No fair fee exists"):
            vx.fair_fee(YEARLY, black_scholes(sigma, rate=0.0), engine)
    exact = vx.fair_fee(YEARLY, black_scholes(rate=0.002)).value
    result = vx.fair_fee(YEARLY, black_scholes(rate=0.002), engine)
    assert_within_errors(result.value, result.stderr, exact, relative=1e-3)


@pytest.mark.slow
def test_under_jit_a_fee_that_is_only_noise_is_nan():
    @jax.jit
    def simulated(rate, key):
        return vx.fair_fee(YEARLY, black_scholes(rate=rate), vx.MonteCarlo(8192, 1, key))

    assert all(np.isnan(simulated(0.0, key).value) for key in range(4))
    result = simulated(0.04, 0)
    assert_within_errors(result.value, result.stderr, vx.fair_fee(YEARLY, black_scholes()).value)
