"""Generated scenarios against the market's own prices, and what is valued on them."""

import dataclasses

import numpy as np
import pytest
from helpers import STICKY, approx, assert_within_errors, black_scholes, heston, hybrid
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import vajax as vx
from vajax.results.tails import standard_error

MARKET = hybrid(q=0.01)
POLICY = vx.VariableAnnuity(100.0, 10, 0.01, (vx.GMAB(), vx.GMDB(vx.Ratchet())), vx.Life(55))


def generate(market=MARKET, **options):
    return vx.generate_scenarios(market, **{"paths": 4000, "years": 10} | options)


def altered(scenarios, **changes):
    """A vendor's set, with some columns changed."""

    def source(names):
        for block in scenarios.blocks(names):
            yield {name: changes.get(name, lambda x: x)(x) for name, x in block.items()}

    return dataclasses.replace(scenarios, info={"antithetic": True}, _source=source)


def assert_mean(samples, expected, **allowance):
    assert_within_errors(samples.mean(axis=-1), standard_error(samples, 2), expected, **allowance)


def test_columns_start_from_today_and_have_the_models_means():
    s = generate()
    assert s.names == ("index", "variance", "short_rate", "deflator", "zero_1y", "zero_10y")
    assert [s[name][0, 7] for name in s.names] == approx([100, 0.04, 0.04, 1, 0.04, 0.04])
    t = s.times[12::12]
    assert_mean(s["variance"][12::12], 0.05 - 0.01 * np.exp(-t))
    convexity = (0.02 / 0.05 * (1 - np.exp(-0.05 * t))) ** 2 / 2
    assert_mean(s["short_rate"][12::12], 0.04 + convexity, absolute=1e-9)
    assert_mean(s["deflator"][12::12], np.exp(-0.04 * t))
    accrued = np.trapezoid(s["short_rate"], s.times, axis=0)
    assert np.abs(accrued + np.log(s["deflator"][-1])).max() < 0.01


def test_more_paths_only_add_scenarios_and_an_odd_number_has_no_pairs():
    assert np.array_equal(generate(paths=10)["index"], generate()["index"][:, :10])
    odd = generate(paths=1001)
    assert (odd.group_size, odd["index"].shape) == (1, (121, 1001))
    assert np.array_equal(odd["index"], generate()["index"][:, :2002:2])
    assert not np.array_equal(generate(paths=10, seed=1)["index"], generate(paths=10)["index"])


def test_a_sound_set_passes_and_wrong_ones_fail_where_they_should():
    s = generate()
    check = vx.check_scenarios(s, MARKET)
    assert check.passed
    assert check.limit == approx(stats.norm.isf(0.005 / check.test_count))
    for found in check.correlations:
        assert_within_errors(found.value, found.stderr, found.model, absolute=0.01)
    vols = check.implied_vols
    assert_within_errors(vols.scenarios, vols.stderr, vols.market)

    drift = np.exp(0.005 * s.times)[:, None]
    wrong = vx.check_scenarios(altered(s, index=lambda x: x * drift), MARKET).failures
    assert "index returns" in wrong
    assert "deflator" not in wrong
    wrong = vx.check_scenarios(altered(s, zero_10y=lambda x: x + 0.001), MARKET).failures
    assert list(wrong) == ["10-year bond"]
    wrong = vx.check_scenarios(generate(hybrid(q=0.01, equity_rate=-0.3)), MARKET).failures
    assert wrong
    assert all(name.startswith("put") for name in wrong)


@pytest.mark.slow
@pytest.mark.parametrize("count", [60, pytest.param(200, marks=pytest.mark.large)])
def test_false_alarms_are_as_rare_as_the_level_says(count):
    market = hybrid(STICKY)
    sets = (vx.generate_scenarios(market, seed=seed) for seed in range(count))
    alarms = sum(not vx.check_scenarios(s, market).passed for s in sets)
    print(alarms)
    assert alarms <= stats.binom.isf(1e-3, count, 0.01)


def test_premia_move_the_drifts_and_nothing_else():
    plain, real = generate(), generate(premia=vx.RiskPremia(equity=0.04, rate=-0.002))
    t = plain.times[:, None]
    shift = -0.002 * (1 - np.exp(-0.05 * t)) / 0.05
    gap = real["short_rate"] - plain["short_rate"]
    assert gap == approx(shift + 0 * gap, abs=1e-12)
    ratio = real["index"] * real["deflator"] / (plain["index"] * plain["deflator"])
    assert np.allclose(ratio, np.exp(0.04 * t), rtol=1e-9)
    assert np.allclose(real["deflator"], plain["deflator"] * np.exp((0.002 * t + shift) / 0.05))
    assert np.allclose(real["zero_10y"] - plain["zero_10y"], shift * (1 - np.exp(-0.5)) / 0.5)
    with pytest.raises(vx.InputError, match="risk premia"):
        vx.price_on(POLICY, real)
    with pytest.warns(UserWarning, match="not risk-neutral"):
        vx.price_on(POLICY, altered(real))
    assert vx.losses(POLICY, real).mean().value < vx.losses(POLICY, plain).mean().value


