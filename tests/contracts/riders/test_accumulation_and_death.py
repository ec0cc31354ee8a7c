import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    STICKY,
    approx,
    assert_matches_differences,
    assert_same_greeks,
    assert_within_errors,
    black_scholes,
    bumped,
    heston,
    hybrid,
)
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats

import vajax as vx
from vajax.models.simulation.paths import Paths

LIFE = vx.Life(55)
ENGINE = vx.MonteCarlo(100_000)


def policy(*riders, term=15, fee=0.01, life=LIFE, **rest):
    return vx.VariableAnnuity(100.0, term, fee, riders, life, **rest)


ROLL_UP = policy(vx.GMAB(vx.RollUp(0.02)), vx.GMDB())
RATCHET = policy(vx.GMAB(vx.Ratchet()), vx.GMDB(vx.Ratchet()), account=100.0)


def test_gmab_is_a_put_on_the_charged_fund():
    result = vx.price(policy(vx.GMAB(vx.RollUp(0.02)), life=None, charges=0.005), heston())
    put = vx.price(vx.Put(100 * 1.02**15, 15.0), heston(dividend_yield=0.015)).value
    assert result.parts["gmab"] == approx(put, rel=1e-10)
    assert result.parts["fees"] == approx(-100 * (1 - np.exp(-0.015 * 15)) * 2 / 3)
    assert result.value == approx(sum(result.parts.values()))


def test_one_scenario_by_hand():
    table = vx.LifeTable([0.1, 0.2], first_age=60)
    contract = policy(
        vx.GMAB(vx.RollUp(0.1)),
        vx.GMDB(vx.Ratchet()),
        term=2,
        fee=-np.log(0.9),
        life=vx.Life(60, table),
        periods_per_year=1,
    )
    paths = Paths(
        jnp.arange(3.0), jnp.array([[50.0], [75], [37.5]]), jnp.array([[1], [0.9], [0.8]])
    )
    parts = contract.outcome(paths, black_scholes()).parts
    # The account goes 150, 135 after the fee, then 67.5 and 60.75.
    assert_allclose(parts["fees"], -(0.9 * 15 + 0.8 * 0.9 * 6.75))
    assert_allclose(parts["gmdb"], 0.8 * 0.9 * 0.2 * (135 - 60.75))
    assert_allclose(parts["gmab"], 0.8 * 0.72 * (121 - 60.75))


class Monthly(vx.Mortality):
    """Survival given month by month."""

    alive: jax.Array

    def cohort_survival(self, age, years, duration):
        return jnp.interp(12 * years, jnp.arange(len(self.alive)), self.alive)


# Hardy (2003), chapter 8: guarantees of 60, 80, 100 and 120 at 5, 10 and 20 years. Her monthly
# probabilities of death, net of lapses, are printed to two digits.
HARDY_DEATHS = np.repeat(np.r_[29:38, 36] * 1e-5, [14, 16, 19, 17, 19, 20, 26, 34, 64, 11])
HARDY_GMMB = [
    [0.552, 0.607, 0.218],
    [2.341, 1.704, 0.477],
    [5.883, 3.438, 0.833],
    [11.125, 5.747, 1.27],
]
HARDY_GMDB = [
    [0.0062, 0.0307, 0.0957],
    [0.0393, 0.1194, 0.2758],
    [0.1395, 0.3154, 0.6058],
    [0.3329, 0.6426, 1.1045],
]
HARDY_GROWING = [[0.088, 0.36, 1.299], [0.249, 0.754, 2.227], [0.509, 1.296, 3.363]]


def hardy_table(rider, levels, alive, charges=-np.log(0.97)):  # noqa: B008
    def cost(level, term):
        contract = policy(
            rider(level), term=term, fee=0.0, life=vx.Life(50, Monthly(alive)), charges=charges
        )
        return vx.price(contract, black_scholes(0.2, 0.06)).value

    return np.array([[cost(level, term) for term in (5, 10, 20)] for level in levels])


