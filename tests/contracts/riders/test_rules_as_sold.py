"""Each rule on a scenario that can be followed by hand, or against an identity."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import approx, assert_within_errors, black_scholes, policy_job
from hypothesis import given
from hypothesis import strategies as st

import vajax as vx
from vajax.valuation.error_bars import missed_jumps

pytestmark = [
    pytest.mark.usefixtures("_hastily"),
    pytest.mark.filterwarnings("ignore:The GLWB stops paying"),
]
STILL = black_scholes(0.2, 0.0)
annual = functools.partial(vx.VariableAnnuity, 100.0, 4, life=vx.Life(78), periods_per_year=1)


def ledger(riders, returns=0.0, **terms):
    return vx.ledger(annual(riders=riders, **terms), STILL, returns)


@pytest.mark.parametrize(
    ("base", "expected"),
    [
        (vx.RollUp(0.1, simple=True, cap=1.35), [110, 120, 130, 135]),
        (vx.RollUp(0.1, until_age=80), [110, 121, 121, 121]),
        (vx.Ratchet(every_years=2, until_age=81, limit=500), [100, 120, 120, 120]),
        (vx.Greatest([vx.RollUp(0.1), vx.Ratchet()], stacked=True), [150, 165, 181.5, 240]),
        (vx.Bonus(vx.Ratchet(), 0.1, 1, restart_until_age=79), [150, 165, 165, 240]),
    ],
)
def test_a_base_along_one_scenario(base, expected):
    assert ledger(vx.GMAB(base), [0.5, -0.2, 0.25, 0.6])["gmab_base"] == approx(expected)


def test_a_policy_in_force_has_the_base_that_its_past_would_give():
    base = vx.RollUp(0.1, simple=True, until_age=80)
    later = ledger(vx.GMAB(base), duration=3, account=90.0, life=vx.Life(81))
    assert later["gmab_base"] == approx([120])


def test_each_riders_fee_is_on_its_own_base_and_never_above_the_account():
    riders = vx.GMAB(vx.Premium(2.0), fee=0.1), vx.GMDB(fee=0.2)
    table = ledger(riders)
    assert table["closing"] == approx([60, 20, 0, 0])
    assert table["gmab_fee"] == approx([20, 20, 10, 0])
    alive = np.append(1, table["in_force"][:-1])
    assert table["fees_flow"] == approx(-alive * [40, 40, 20, 0])


def test_an_excess_withdrawal_cuts_in_proportion_and_never_forfeits_the_income():
    riders = vx.GLWB(0.1, utilisation=0.5), vx.GMDB(vx.DollarForDollar(vx.Premium(), 0.1))
    table = ledger(riders, withdrawals=vx.PartialWithdrawals(amount=[23, 1000, 0]))
    # The allowance is 10, so 18 of the 28 are excess, which is a fifth of the 90 left.
    assert table["closing"][:2] == approx([72, 8])
    assert table["glwb_base"][:2] == approx([80, 80 * 8 / 64])
    assert table["gmdb_base"][0] == approx(90 * 0.8)


def test_an_account_that_empties_in_the_deferral_starts_the_income_at_that_ages_rate():
    income = vx.GLWB([0.05, 0.1], ages=[60, 80], deferral=3, base=vx.RollUp(0.1), fee=0.01)
    table = ledger((income, vx.GMDB()), [-1, 0, 0, 0], settles_when_empty=True)
    assert table["glwb_flow"] == approx(5.5 * table["in_force"])
    assert table["gmdb_flow"] == approx([0] * 4)


def test_a_lapse_table_goes_by_moneyness_and_surrender_period():
    rates = [[0.01, 0.02, 0.03], [0.1, 0.2, 0.3]]
    lapses = vx.LapseTable(rates, [1.25], charge_years=1, while_withdrawing=0.5)
    taken = vx.PartialWithdrawals([0, 0, 0, 0.1])
    table = ledger(vx.GMAB(), [0, -0.5, 0, 2], life=None, behaviour=lapses, withdrawals=taken)
    assert table["in_force"] == approx(np.cumprod([0.99, 0.8, 0.7, 0.985]))


def test_starting_ages_are_a_mix_of_deferrals():
    def flows(deferral=0, **terms):
        rider = vx.GLWB([0.3, 0.4], ages=[70, 80], deferral=deferral, fee=0.01, in_advance=True)
        table = ledger(rider, -0.3, behaviour=vx.DynamicLapses(0.1), **terms)
        return np.array([table[name] for name in ("glwb_flow", "fees_flow", "in_force")])

    mixed = flows(starting_ages=vx.StartingAges([70, 78, 80], [0.5, 0.25, 0.15]))
    assert mixed == approx(0.5 * flows(0) + 0.3 * flows(2) + 0.2 * flows(100))


def test_a_gmib_that_all_take_early_is_one_with_that_term():
    market = vx.Market(
        100.0, vx.YieldCurve.flat(0.03), vx.BlackScholes(0.2), vx.HullWhite(0.1, 0.01)
    )
    early = annual(riders=vx.GMIB(0.1, exercise=vx.Exercise(2, rate=1.0)))
    short = vx.VariableAnnuity(100.0, 2, 0.0, vx.GMIB(0.1), vx.Life(78), periods_per_year=1)
    one, other = (vx.price(x, market, vx.MonteCarlo(4096, 1)) for x in (early, short))
    assert_within_errors(one.value, np.hypot(one.stderr, other.stderr), other.value)
    assert one.value > 20 * one.stderr


WHOLE = annual(
    riders=(vx.GLWB(0.2, fee=0.02, in_advance=True), vx.GMDB(vx.RollUp(0.05), fee=0.01)),
    fee=0.01,
    behaviour=vx.Lapses(0.1),
    base_charges=vx.BaseCharges(0.01, 1.0, waived_above=80),
    sales_charge=vx.SalesCharge([0.1, 0.05], 0.1),
    withdrawals=vx.PartialWithdrawals(0.1),
    recurring_premium=vx.RecurringPremium([5, 0]),
    settles_when_empty=True,
)


@given(st.lists(st.floats(-1, 1), min_size=4, max_size=4))
def test_the_movements_add_up_and_the_account_is_never_negative(returns):
    table = vx.ledger(WHOLE, STILL, returns)
    moved = sum(table[name] for name in ("growth", "fees", "charges", "withdrawals", "premiums"))
    assert table["opening"] + moved == approx(table["closing"], abs=1e-9)
    assert table["closing"].min() >= 0


def test_the_insurers_cost_is_what_the_holder_gains():
    flows = vx.cash_flows(WHOLE, black_scholes(), vx.MonteCarlo(16_384, 1))
    names = "premiums", "withdrawals", "death_benefits", "surrenders", "maturity_benefits"
    gain, error = (
        sum(x[name].sum() for name in names) for x in (flows.present, flows.present_stderr)
    )
    assert_within_errors(flows.present["net"].sum(), error, gain - 100)


def test_expenses_and_their_gradient_are_an_annuity():
    def cost(expenses):
        policy = annual(life=None, expenses=expenses)
        return vx.price(policy, black_scholes(), vx.MonteCarlo(1024, 1)).parts["expenses"]

    expenses = vx.Expenses(2.0, inflation=0.1, commission=0.05, at_issue=3.0)
    annuity = (1.1 ** np.arange(4) * np.exp(-0.04 * np.arange(1, 5))).sum()
    value, gradient = jax.value_and_grad(cost)(expenses)
    assert (value, gradient.per_policy, gradient.commission) == approx(
        [8 + 2 * annuity, annuity, 100]
    )


class EarningsEnhancement(vx.Rider):
    share: float = 0.4

    def on_death(self, premiums, now):
        return now.account + self.share * jnp.maximum(now.account - premiums, 0)


def test_a_users_rider_is_a_strip_of_calls():
    market, years = black_scholes(), np.arange(1.0, 5)
    deaths = -np.diff(vx.Life(78).survival(np.arange(5.0)))
    calls = vx.greeks(vx.Call(100.0, years), market)
    result = vx.greeks(annual(riders=EarningsEnhancement()), market, vx.MonteCarlo(16_384, 1))
    for name in ("value", "delta", "gamma", "vega"):
        exact = 0.4 * deaths @ getattr(calls, name)
        assert_within_errors(getattr(result, name), getattr(result.stderr, name), exact)


class Halving(vx.BenefitBase):
    def roll(self, state, now):
        return jnp.where(now.falls_on(1) & (now.age > 80), state / 2, state)


def test_a_users_base_fits_among_ours():
    table = ledger(vx.GMAB(vx.Greatest([Halving(), vx.Premium(0.3)])))
    assert table["gmab_base"] == approx([100, 100, 50, 30])


def test_behaviour_has_a_form_in_jobs(tmp_path):
    text = policy_job("""
        term = 4
        periods_per_year = 1
        life = { age = 78 }
        behaviour = { type = "lapse-table", rates = [[0.1], [0.05]], moneyness = [1.2] }
        withdrawals = { share = [0, 0.02] }
        starting_ages = { ages = [79, 80], shares = [0.5, 0.2] }
        [[contract.riders]]
        type = "glwb"
        rate = 0.2
        base.type = "greatest"
        base.of = [{ type = "roll-up", rate = 0.05 }, "ratchet"]
        base.stacked = true
        [[contract.riders]]
        type = "gmib"
        rate = 0.15
        exercise = { first_year = 2, slope = 0.5 }
    """)
    (path := tmp_path / "job.toml").write_text(text)
    stacked = vx.Greatest([vx.RollUp(0.05), vx.Ratchet()], stacked=True)
    twin = annual(
        riders=(vx.GLWB(0.2, base=stacked), vx.GMIB(0.15, exercise=vx.Exercise(2, slope=0.5))),
        behaviour=vx.LapseTable([[0.1], [0.05]], [1.2]),
        withdrawals=vx.PartialWithdrawals([0, 0.02]),
        starting_ages=vx.StartingAges([79, 80], [0.5, 0.2]),
    )
    assert eqx.tree_equal(vx.read_job(path).contract, twin)
    still = black_scholes(1e-9, 0.03)
    flows = vx.cash_flows(twin, still, vx.MonteCarlo(64, 1)).expected
    assert flows["net"] == approx(vx.ledger(twin, still)["net_flow"], rel=1e-5)
    assert flows["gmib"].sum() > 0


def test_a_users_jump_in_the_state_is_warned_of_and_one_in_a_payment_is_not():
    class Stepping(vx.GMAB):
        def step_up(self, state, account, now):
            return state + 20 * vx.exceeds(account, state)

    class Paying(vx.GMAB):
        def at_maturity(self, state, account, world):
            return account + 20 * vx.exceeds(account, state)

    [warning] = missed_jumps(annual(riders=Stepping()), STILL)
    assert "Stepping changes the policy's state" in warning
    assert not list(missed_jumps(annual(riders=Paying()), STILL))


def test_a_bonus_too_large_for_its_greeks_is_warned_of():
    large, usual = (annual(riders=vx.GMAB(vx.Bonus(vx.Ratchet(), x))) for x in (0.2, 0.06))
    assert [len(list(missed_jumps(x, STILL))) for x in (large, usual)] == [1, 0]


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: vx.GLWB(0.05, fee=1.25), "GLWB.fee"),
        (lambda: vx.RollUp(0.05, cap=0.5), "RollUp.cap"),
        (lambda: vx.Ratchet(4, every_years=3), "give one of them"),
        (lambda: vx.Greatest([vx.RollUp(0.05)], stacked=True), "add a Ratchet"),
        (lambda: vx.LapseTable([[0.1]], [1.0]), "a row for each"),
        (lambda: vx.StartingAges([60, 70], [0.7, 0.7]), "add up to 1.4"),
        (lambda: annual(riders=vx.GMAB(vx.Ratchet(until_age=80)), life=None), "life is missing"),
        (lambda: annual(sales_charge=vx.SalesCharge([0.1]), surrender_charges=0.1), "both given"),
        (
            lambda: annual(riders=vx.GMAB(vx.Bonus(vx.Ratchet(), 0.05)), duration=1, account=90),
            r"Bonus\(principal=...\) in the GMAB and Ratchet\(current",
        ),
    ],
)
def test_slips_are_refused(make, words):
    with pytest.raises(vx.InputError, match=words):
        make()
