"""Hedges on simulated paths, against theory, the engines and a cash account kept by hand."""

import dataclasses
import itertools
import json
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
from helpers import STICKY, approx, assert_within_errors, black_scholes, heston, hybrid
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy import stats
from typer.testing import CliRunner

import vajax as vx
from vajax.cli.commands import app
from vajax.hedging.ageing import age
from vajax.hedging.calendar import Calendar
from vajax.hedging.puts import Puts
from vajax.hedging.world import simulated_world

EXAMPLE = Path(__file__).parents[2] / "examples" / "hedge.toml"
#: A one-year put, struck at the money.
PUT = vx.VariableAnnuity(100.0, 1, riders=vx.GMAB(), periods_per_year=4)
LADDER = ("none", "delta", "delta-rho", "delta-rho-vega")


def put_study(market=None, **options):
    options = {"paths": 4000, "strategies": ["delta"], "rebalances_per_year": 16} | options
    return vx.backtest(PUT, market or black_scholes(), **options)


def assert_no_mean_profit(study, absolute=0.0):
    summary = study.summary()
    assert_within_errors(summary["pnl"], summary["pnl_stderr"], 0.0, absolute=absolute)


def test_black_scholes_hedge_error_falls_as_the_root_of_the_step():
    vega = 100 * stats.norm.pdf(0.04 / 0.2 + 0.1)
    errors = {}
    for count in (16, 256):
        study = put_study(rebalances_per_year=count)
        assert_no_mean_profit(study)
        errors[count] = np.array([study.summary()["delta", x] for x in ("std", "std_stderr")])
        # Kamal and Derman (1999), good to a few percent.
        assert_within_errors(*errors[count], np.sqrt(np.pi / 4 / count) * vega * 0.2, relative=0.05)
    order = np.log(errors[16][0] / errors[256][0]) / np.log(16)
    print(errors, order)
    noise = np.hypot(*(error / std for std, error in errors.values())) / np.log(16)
    assert_within_errors(order, noise, 0.5, absolute=0.02)


def test_profit_is_what_a_cash_account_ends_with():
    market = black_scholes(dividend_yield=0.02)
    study = put_study(market, costs=vx.Costs(index=0.001))
    index, left = study.index, 1 - study.times[:-1, None]
    d1 = (np.log(index[:-1] / 100) + 0.04 * left) / (0.2 * np.sqrt(left))
    deltas = -np.exp(-0.02 * left) * stats.norm.cdf(-d1)
    assert np.allclose(study.holdings("delta")["index"], deltas, atol=1e-10)
    cash, units = vx.price(vx.Put(100.0, 1.0), market).value + np.zeros(4000), 0
    for today, tomorrow, wanted in zip(index[:-1], index[1:], deltas, strict=True):
        cash = cash - (wanted - units) * today - 0.001 * abs(wanted - units) * today
        units = wanted
        cash = cash * np.exp(0.04 / 16) + units * tomorrow * np.expm1(0.02 / 16)
    cash += units * index[-1] - 0.001 * abs(units) * index[-1] - np.maximum(100 - index[-1], 0)
    assert np.allclose(study.pnl["delta"], cash * np.exp(-0.04), atol=1e-9)
    assert study.attribution()["delta", "total"] == approx(cash.mean() * np.exp(-0.04))


def test_a_hedger_with_the_wrong_volatility_loses_the_difference_in_price():
    summary = put_study(world=black_scholes(0.3)).summary()
    right, wrong = (vx.price(vx.Put(100.0, 1.0), black_scholes(s)).value for s in (0.3, 0.2))
    assert_within_errors(summary["pnl"], summary["pnl_stderr"], wrong - right)


def test_gamma_and_time_explain_a_delta_hedge():
    study = put_study(rebalances_per_year=256)
    spread = study.attribution("std")
    assert spread["delta", "delta"] < 1e-10
    assert spread["delta", "residual"] < 0.25 * spread["delta", "total"]
    means = study.attribution()
    assert means["delta", "time"] == approx(-means["delta", "gamma"], rel=0.01)


@settings(max_examples=8)
@given(st.floats(0, 2), st.floats(0, 0.5))
def test_profit_is_linear_in_the_ratio_and_bands_save_costs(ratio, band):
    strategies = {"part": vx.Strategy(delta=ratio), "lazy": vx.Strategy(delta=1.0, band=band)}
    pnl = put_study().with_strategies(strategies).pnl
    assert np.allclose(pnl["part"], pnl["none"] + ratio * (pnl["delta"] - pnl["none"]))
    costs = put_study(costs=vx.Costs(0.01)).with_strategies(strategies).summary()
    assert costs["lazy", "costs"] <= costs["delta", "costs"] + 1e-12