@pytest.mark.slow
@pytest.mark.parametrize("kind", [vx.JarrowYildirim, vx.MeanRevertingInflation])
def test_inflation_shares_the_nominal_rates(kind):
    model = kind(vx.YieldCurve.flat(0.015), 0.1, 0.008, with_rate=0.6, with_index=0.2)
    inflation = vx.PriceIndex(model, 0.01)
    s = generate(inflation=inflation)
    check = vx.check_scenarios(s, MARKET, inflation=inflation)
    assert check.passed
    assert check.comparisons["index-linked bond"].target[-1] == approx(np.exp(-0.15))
    assert np.exp(s["inflation"][1:].sum(axis=0) / 12) == approx(s["price_index"][-1])
    assert np.array_equal(s["index"], generate()["index"])


@pytest.mark.slow
def test_value_on_scenarios_is_the_engines_on_the_same_noise():
    engine = vx.MonteCarlo(65_536, control_variates=False)
    ours, theirs = vx.price_on(POLICY, generate(paths=65_536)), vx.price(POLICY, MARKET, engine)
    assert (ours.value, ours.stderr) == approx([theirs.value, theirs.stderr], rel=1e-5)


@pytest.mark.slow
def test_a_bond_fund_is_priced_from_the_zero_rates():
    mixed = vx.VariableAnnuity(100.0, 10, 0.01, (vx.GMAB(),), fund=vx.Fund(0.5))
    ours, theirs = vx.price_on(mixed, generate(paths=40_000)), vx.price(mixed, MARKET)
    assert_within_errors(ours.value, np.hypot(ours.stderr, theirs.stderr), theirs.value, 0.005)


def test_tail_measures_match_the_lognormal_formulas():
    s = vx.generate_scenarios(
        black_scholes(), paths=40_000, years=1, zero_terms=(), premia=vx.RiskPremia(0.03)
    )
    losses, z = vx.losses(vx.Put(100.0, 1.0), s), stats.norm.ppf(0.05)
    discount = np.exp(-0.04)
    assert_within_errors(*losses.value_at_risk(0.95), discount * 100 * (1 - np.exp(0.05 + 0.2 * z)))
    tail = 100 * np.exp(0.07) * stats.norm.cdf(z - 0.2) / 0.05
    assert_within_errors(*losses.cte(0.95), discount * (100 - tail))
    with pytest.raises(vx.InputError, match="fewer than 5"):
        losses.cte(0.99999)


@pytest.mark.slow
def test_random_mortality_widens_a_pensions_losses_and_keeps_their_mean():
    s = vx.generate_scenarios(black_scholes(0.0), paths=4000, years=10, zero_terms=())
    life = vx.Life(75, vx.CIRPlusPlus(vx.Makeham(), 0.1, 0.01, 0.04))
    for contract in (
        vx.VariableAnnuity(100.0, 10, 0.0, (vx.GMAB(vx.Premium(2.0)),), life),
        vx.LPIAnnuity(1.0, 10, "a", life=life),
    ):
        losses, expected = vx.losses(contract, s), vx.price_on(contract, s)
        assert expected.stderr < 1e-9
        assert_within_errors(*losses.mean(), expected.value)
        assert losses.cte(0.95).value > 1.01 * expected.value


def test_tail_errors_are_the_scatter_between_samples():
    samples = [vx.Losses(x, 1) for x in np.random.default_rng(0).exponential(size=(400, 2000))]
    for measure in (vx.Losses.cte, vx.Losses.value_at_risk):
        values, errors = np.array([measure(sample, 0.9) for sample in samples]).T
        assert errors.mean() == approx(values.std(), rel=4 / np.sqrt(800))


@given(st.lists(st.floats(-1e6, 1e6), min_size=50, max_size=80), st.floats(0, 0.9))
def test_the_tail_mean_lies_between_the_quantile_and_the_worst(values, level):
    losses = vx.Losses(np.array(values), 1)
    assert losses.value_at_risk(level).value - 1e-6 <= losses.cte(level).value <= max(values) + 1e-6
    assert losses.cte(0.0).value == approx(np.mean(values), abs=1e-6)


@pytest.mark.parametrize(
    ("contract", "message"),
    [
        (vx.VariableAnnuity(100.0, 11), "end at 10 years"),
        (vx.VariableAnnuity(100.0, 5, periods_per_year=52), "finer scenarios"),
        (vx.VariableAnnuity(100.0, 5, behaviour=vx.Optimal()), "PDE"),
        (vx.Put([90.0, 100.0], 1.0), "one at a time"),
        (vx.VariableAnnuity(100.0, 5, reinvest_dividends=True), "dividend_yield"),
    ],
)
def test_contracts_that_the_scenarios_cannot_value(contract, message):
    with pytest.raises(vx.InputError, match=message):
        vx.price_on(contract, altered(generate()))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"paths": 0}, "paths = 0"),
        ({"years": 360}, "years = 360"),
        ({"zero_terms": (1, -5)}, "zero_terms = -5"),
        ({"premia": vx.RiskPremia(rate=0.001)}, "needs random rates"),
        ({"life": 55}, "life = 55"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(vx.InputError, match=message):
        vx.generate_scenarios(heston(), **options)
