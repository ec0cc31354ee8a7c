import json

import jax
import numpy as np
import pytest
from helpers import (
    GREEKS,
    MARKET_JOB,
    approx,
    assert_same_greeks,
    black_scholes,
    bumped,
    central_difference,
    heston,
    hybrid,
)
from numpy.testing import assert_allclose
from references import HESTON_GRADIENTS, HYBRID_PUTS, named
from typer.testing import CliRunner

import vajax as vx
from vajax.cli.commands import app

PDE = vx.PDE()
COARSE = vx.PDE(120, 24, balance_nodes=11, time_steps=40)
PUT = vx.Put(100.0, 15.0)


@pytest.mark.slow
def test_an_array_of_options_and_its_greeks():
    calls = vx.Call([90.0, 103.0], [[0.0], [1 / 365], [0.5], [40.0]])
    market = black_scholes(0.3, dividend_yield=0.01)
    ours, exact = vx.greeks(calls, market, PDE), vx.greeks(calls, market)
    for name in GREEKS:
        assert_allclose(
            getattr(ours, name), getattr(exact, name), rtol=2e-3, atol=3e-5, err_msg=name
        )


@pytest.mark.parametrize(("parameters", "rate", "price", "slopes"), HESTON_GRADIENTS)
def test_heston_gradients(parameters, rate, price, slopes):
    greeks = vx.greeks(PUT, heston(named(parameters), rate), PDE)
    ours = [*jax.tree.leaves(greeks.gradient.equity), greeks.rho, greeks.delta]
    assert greeks.value == approx(price, rel=1e-3)
    assert_allclose(ours, slopes, rtol=0.005, atol=0.01)


@pytest.mark.parametrize(
    "changes", [{"xi": 0.0}, {"kappa": 0.0}, {"rho": 1.0}, {"v0": 0.0}, {"kappa": 15.0, "xi": 3.4}]
)
def test_parameters_on_their_edges(changes):
    market = heston(**changes)
    assert vx.greeks(PUT, market, PDE).value == approx(vx.price(PUT, market).value, abs=0.02)


@pytest.mark.parametrize(("parameters", "a", "sigma", "correlation", "term", "exact"), HYBRID_PUTS)
def test_heston_hull_white_puts(parameters, a, sigma, correlation, term, exact):
    market = hybrid(named(parameters), a, sigma, correlation)
    assert vx.price(vx.Put(100.0, term), market, PDE).value == approx(exact, rel=1e-3)


WITHDRAWALS = vx.VariableAnnuity(100.0, 10, 0.005, vx.GMWB(0.1, 1), periods_per_year=1)
HYBRID = hybrid(sigma=0.015, vol_rate=-0.2)


@pytest.mark.slow
def test_withdrawals_under_heston_hull_white_agree_with_simulation():
    exact = vx.greeks(WITHDRAWALS, HYBRID, PDE)
    ours = vx.greeks(WITHDRAWALS, HYBRID, vx.MonteCarlo(131_072, 24))
    for result in (exact, ours, ours.stderr):
        print([float(getattr(result, name)) for name in GREEKS])
    assert_same_greeks(ours, exact, relative=0.002)


@pytest.mark.slow
def test_second_order_convergence_in_three_dimensions():
    engines = [vx.PDE(40 * n, 12 * n, 7, time_steps=20 * n) for n in (1, 2, 4)]
    coarse, middle, fine = (vx.price(WITHDRAWALS, HYBRID, engine).value for engine in engines)
    order = np.log2((coarse - middle) / (middle - fine))
    print(coarse, middle, fine, order)
    assert 1.7 < order < 2.5


def test_the_gradients_memory_grows_far_slower_than_the_steps():
    def working_bytes(steps):
        value = lambda m: vx.price(PUT, m, vx.PDE(time_steps=steps)).value  # noqa: E731
        compiled = jax.jit(jax.grad(value)).lower(black_scholes()).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert working_bytes(10_000) < 0.05 * 10_000 * 400 * 8


def surrendering(**terms):
    return vx.VariableAnnuity(100.0, 5, 0.03, vx.GMAB(), periods_per_year=1, **terms)