@pytest.mark.slow
def test_optimised_ratios_do_better_on_paths_that_they_have_not_seen():
    study = put_study(rebalances_per_year=256, costs=vx.Costs(index=0.005))
    tuned = vx.optimise_hedge(study, "delta", steps=60)
    assert np.array_equal(tuned.pnl["delta"], study.pnl["delta"][2000:])
    summary = tuned.summary()
    objective = dict(zip(summary.rows, summary["costs"] + summary["std"], strict=True))
    assert objective["optimised"] < objective["delta"] - 8 * summary["optimised", "std_stderr"]
    assert tuned.strategies["optimised"].band[0] > 0


def test_the_example_gains_from_each_instrument():
    result = CliRunner().invoke(app, ["hedge", str(EXAMPLE), "--json"])
    assert result.exit_code == 0, result.output
    report, job = json.loads(result.stdout), vx.read_job(EXAMPLE)
    stds, errors = report["pnl_std"], report["summary"]["std_stderr"]
    for worse, better in (*itertools.pairwise(LADDER), ("delta", "minimum-variance")):
        assert stds[better] < stds[worse] - 2 * (errors[better] + errors[worse])
    summary = {name: np.array(list(x.values())) for name, x in report["summary"].items()}
    assert_within_errors(summary["pnl"] + summary["costs"], summary["pnl_stderr"], 0.0)
    assert report["value"] == approx(vx.price(job.contract, job.market).value, abs=2)
    assert "delta-rho-vega" in CliRunner().invoke(app, ["hedge", str(EXAMPLE)]).stdout


def test_a_users_rider_sees_the_growth_between_its_own_dates():
    class Same(vx.GMDB):
        def on_death(self, state, now=None):
            return self.value(state)

    ours, theirs = (
        vx.VariableAnnuity(100.0, 2, 0.01, rider, vx.Life(80), periods_per_year=1)
        for rider in (vx.GMDB(), Same())
    )
    calendar = Calendar.of(ours.dates, 4, np.zeros(0))
    market, key = black_scholes(), jax.random.key(0)
    world = simulated_world(market, market, None, calendar.times, 1, 8, key)
    expected, aged = (age(policy, calendar, world) for policy in (ours, theirs))
    assert np.allclose(aged.flows, expected.flows)
    assert np.allclose(aged.states.account, expected.states.account)


def test_the_plot_shows_each_strategys_ranges():
    study = put_study()
    ax = vx.plot.hedge_result(study, ax=Figure().add_subplot())
    assert [label.get_text() for label in ax.get_yticklabels()] == ["none", "delta"]
    assert ax.lines[5].get_xdata() == approx(np.quantile(study.pnl["delta"], [0.05, 0.95]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"strategies": ["delta-vega"]}, "Did you mean 'delta-rho-vega'"),
        ({"horizon": 2}, "horizon = 2"),
        ({"paths": 10**8}, "paths = 100000000"),
        ({"instruments": vx.Instruments(rates_term=0.5)}, "rates_term = 0.5"),
        ({"method": "nested"}, "over its limit"),
        (
            {"market": vx.Market(1.0, vx.YieldCurve.flat(0), vx.PiecewiseBlackScholes([1], 0.2))},
            "world",
        ),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(vx.InputError, match=message):
        put_study(**options)


@pytest.mark.slow
@pytest.mark.parametrize(
    "market",
    [
        hybrid(),
        heston(STICKY),
        vx.Market(100.0, vx.YieldCurve.flat(0.04), vx.SchobelZhu(0.2, 1.0, 0.2, 0.25, -0.6)),
    ],
    ids=["hybrid", "sticky", "schobel-zhu"],
)
def test_the_table_of_puts_matches_the_engine(market):
    puts, terms = Puts.of(market, [market.equity], 15.0), np.array([0.03, 0.4, 2.3, 14.0])
    strikes = np.array([55.0, 90.0, 100.0, 104.0, 170.0])
    for volatility in (0.05, 0.17, 0.53):
        moved = eqx.tree_at(
            lambda m: m.equity, market, market.equity.with_volatility(jax.numpy.asarray(volatility))
        )
        exact = vx.price(vx.Put(strikes, terms[:, None]), moved).value
        forwards = np.repeat(market.forward(terms)[:, None], 5, axis=1)
        ours = eqx.filter_jit(puts)(0, np.full(5, volatility), forwards, strikes, terms)
        gap = abs(ours * market.curve.discount(terms)[:, None] - exact).max()
        print(gap)
        assert gap < 0.005


