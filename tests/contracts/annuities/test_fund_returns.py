"""Bond indices, tracking errors and volatility targets, against formulas and plain loops."""

import dataclasses
import json
import operator

import equinox as eqx
import jax
import numpy as np
import pytest
from helpers import (
    SMOOTH,
    approx,
    assert_within_errors,
    black_scholes,
    bumped,
    central_difference,
    hybrid,
)
from scipy.integrate import quad
from scipy.stats import norm
from typer.testing import CliRunner

import vajax as vx
from vajax.cli.commands import app
from vajax.contracts.annuities import projection
from vajax.contracts.annuities.growth import fund_growth
from vajax.engines.block_runs import Run, block_source

CURVE = vx.YieldCurve([1, 5, 10], [0.02, 0.03, 0.035])
TARGET = vx.VolatilityTarget(0.1, 0.15, max_share=1.5, half_life=0.25, tracking_error=0.02)


@pytest.fixture(scope="module")
def world():
    """A market, its paths, and each kind of fund's monthly growth on them."""
    correlation = np.eye(4)
    correlation[0, 3] = correlation[3, 0] = 0.5
    names, vols = ("equity", "cash", "government", "credit"), [0.2, 0, 0, 0.06]
    market = vx.Market(
        100.0,
        CURVE,
        vx.Heston(**SMOOTH),
        vx.G2PlusPlus(0.5, 0.01, 0.04, 0.015, -0.6),
        vx.Correlation([0.1, 0.2]),
        0.02,
        indices=vx.Indices(names, vols, correlation, [1, 50, 200], durations=[0, 7, 4]),
    )
    funds = {name: vx.Allocation([1], np.eye(4)[[i]]) for i, name in enumerate(names)} | {
        "mixed": vx.Allocation([1], [[0.25] * 4], tracking_error=0.1),
        "rolled": vx.Fund(0.0, bond_term=7.0),
        "tracker": vx.Fund(1.0, tracking_error=0.03),
        "target": TARGET,
    }
    policy = vx.VariableAnnuity(1.0, 5, fund=TARGET, reinvest_dividends=True)
    job = vx.MonteCarlo(65_536, 12).plan(policy, market, is_whole=True)[0]._replace(block_size=8192)

    @eqx.filter_jit
    def simulated(job, funds):
        paths = Run.of(job, block_source(job, 0)).simulation.paths
        periods = projection.periods(policy, paths.times)
        policies = {name: dataclasses.replace(policy, fund=x) for name, x in funds.items()}
        growth = {name: fund_growth(x, paths, job.market, periods) for name, x in policies.items()}
        times = paths.times[:, None]
        bonds = {x: job.market.bond(times, times + x, paths.rate_factors) for x in (4, 7)}
        return paths, growth, bonds

    return jax.device_get(simulated(job, funds))


def assert_mean(samples, expected, **allowance):
    pairs = samples.reshape(2, -1).mean(axis=0)
    assert_within_errors(pairs.mean(), pairs.std() / len(pairs) ** 0.5, expected, **allowance)


def test_a_bond_fund_falls_by_its_duration_times_the_rise_in_its_yield(world):
    paths, growth, bonds = world
    cash = paths.discount[:-1] / paths.discount[1:]
    np.testing.assert_allclose(growth["cash"], cash, rtol=1e-12)
    # The part of the credit fund that follows equity is taken out, since equity moves with rates.
    returns = {7: growth["government"], 4: growth["credit"] - 0.15 * (growth["equity"] - cash)}
    for duration, own in returns.items():
        rise, excess = np.diff(-np.log(bonds[duration]) / duration, axis=0), own / cash - 1
        rise -= rise.mean(axis=1, keepdims=True)
        assert (excess * rise).sum() / (rise**2).sum() == approx(-duration, rel=0.02)
    # `Fund` buys and sells the model's own bonds, whose term shortens within each month.
    gap = np.log(growth["government"] / growth["rolled"])
    assert gap.std() < 0.01 * np.log(growth["rolled"]).std()


