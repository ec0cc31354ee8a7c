"""Reserves with a hedge inside, against a hedge kept by hand; and their chunks of work."""

import dataclasses
import functools

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import approx, assert_within_errors, black_scholes
from scipy import stats

import vajax as vx
from vajax.reserves import reserver

MARKET = black_scholes()
ROWS = pd.DataFrame(
    {"id": list("abc"), "product": "put", "term": [5, 4, 3], "level": [1.6, 1.5, 1.4]}
)


def put(row):
    return vx.VariableAnnuity(100.0, row.term, riders=vx.GMAB(vx.Premium(row.level)))


BOOK = vx.read_policies(ROWS, products={"put": put})


@functools.cache
def real_world(paths=1000):
    return vx.generate_scenarios(MARKET, paths=paths, years=5, premia=vx.RiskPremia(0.04))


def by_hand(scenarios, cost):
    """Each scenario's reserve, with Black and Scholes's delta and a cash account."""
    index, times = scenarios["index"], scenarios.times[:, None]
    discount, units, needs = np.exp(-0.04 * times), 0, 300.0
    for term, strike in zip(ROWS.term, 100 * ROWS.level, strict=True):
        left = np.maximum(term - times, 1e-12)
        upper = (np.log(index / strike) + 0.06 * left) / (0.2 * left**0.5)
        units = units - stats.norm.cdf(-upper) * (left > 1e-9)
        claim = np.maximum(strike - index[12 * term], 0) * discount[12 * term]
        needs = needs + np.where(left > 1e-9, -index * discount, claim)
    spent = cost * np.abs(np.diff(units, axis=0, prepend=0)) * index * discount
    gains = units[:-1] * np.diff(index * discount, axis=0) - spent[:-1]
    gains[-1] -= spent[-1]
    return np.maximum((needs[1:] - gains.cumsum(axis=0))[11::12].max(axis=0), 300)


@pytest.mark.parametrize("cost", [0.0, 0.01])
def test_each_scenario_has_the_reserve_of_a_hedge_kept_by_hand(cost):
    found = vx.reserve(
        BOOK, real_world(), hedge=vx.Hedge(MARKET, costs=vx.Costs(cost), inner_paths=2048)
    )
    gaps = found.by_scenario - by_hand(real_world(), cost)
    assert np.sqrt(np.mean(gaps**2)) < 0.01 * (found.value - found.cash_value)


def test_a_good_hedge_brings_the_tail_to_the_risk_neutral_value():
    found = vx.reserve(BOOK, real_world(), hedge=vx.Hedge(MARKET, error_factor=0.2), by_policy=True)
    value = sum(vx.price(BOOK.policy(i), MARKET).value for i in range(3))
    assert value < found.best_efforts.value - 300 < 1.08 * value < found.adjusted.value - 340
    # What is left falls as the root of the time between trades, and so goes with that time.
    rare = vx.reserve(BOOK, real_world(), hedge=vx.Hedge(MARKET, rebalances_per_year=3))
    (often, error), (seldom, other) = found.best_efforts, rare.best_efforts
    assert_within_errors(2 * often - seldom - 300, np.hypot(2 * error, other), value)
    assert found.adjusted == approx(vx.reserve(BOOK, real_world()).cte(0.7))
    assert found.value == approx(0.8 * found.best_efforts.value + 0.2 * found.adjusted.value)
    assert found.cte(0.7) == approx((found.value, found.stderr))
    assert found.by_policy["reserve"].sum() == approx(found.value)
    assert "best efforts" in str(found)
    # On the mean, the hedge gives up the equity premium, and the blend gives no credit for that.
    assert found.cte(0.0).value == approx(found.by_scenario.mean())


def test_a_file_with_no_curve_takes_a_delta_hedge_only():
    index = real_world()["index"]
    date, scenario = np.indices(index.shape).reshape(2, -1)
    frame = pd.DataFrame({"scenario": scenario, "time": date / 12, "index": index.ravel() / 100})
    frame["deflator"] = np.exp(-0.04 * frame.time)
    read = functools.partial(vx.read_scenarios, frame, time_unit="years")
    with pytest.raises(vx.InputError, match="dividend_yield"):
        vx.reserve(BOOK, read(), hedge=vx.Hedge(MARKET))
    with pytest.raises(vx.InputError, match="no zero rates"):
        vx.reserve(BOOK, read(dividend_yield=0.0), hedge=vx.Hedge(MARKET, "delta-rho"))
    ours, theirs = (
        vx.reserve(BOOK, x, hedge=vx.Hedge(MARKET))
        for x in (real_world(), read(dividend_yield=0.0))
    )
    assert theirs.by_scenario == approx(ours.by_scenario, rel=1e-4)


def test_a_hedger_far_from_the_scenarios_is_warned_of():
    with pytest.warns(UserWarning, match="ten-year rate is beyond"):
        vx.reserve(BOOK, real_world(), hedge=vx.Hedge(black_scholes(rate=0.14)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: vx.Hedge(MARKET, "delta-rho-vega"), "no prices"),
        (lambda: vx.Hedge(MARKET, "detla"), "Did you mean 'delta'"),
        (lambda: vx.Hedge(MARKET, error_factor=10), "error_factor = 10"),
        (lambda: vx.Hedge(MARKET, rebalances_per_year=5), "rebalances_per_year = 5"),
        (lambda: vx.reserve(BOOK, real_world(), hedge=vx.Hedge()), "Hedge.market is missing"),
        (lambda: vx.reserve(BOOK, real_world(), hedge="delta"), "Hedge"),
        (lambda: jax.grad(hedged_with_fee)(0.01), "hedge works on known values"),
    ],
)
def test_bad_hedges_are_named(call, message):
    with pytest.raises(vx.InputError, match=message):
        call()


def hedged_with_fee(fee):
    policy = dataclasses.replace(BOOK.policy(0), fee=fee)
    return vx.reserve(policy, real_world(), hedge=vx.Hedge(MARKET)).value


def test_a_killed_run_resumes_and_other_inputs_are_refused(tmp_path, monkeypatch):
    def killed(_):
        raise KeyboardInterrupt

    monkeypatch.setattr(reserver, "_WIDEST_HEDGED", 1000)
    run = functools.partial(vx.reserve, BOOK, real_world(2000), hedge=vx.Hedge(MARKET))
    with pytest.raises(KeyboardInterrupt):
        run(checkpoint=tmp_path, progress=killed)
    with pytest.raises(vx.InputError, match="other policies or settings"):
        run(checkpoint=tmp_path, seed=1)
    whole, ran, original = run(), [], reserver.Reserver.run
    monkeypatch.setattr(reserver.Reserver, "run", lambda *x: ran.append(x[1]) or original(*x))
    assert (run(checkpoint=tmp_path).by_scenario == whole.by_scenario).all()
    assert ran == [1]


@pytest.mark.slow
def test_dask_workers_give_the_same_reserve():
    book = vx.read_policies(ROWS, products={"put": lambda row: put(row)})
    here, there = (
        vx.reserve(book, real_world(), hedge=vx.Hedge(MARKET), workers=x) for x in (None, 1)
    )
    assert there.by_scenario == approx(here.by_scenario, rel=1e-5)