def test_optimal_surrender_against_a_binomial_tree():
    steps, charges = 2000, [0.02, 0.01]
    up, dt = np.exp(0.2 * np.sqrt(5 / steps)), 5 / steps
    chance = (np.exp(0.04 * dt) - 1 / up) / (up - 1 / up)
    accounts = lambda n: 100 * up ** np.arange(-n, n + 1, 2) * np.exp(-0.03 * n * dt)  # noqa: E731
    receipts = np.maximum(accounts(steps), 100)
    for n in range(steps - 1, -1, -1):
        receipts = np.exp(-0.04 * dt) * (chance * receipts[1:] + (1 - chance) * receipts[:-1])
        if n and n % 400 == 0:
            receipts = np.maximum(receipts, accounts(n) * (1 - [*charges, 0, 0][n // 400 - 1]))
    policy = surrendering(behaviour=vx.Optimal(), surrender_charges=charges)
    assert vx.price(policy, black_scholes()).value == approx(receipts[0] - 100, abs=0.003)
    with pytest.raises(vx.InputError, match=r"working backward\. Use PDE"):
        vx.price(policy, black_scholes(), vx.MonteCarlo())


@pytest.mark.slow
def test_optimal_behaviour_under_heston():
    def policy(penalty, behaviour=vx.Optimal(surrender=True), charge=0.1):  # noqa: B008
        terms = {"behaviour": behaviour, "surrender_charges": charge, "periods_per_year": 1}
        return vx.VariableAnnuity(100.0, 5, 0.02, vx.GMWB(0.2, 1, penalty), **terms)

    def value(policy, market=heston()):  # noqa: B008
        return vx.price(policy, market, COARSE).value

    # With every way out closed, the holder gains only by deferring; opening each adds more.
    values = [
        value(policy(1.0, None)),
        value(policy(1.0, charge=1.0)),
        value(policy(0.1, charge=1.0)),
    ]
    assert np.diff([*values, value(policy(0.1, charge=0.0))]).min() > -1e-9
    assert values[2] > values[0] + 0.1
    constant = value(policy(0.1), heston(xi=0.0, theta=0.04))
    assert constant == approx(value(policy(0.1), black_scholes()), abs=0.005)
    greeks = vx.greeks(policy(0.1), heston(), COARSE)
    for where, step in ((lambda m: m.equity.theta, 0.002), (lambda m: m.curve.rates, 0.002)):
        expected = central_difference(lambda m: value(policy(0.1), m), heston(), where, step)
        assert where(greeks.gradient).sum() == approx(expected, rel=0.01)


DAY, FEE, LIFE = 1 / 365, 0.01, vx.Life(80, vx.Makeham())


@jax.jit
def in_spot(policy, market):
    """Delta and gamma, for less compiling than all the Greeks take."""
    value = lambda x: vx.price(policy, bumped(market, lambda m: m.spot, x), PDE).value  # noqa: E731
    return jax.jvp(lambda x: jax.jvp(value, (x,), (1.0,))[1], (0.0,), (1.0,))


def on_the_eve(rider, account, life=None, **terms):
    terms = {"duration": 5 - DAY, "account": account, "periods_per_year": 1} | terms
    return vx.VariableAnnuity(100.0, 10, FEE, rider, life, **terms)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "market"), [("gmwb", black_scholes()), ("glwb", heston())])
def test_delta_and_gamma_a_day_before_a_withdrawal(kind, market):
    # What tomorrow's 10 leaves is too little to last. The insurer gains it all, in fees and smaller
    # claims, but for the share that is `lost` to heirs. So the value is linear, plus a put.
    if kind == "gmwb":
        rider, life, lost, alive = vx.GMWB(0.1, base=vx.Premium(current=60.0)), None, 0.0, 1.0
    else:
        rider, life = vx.GLWB(0.1, base=vx.Premium(current=100.0)), LIFE
        alive, later = vx.Makeham().survival(80, [DAY, 1 + DAY])
        lost = np.exp(-FEE) * (alive - later)
    for account in (9.8, 10.0, 10.1):
        held = account / 100 * np.exp(-FEE * DAY)
        put = vx.greeks(vx.Put(10 / held, DAY), market)
        delta, gamma = in_spot(on_the_eve(rider, account, life), market)
        linear = held * (1 - alive + lost) - account / 100
        assert delta == approx(linear + lost * held * put.delta, abs=1e-5)
        assert gamma == approx(lost * held * put.gamma, rel=0.01, abs=1e-8)


@pytest.mark.slow
def test_delta_and_gamma_a_day_before_a_death_benefit():
    rider = vx.GMDB(vx.Premium(current=100.0))
    for account in (99.0, 100.0, 102.0):
        policy = on_the_eve(rider, account, LIFE, periods_per_year=12)
        exact = vx.greeks(policy, black_scholes())
        assert_allclose(in_spot(policy, black_scholes()), [exact.delta, exact.gamma], rtol=0.001)


@pytest.mark.slow
def test_the_error_estimate_of_an_array_of_options_under_jit():
    puts = vx.Put([80.0, 100.0], [[1.0], [15.0]])
    engine = vx.PDE(60, 16, time_steps=20, estimate_error=True)
    result = jax.jit(lambda market: vx.price(puts, market, engine))(heston())
    assert_allclose(result.bias, result.value - vx.price(puts, heston()).value, rtol=0.15)


@pytest.mark.slow
def test_the_error_estimate_sees_the_rate_and_a_policys_steps():
    market = black_scholes(rates=vx.HullWhite(0.05, 0.02))
    policy = vx.VariableAnnuity(100.0, 10, FEE, vx.GMAB(), periods_per_year=1)
    exact = vx.price(policy, market).value
    result = vx.price(policy, market, vx.PDE(rate_nodes=3, time_steps=1, estimate_error=True))
    assert result.bias == approx(result.value - exact, rel=0.35)


def test_a_job_asks_for_the_error_estimate(tmp_path):
    (job := tmp_path / "job.toml").write_text(
        MARKET_JOB + '[contract]\ntype = "put"\nstrike = 100.0\nterm = 15.0\n'
        '[engine]\nname = "pde"\nestimate_error = true\n'
        "[output]\ngreeks = false\n"
    )
    report = json.loads(CliRunner().invoke(app, ["value", str(job), "--json"]).stdout)
    plain, exact = (vx.price(PUT, black_scholes(), engine) for engine in (PDE, None))
    assert plain.bias is None
    assert report["value"] == approx(plain.value, rel=1e-12)
    assert report["bias"] == approx(plain.value - exact.value, rel=0.02)
    assert "grid bias" in repr(vx.price(PUT, black_scholes(), vx.PDE(estimate_error=True)))
    with pytest.raises(vx.InputError, match="estimate_error"):
        vx.PDE(estimate_error="yes")
    with pytest.raises(vx.InputError, match="nodes to estimate its error"):
        vx.price(PUT, hybrid(), vx.PDE(2000, 400, 21, estimate_error=True))