def test_each_discounted_fund_is_a_martingale(world):
    paths, growth, _ = world
    for own in growth.values():
        levels = np.cumprod(own, axis=0) * paths.discount[1:]
        for month in (0, 11, 59):
            assert_mean(levels[month], 1.0, absolute=1e-12)
        # Nor can its past foretell its gains.
        assert_mean((levels[-1] - levels[29]) * (levels[29] > 1), 0.0, absolute=1e-12)


def test_a_tracking_error_is_the_volatility_around_the_index_and_independent_of_it(world):
    _, growth, _ = world
    gaps = np.log(growth["tracker"] / growth["equity"])
    assert gaps.std() * 12**0.5 == approx(0.03, rel=0.005)
    for other in (growth["equity"], growth["government"], growth["credit"], np.roll(gaps, 1, 0)):
        assert abs(np.corrcoef(gaps.ravel(), other.ravel())[0, 1]) < 4 * (2 / gaps.size) ** 0.5


def test_a_volatility_target_is_near_its_target(world):
    _, growth, _ = world
    assert np.log(growth["target"][12:]).std() * 12**0.5 == approx(0.11, abs=0.015)


def test_a_volatility_target_on_scenarios_equals_a_plain_loop():
    market = dataclasses.replace(black_scholes(0.1), rates=vx.HullWhite(0.05, 0.01))
    scenarios = vx.generate_scenarios(market, paths=2000, years=2.5, zero_terms=())
    block = next(iter(scenarios.blocks(["index", "deflator"])))
    index, deflator = block["index"], block["deflator"]
    account, variance, kept, shares = 100.0, 0.15**2, 0.5 ** (1 / 3), []
    for growth, cash in zip(index[1:] / index[:-1], deflator[:-1] / deflator[1:], strict=True):
        shares.append(share := np.minimum(1.5, 0.1 / np.sqrt(variance)))
        account = account * (share * growth + (1 - share) * cash)
        variance = kept * variance + (1 - kept) * 12 * np.log(growth) ** 2
    assert 0 < np.mean(shares[-1] == 1.5) < 0.5

    def losses(error, seed=0):
        fund = dataclasses.replace(TARGET, tracking_error=error)
        policy = vx.VariableAnnuity(100.0, 2.5, riders=vx.GMAB(vx.Premium(3.0)), fund=fund)
        return vx.losses(policy, scenarios, seed=seed).values

    assert losses(0.0)[:1024] == approx(deflator[-1] * (300 - account), rel=1e-9)
    deflators = np.hstack([x["deflator"][-1] for x in scenarios.blocks(["deflator"])])
    plain, one, other = (300 - losses(*x) / deflators for x in ((0.0,), (0.04,), (0.04, 1)))
    gaps = np.log([one / plain, other / plain])
    assert gaps.std(axis=1) == approx([0.04 * 2.5**0.5] * 2, rel=4 / 4000**0.5)
    assert len(np.unique(gaps.round(12))) == gaps.size
    with pytest.raises(vx.InputError, match="2 indices, and the scenarios hold 1"):
        vx.price_on(vx.VariableAnnuity(1.0, 1, fund=vx.Allocation([1], [[0, 1]])), scenarios)


JOB = """
[market]
spot = 100.0
curve = { flat = 0.01 }
equity = { model = "black-scholes", sigma = 0.2 }
rates = { model = "hull-white", mean_reversion = 0.1, sigma = 0.015 }
[market.indices]
names = ["equity", "bonds"]
vols = [0.2, 0.0]
correlation = [[1, 0], [0, 1]]
spots = [50.0]
durations = [8.0]
[engine]
paths = 16_384
control_variates = false
[portfolio]
funds = [[0, 1]]
tracking_error = 0.03
mortality = { model = "makeham", a = 0.0, b = 1e-30 }
[contract]
type = "variable-annuity"
premium = 100.0
term = 3
riders = ["gmab"]
index_level = [100.0, 50.0]
fund = { shares = [1.0], funds = [[0, 1]], tracking_error = 0.03 }
"""


def bond_put(level=50.0, rate=0.01, duration=8.0, sigma=0.015, error=0.03):
    """Black's formula. The forward's volatility is the index's less that of a bond to the term."""

    def exposure(years):
        return sigma * (1 - np.exp(-0.1 * years)) / 0.1

    variance = quad(lambda left: (exposure(duration) - exposure(left)) ** 2 + error**2, 0, 3)[0]
    account, strike = 2 * level, 100 * np.exp(-3 * rate)
    upper = (np.log(strike / account) + variance / 2) / variance**0.5
    return strike * norm.cdf(upper) - account * norm.cdf(upper - variance**0.5)