def test_hardy_maturity_benefits():
    in_force = jnp.array(
        np.interp(np.arange(241), [0, 60, 120, 240], [1, 0.6552, 0.42247, 0.15972])
    )
    arguments = lambda level: vx.GMMB(vx.Premium(level)), (0.6, 0.8, 1.0, 1.2), in_force
    above, below = hardy_table(*arguments), hardy_table(*arguments, -12 * np.log(0.9975))
    print(above / HARDY_GMMB - 1, below / HARDY_GMMB - 1)
    # The two readings of her 3% charge bracket the printed values.
    assert np.all((below < HARDY_GMMB) & (above > HARDY_GMMB))
    assert_allclose([above, below], [HARDY_GMMB] * 2, rtol=0.01)


def test_hardy_death_benefits():
    alive = jnp.array(1 - np.append(0, np.cumsum(HARDY_DEATHS)))
    level = hardy_table(lambda level: vx.GMDB(vx.Premium(level)), (0.6, 0.8, 1.0, 1.2), alive)
    assert_allclose(level, HARDY_GMDB, rtol=0.004, atol=5e-5)
    # Her growth counts to the start of the month of death.
    growing = hardy_table(
        lambda level: vx.GMDB(vx.RollUp(0.05, level / 1.05 ** (1 / 12))), (0.8, 1.0, 1.2), alive
    )
    print(level / HARDY_GMDB - 1, growing / HARDY_GROWING - 1)
    assert_allclose(growing, HARDY_GROWING, rtol=0.006)


def test_roll_up_can_be_annual_and_can_stop():
    def claim(base):
        contract = policy(vx.GMAB(base), term=2.5, life=None, account=0.0)
        return vx.price(contract, black_scholes(rate=0.0)).value

    assert claim(vx.RollUp(0.1)) == approx(100 * 1.1**2.5)
    assert claim(vx.RollUp(0.1, years=1)) == approx(110)
    assert claim(vx.RollUp(0.1, annual=True)) == approx(121)


@pytest.mark.slow
def test_fourier_and_simulation_agree_in_every_part_and_greek():
    market = heston(STICKY, dividend_yield=0.01)
    ours, exact = vx.greeks(ROLL_UP, market, ENGINE), vx.greeks(ROLL_UP, market)
    assert_same_greeks(ours, exact, relative=0.005)
    ours, exact = vx.price(ROLL_UP, market, ENGINE), vx.price(ROLL_UP, market)
    for name, part in exact.parts.items():
        assert_within_errors(ours.parts[name], ours.parts_stderr[name], part, 0.005)


def test_delta_and_gamma_move_the_account_and_not_the_guarantee():
    contract = policy(vx.GMAB(vx.RollUp(0.02)), vx.GMDB(), account=90.0)
    market = vx.Market(4000.0, vx.YieldCurve.flat(0.04), vx.BlackScholes(0.2))
    low, middle, high = (
        vx.price(bumped(contract, lambda p: p.account, step), market).value
        for step in (-0.01, 0, 0.01)
    )
    greeks, units = vx.greeks(contract, market), 90 / 4000
    assert greeks.delta == approx(units * (high - low) / 0.02, rel=1e-6)
    assert greeks.gamma == approx(units**2 * (high - 2 * middle + low) / 1e-4, rel=1e-4)
    assert jax.grad(lambda m: vx.price(contract, m).value)(market).spot == approx(greeks.delta)


def test_two_year_ratchet_against_quadrature():
    def second_year(z):
        account = 100 * np.exp(0.02 + 0.2 * z)
        strike = max(100, account)
        upper = (np.log(account / strike) + 0.06) / 0.2
        put = strike * np.exp(-0.04) * stats.norm.cdf(0.2 - upper) - account * stats.norm.cdf(
            -upper
        )
        return np.exp(-0.04) * put * stats.norm.pdf(z)

    exact = integrate.quad(second_year, -9, 9, points=[-0.1])[0]
    result = vx.price(policy(vx.GMAB(vx.Ratchet()), term=2, fee=0.0, life=None), black_scholes())
    assert result.method == "monte-carlo"
    assert_within_errors(result.value, result.stderr, exact)