@pytest.mark.slow
def test_swaps_deaths_dividends_and_dates_between_the_policys_own():
    policy = vx.VariableAnnuity(
        100.0,
        8,
        0.015,
        (vx.GMAB(), vx.GMDB(vx.RollUp(0.04))),
        vx.Life(80),
        behaviour=vx.Lapses(0.03),
        duration=2.3,
        account=90.0,
        periods_per_year=4,
        reinvest_dividends=True,
        surrender_charges=0.02,
    )
    market = black_scholes(
        rates=vx.HullWhite(0.05, 0.015), correlation=vx.Correlation(0.3), dividend_yield=0.02
    )
    swap = vx.Instruments(rates="swap")
    study = vx.backtest(policy, market, rebalances_per_year=26, instruments=swap)
    greeks, start = (
        vx.greeks(policy, market),
        jax.tree.map(lambda x: x[0, 0], study._check.liability),
    )
    assert start[:3] == approx([greeks.value, 100 * greeks.delta, 1e4 * greeks.gamma], rel=1e-9)
    assert start.vega == approx(greeks.vega, rel=1e-9)
    assert_no_mean_profit(study)
    assert study.pnl_std["delta-rho"] < 0.3 * study.pnl_std["delta"]
    errors = study.method_error()
    assert np.all(errors["error"] < 4 * errors["check_stderr"])


@pytest.mark.slow
def test_regression_agrees_with_the_formula_where_there_is_one():
    job = vx.read_job(EXAMPLE)
    exact, fitted = (
        vx.backtest(job.contract, job.market, method=m) for m in ("formula", "regression")
    )
    for name, allowed in {"value": 0.004, "delta": 0.02, "rho": 0.01, "vega": 0.06}.items():
        ours, theirs = (np.asarray(getattr(x._check.liability, name)) for x in (fitted, exact))
        assert np.linalg.norm(ours - theirs) < allowed * np.linalg.norm(theirs)


RATCHET = (vx.GMAB(vx.Ratchet()), vx.GMDB(vx.RollUp(0.03))), {"behaviour": vx.DynamicLapses(0.05)}
GMIB, MIXED = vx.GMIB(0.07, vx.RollUp(0.03)), {"fund": vx.Fund(0.7)}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("riders", "more", "per_year"),
    [
        pytest.param(*RATCHET, 4, id="ratchet"),
        pytest.param(GMIB, MIXED, 4, id="gmib"),
        pytest.param(*RATCHET, 12, id="monthly-ratchet", marks=pytest.mark.large),
        pytest.param(vx.GMWB(0.1, 4), MIXED, 12, id="monthly-gmwb", marks=pytest.mark.large),
        pytest.param(GMIB, {}, 12, id="monthly-gmib", marks=pytest.mark.large),
    ],
)
def test_path_dependent_guarantees_are_hedged_with_a_measured_error(riders, more, per_year):
    terms = more | {"periods_per_year": per_year}
    policy = vx.VariableAnnuity(
        100.0, 10 if per_year == 12 else 5, 0.01, riders, vx.Life(60), **terms
    )
    market = hybrid()
    if per_year == 4 and "behaviour" not in more:
        market = dataclasses.replace(market, equity=vx.BlackScholes(0.2))
    study = vx.backtest(policy, market, rebalances_per_year=per_year)
    errors = study.method_error()
    print(study, errors, sep="\n")
    assert_no_mean_profit(study, absolute=0.1)
    assert [study.pnl_std[name] for name in LADDER] == sorted(map(study.pnl_std.get, LADDER))[::-1]
    assert np.all(errors["error"] < np.array([0.02, 0.04, 0.04, 0.08]) * errors["size"])


@pytest.mark.slow
def test_a_hedge_that_ends_early_gains_nothing_from_the_error_of_its_starting_value():
    policy = vx.VariableAnnuity(
        100_000.0, None, 0.01, vx.GLWB(0.05), vx.Life(65), periods_per_year=1
    )
    market, options = black_scholes(rate=0.03), {"horizon": 2, "strategies": "delta"}
    studies = [vx.backtest(policy, market, seed=seed, **options) for seed in range(3)]
    means, errors = np.array(
        [[study.summary()["delta", x] for x in ("pnl", "pnl_stderr")] for study in studies]
    ).T
    assert_within_errors(means, errors, 0.0)
    assert_within_errors(means.mean(), errors.mean() / np.sqrt(3), 0.0)
    assert errors.max() < 50
    assert studies[0].liability[0, 0] == approx(vx.price(policy, market).value, rel=0.02)