def slope(function):
    return (function(1e-5) - function(-1e-5)) / 2e-5


EXACT = {
    "value": bond_put(),
    "delta_bonds": slope(lambda x: bond_put(level=50 + x)),
    "rho": slope(lambda x: bond_put(rate=0.01 + x)),
    "rho_with_bonds": slope(lambda x: bond_put(50 * np.exp(-8 * x), 0.01 + x)),
}


@pytest.fixture
def job(tmp_path):
    (path := tmp_path / "job.toml").write_text(JOB)
    return path


@pytest.mark.slow
def test_a_guarantee_on_a_bond_fund_has_blacks_greeks(job):
    job = vx.read_job(job)
    greeks = vx.greeks(job.contract, job.market, job.engine)
    for where, exact in [
        (lambda x: x.value, EXACT["value"]),
        (lambda x: x.rho, EXACT["rho"]),
        (lambda x: x.rho_with_bonds, EXACT["rho_with_bonds"]),
        (lambda x: x.gradient.indices.spots, EXACT["delta_bonds"]),
        (lambda x: x.gradient.indices.durations, slope(lambda x: bond_put(duration=8 + x))),
        (lambda x: x.gradient.rates.sigma, slope(lambda x: bond_put(sigma=0.015 + x))),
    ]:
        assert_within_errors(where(greeks), where(greeks.stderr), exact)
        assert where(greeks.stderr) < 0.03 * abs(exact)


@pytest.mark.slow
def test_so_has_a_book(job, tmp_path):
    book = tmp_path / "book.csv"
    book.write_text(
        "riders,base,guarantee,account,age,duration,term,fee\ngmab,premium,100,100,50,0,3,0"
    )
    command = ["portfolio", book, "--job", job, "--out", tmp_path / "out", "--json"]
    report = json.loads(CliRunner().invoke(app, list(map(str, command))).stdout)
    for name, exact in EXACT.items():
        assert_within_errors(report["totals"][name], report["totals_stderr"][name], exact)
        assert report["totals_stderr"][name] < 0.03 * abs(exact)


def test_a_saved_market_keeps_its_durations_and_a_new_curve_moves_its_bonds(job, tmp_path):
    market = vx.read_job(job).market
    vx.save_market(market, tmp_path / "market.toml")
    assert eqx.tree_equal(vx.load_market(tmp_path / "market.toml"), market)
    moved = market.with_curve(vx.YieldCurve([8, 20], [0.02, 0.05]))
    assert moved.indices.spots == approx([50 * np.exp(-0.08)])


def assert_greeks_match_differences(policy, market, engine, places):
    """Each of `places` is an array in the market. Prices share their noise, and their kernel."""
    greeks = vx.greeks(policy, market, engine)

    def difference(where, step, figure="value"):
        def at(market):
            return getattr(vx.greeks(policy, market, engine), figure)

        return central_difference(at, market, where, step)

    for where in (lambda x: x.spot, lambda x: x.curve.rates, *places):
        # Only the few paths that cross a kink tell the two apart.
        allowed = {"rel": 1e-4, "abs": 0.1 * float(where(greeks.stderr.gradient).sum())}
        assert where(greeks.gradient).sum() == approx(difference(where, 1e-5), **allowed)
    if isinstance(market.equity, vx.Heston):
        vega = 0.4 * difference(lambda x: x.equity.v0, 0.002)
    else:
        vega = difference(lambda x: x.equity.sigma, 0.002)
    assert_within_errors(greeks.vega, greeks.stderr.vega, vega)
    # The difference counts the paths that cross the kink, on each of which delta moves by under 1.
    gamma = difference(lambda x: x.spot, 3.0, "delta")
    error = np.hypot(greeks.stderr.gamma, (gamma / (6 * engine.paths)) ** 0.5)
    assert_within_errors(greeks.gamma, error, gamma)
    assert greeks.stderr.vega < 0.03 * vega
    assert error < 0.07 * gamma
    return greeks