@pytest.mark.slow
def test_ratchet_greeks_match_common_random_number_differences():
    market = hybrid(STICKY, equity_rate=0.2, vol_rate=-0.4)
    bumps = [
        (lambda m: m.equity.v0, 0.02),
        (lambda m: m.equity.theta, 0.004),
        (lambda m: m.correlation.vol_rate, 0.2),
        (lambda m: m.curve.rates, 0.001),
    ]
    shorter = policy(*RATCHET.riders, term=5, account=100.0)
    greeks = assert_matches_differences(shorter, market, bumps, paths=32_768)
    for name in ("v0", "theta"):
        error, slope = (getattr(x.gradient.equity, name) for x in (greeks.stderr, greeks))
        assert error < 0.05 * slope


@pytest.mark.usefixtures("_hastily")
@pytest.mark.parametrize(
    "engine", [vx.Fourier(), vx.MonteCarlo(1000)], ids=["fourier", "simulated"]
)
def test_a_policy_that_matures_today(engine):
    greeks = vx.greeks(policy(vx.GMAB(), vx.GMDB(), term=0, account=80.0), heston(), engine)
    assert_allclose(
        [greeks.value, greeks.delta, greeks.gamma, greeks.vega], [20, -0.8, 0, 0], atol=1e-6
    )


@pytest.mark.parametrize("engine", [vx.Fourier(), ENGINE], ids=["fourier", "simulated"])
def test_an_empty_account_is_paid_its_guarantee(engine):
    contract = policy(
        vx.GMAB(vx.Ratchet() if engine is ENGINE else vx.Premium()), life=None, account=0.0
    )
    greeks = vx.greeks(contract, black_scholes(), engine)
    expected = 100 * np.exp(-0.6)
    assert_allclose(
        [greeks.value, greeks.rho, greeks.delta], [expected, -15 * expected, 0], atol=1e-6
    )


@pytest.mark.slow
def test_a_life_that_outlasts_its_table_has_a_finite_gradient():
    contract = policy(
        vx.GMDB(), term=5, life=vx.Life(60, vx.LifeTable([0.5, 1.0], 60)), account=0.0
    )
    value, gradient = jax.value_and_grad(lambda p: vx.price(p, black_scholes(rate=0.0)).value)(
        contract
    )
    assert value == approx(100)
    assert_allclose(gradient.life.mortality.qx[0], 0, atol=1e-9)


@given(st.floats(0, 0.05), st.floats(0.001, 0.02), st.floats(20, 90), st.floats(1, 1e7))
def test_value_rises_with_the_guarantee_and_scales_with_the_premium(rate, more, age, premium):
    def value(rate, premium):
        riders = vx.GMAB(vx.RollUp(rate)), vx.GMDB()
        return vx.price(vx.VariableAnnuity(premium, 15, 0.01, riders, vx.Life(age)), heston()).value

    assert value(rate + more, 100.0) > value(rate, 100.0)
    assert value(rate, premium) / premium == approx(value(rate, 100.0) / 100, abs=1e-10)


@pytest.mark.slow
@pytest.mark.usefixtures("_hastily")
@pytest.mark.parametrize(
    "engine", [vx.Fourier(), vx.MonteCarlo(1000), vx.PDE()], ids=lambda engine: engine.name
)
@pytest.mark.parametrize(("term", "account"), [(0, 80.0), (2, 0.0)])
def test_edge_policies_have_finite_gradients_in_their_own_numbers(engine, term, account):
    inputs = policy(vx.GMAB(), life=None, term=term, account=account), black_scholes()
    value, gradient = jax.value_and_grad(lambda inputs: vx.price(*inputs, engine).value)(inputs)
    assert value == approx(100 * np.exp(-0.04 * term) - account, abs=1e-3)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))
    assert gradient[0].premium == approx(np.exp(-0.04 * term), abs=1e-3)
