"""Several funds and indices, renewing GMABs and capped GMWBs, against formulas and sums by hand."""

import dataclasses

import numpy as np
import pytest
from helpers import approx, assert_matches_differences, assert_within_errors, black_scholes, hybrid

import vajax as vx

CORRELATION = np.array([[1, 0.8, -0.2], [0.8, 1, 0.1], [-0.2, 0.1, 1]])
INDICES = vx.Indices(("a", "b", "c"), [0.2, 0.3, 0.1], CORRELATION, [50.0, 2.0])
MARKET = dataclasses.replace(black_scholes(), indices=INDICES)


def test_a_fund_on_another_index_is_priced_with_that_indexs_volatility():
    for weights, vol in (([0, 1, 0], 0.3), ([0.5, 0, 0.5], np.sqrt(0.0125 - 0.002))):
        fund = vx.Allocation([1.0], [weights], 0.005)
        policy = vx.VariableAnnuity(100.0, 3, 0.01, vx.GMAB(), fund=fund)
        plain = dataclasses.replace(policy, fund=None, charges=0.005)
        ours, exact = vx.price(policy, MARKET), vx.price(plain, black_scholes(vol)).parts["gmab"]
        assert_within_errors(ours.parts["gmab"], ours.parts_stderr["gmab"], exact, 0.003)


def test_funds_are_bought_and_held():
    fund = vx.Allocation([0.25, 0.75], [[1.0], [1.0]], [0.0, 0.1])
    table = vx.ledger(vx.VariableAnnuity(100.0, 2, fund=fund), black_scholes())
    assert table["closing"][-1] == approx(np.exp(0.08) * (25 + 75 * np.exp(-0.2)))


def test_renewals_are_a_chain_of_puts():
    policy = vx.VariableAnnuity(100.0, 6, riders=vx.GMAB(renewal_years=2), periods_per_year=1)
    put, result = (
        vx.price(vx.Put(100.0, 2.0), black_scholes()).value / 100,
        vx.price(policy, black_scholes()),
    )
    assert result.method == "monte-carlo"
    assert_within_errors(result.value, result.stderr, 100 * ((1 + put) ** 3 - 1))


def test_a_capped_withdrawal_steps_up_first_and_stops_with_its_balance():
    riders = (
        vx.CappedGMWB(0.3, 100.0, vx.Ratchet()),
        vx.GMDB(vx.Ratchet(), cut_by_withdrawals=False),
    )
    policy = vx.VariableAnnuity(100.0, 4, riders=riders, periods_per_year=1)
    table = vx.ledger(policy, black_scholes(), [0.2, -0.5, 0.0, 0.0])
    assert table["closing"] == approx([84, 6, 0, 0])
    assert table["gmwb_flow"] == approx([0, 0, 22, 0])
    assert table["gmdb_base"] == approx([120] * 4)


@pytest.mark.slow
def test_greeks_of_a_renewing_guarantee_on_several_funds():
    fund = vx.Allocation([0.5, 0.5], [[0.7, 0.3, 0], [0.4, 0, 0.6]], 0.004)
    policy = vx.VariableAnnuity(100.0, 4, 0.01, vx.GMAB(renewal_years=2), fund=fund)
    market = dataclasses.replace(hybrid(), indices=INDICES)
    bumps = [
        (lambda m: m.equity.v0, 0.005),
        (lambda m: m.curve.rates, 0.001),
        (lambda m: m.indices.vols, 0.005),
    ]
    greeks = assert_matches_differences(policy, market, bumps)
    engine = vx.MonteCarlo(131_072, key=5)

    def jumped(move):
        """The first index moves today, and the funds' weights drift with it."""
        worth = np.asarray(fund.funds) * [1 + move, 1, 1]
        held = 0.5 * worth.sum(axis=1)
        moved = dataclasses.replace(fund, shares=held / held.sum())
        return vx.price(
            dataclasses.replace(policy, fund=moved, account=100 * held.sum()), market, engine
        ).value

    low, middle, high = map(jumped, (-0.04, 0.0, 0.04))
    assert_within_errors(greeks.delta, greeks.stderr.delta, (high - low) / 8, relative=0.01)
    print(greeks.gamma, greeks.stderr.gamma, (high - 2 * middle + low) / 16)
    assert_within_errors(
        greeks.gamma, greeks.stderr.gamma, (high - 2 * middle + low) / 16, relative=0.05
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: vx.Indices(("a", "b", "c"), [0.2] * 3, 1.9 * np.eye(3) - 0.9, [1, 1]),
            "eigenvalue",
        ),
        (lambda: vx.Indices(("a", "b"), [20, 25], np.eye(2), [1]), "0.2 for 20 percent"),
        (lambda: vx.Allocation([0.5, 0.4], [[1], [1]]), "add up to 0.9"),
        (lambda: vx.VariableAnnuity(1.0, 5, riders=vx.GMAB(renewal_years=1.01)), "whole number"),
        (
            lambda: vx.price(
                vx.VariableAnnuity(1.0, 1, fund=vx.Allocation([1], [[0.5, 0.5]])), black_scholes()
            ),
            "2 indices",
        ),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(vx.InputError, match=message):
        make()