def assert_slopes_in_the_fund(policy, market, engine, names):
    def value(policy):
        return vx.greeks(policy, market, engine).value

    slopes = eqx.filter_grad(lambda x: vx.price(x, market, engine).value)(policy)
    for name in names:
        where = operator.attrgetter(f"fund.{name}")
        assert where(slopes).sum() == approx(
            central_difference(value, policy, where, 1e-5), rel=2e-3
        )


@pytest.mark.slow
@pytest.mark.parametrize("is_hybrid", [False, pytest.param(True, marks=pytest.mark.large)])
def test_a_balanced_funds_greeks_match_differences(job, is_hybrid):
    job = vx.read_job(job)
    policy = dataclasses.replace(
        job.contract, fund=dataclasses.replace(job.contract.fund, funds=[[0.6, 0.4]])
    )
    indices = dataclasses.replace(
        job.market.indices, vols=[0.2, 0.05], correlation=[[1, 0.3], [0.3, 1]]
    )
    market = dataclasses.replace(hybrid() if is_hybrid else job.market, indices=indices)
    engine = dataclasses.replace(job.engine, paths=131_072) if is_hybrid else job.engine
    places = map(operator.attrgetter, ("indices.durations", "indices.spots", "rates.sigma"))
    greeks = assert_greeks_match_differences(policy, market, engine, places)

    def shifted(rise):
        curve = bumped(market.curve, lambda x: x.rates, rise)
        return vx.greeks(policy, market.with_curve(curve), engine).value

    assert greeks.rho_with_bonds == approx(slope(shifted), rel=1e-3)
    if is_hybrid:
        assert_slopes_in_the_fund(policy, market, engine, ["tracking_error"])


@pytest.mark.slow
@pytest.mark.parametrize("is_hybrid", [False, pytest.param(True, marks=pytest.mark.large)])
def test_a_volatility_targets_greeks_match_differences(is_hybrid):
    fund = dataclasses.replace(TARGET, max_share=0.8, half_life=1.0)
    policy = vx.VariableAnnuity(100.0, 1, 0.01, vx.GMAB(), fund=fund, index_level=100.0)
    market = hybrid() if is_hybrid else black_scholes(0.13)
    engine = vx.MonteCarlo(65_536 if is_hybrid else 16_384, 12, control_variates=False)
    assert_greeks_match_differences(policy, market, engine, [])
    assert_slopes_in_the_fund(policy, market, engine, vars(fund))


@pytest.mark.parametrize(
    ("fund", "reason"),
    [(TARGET, "depends on the path"), (vx.Fund(0.6, tracking_error=0.02), "noise of the fund's")],
)
def test_what_cannot_follow_a_fund_says_so(fund, reason):
    policy = vx.VariableAnnuity(100.0, 2, riders=vx.GMWB(0.1), fund=fund)
    for engine in (vx.PDE(), vx.Fourier(), vx.MomentMatching()):
        with pytest.raises(vx.InputError, match=f"{reason}.*Use MonteCarlo"):
            vx.price(policy, black_scholes(), engine)
    if fund is TARGET:
        with pytest.raises(vx.InputError, match="No hedge follows a VolatilityTarget"):
            vx.backtest(policy, black_scholes())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: vx.VolatilityTarget(10, 0.2), "target = 10.*0.1 for 10 percent"),
        (lambda: vx.VolatilityTarget(0.1, 0.2, half_life=21), "half_life = 21.*in years"),
        (lambda: vx.Fund(0.6, tracking_error=2), "tracking_error = 2.*0.02 for 2 percent"),
        (lambda: vx.Allocation([1], [[1]], tracking_error=[0, 0]), "one for each fund"),
        (lambda: vx.Indices(("a", "b"), [0.2, 0], np.eye(2), [1], durations=[0, 5]), "each of b"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(vx.InputError, match=message):
        make()


def test_a_job_knows_a_volatility_target(tmp_path):
    head = JOB.partition("fund = {")[0]
    (path := tmp_path / "job.toml").write_text(head + "fund = { target = 0.1, estimate = 0.2 }")
    assert eqx.tree_equal(vx.read_job(path).contract.fund, vx.VolatilityTarget(0.1, 0.2))
