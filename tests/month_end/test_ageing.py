"""A policy that is rolled forward must go on as it would have done."""

import dataclasses

import numpy as np
import pytest
from helpers import approx, black_scholes
from hypothesis import given, settings
from hypothesis import strategies as st

import vajax as vx

pytestmark = [pytest.mark.usefixtures("_hastily"), pytest.mark.filterwarnings("ignore:The GLWB")]
MARKET = black_scholes()
RETURNS = np.array([0.1, 0.08, 0.12, 0.05, -0.2, -0.1, 0.3, 0.02, -0.15, -0.3, 0.05, -0.1])
QUARTERLY = {"periods_per_year": 4, "behaviour": vx.DynamicLapses(0.08)}
TABLE = vx.LifeTable(np.minimum(1, 1e-4 * 1.085 ** np.arange(121)))
SCALED = vx.Improved(TABLE, vx.ImprovementScale(0.03), 2000, 2025)


class Enhancement(vx.Rider):
    def on_death(self, premiums, now):
        return now.account + 0.4 * premiums


RICH = {
    "income": lambda: vx.VariableAnnuity(
        100.0,
        3,
        riders=vx.GLWB(
            0.05, deferral=2, fee=0.01, base=vx.Bonus(vx.Ratchet(), 0.06, 1, restart_until_age=80)
        ),
        life=vx.Life(75, SCALED),
        expenses=vx.Expenses(1.0, inflation=0.1, commission=0.05),
        sales_charge=vx.SalesCharge([0.07, 0.06, 0.05]),
        **QUARTERLY,
    ),
    "withdrawals": lambda: vx.VariableAnnuity(
        100.0,
        3,
        0.01,
        (
            vx.GMWB(0.2, 4, base=vx.Ratchet(), in_advance=True),
            vx.GMDB(vx.Greatest([vx.RollUp(0.05, simple=True), vx.Ratchet(cap=1.1)])),
        ),
        vx.Life(80, SCALED),
        recurring_premium=vx.RecurringPremium(5.0),
        **QUARTERLY,
    ),
    "indexed": lambda: vx.IndexedAnnuity(
        100.0,
        3,
        vx.PointToPoint(cap=0.2, buffer=0.1),
        vx.Life(70),
        interim=vx.InterimValue(0.2),
        **QUARTERLY,
    ),
}


def rolled(policy, quarters, returns=RETURNS):
    levels = 100 * np.cumprod(1 + returns[:quarters])
    later = vx.roll_forward(policy, MARKET, np.arange(1, quarters + 1) / 4, levels)
    return later, dataclasses.replace(MARKET, spot=levels[-1])


@pytest.mark.parametrize(
    "name", ["income", *(pytest.param(x, marks=pytest.mark.slow) for x in list(RICH)[1:])]
)
def test_the_ledger_goes_on_from_the_later_policy(name):
    policy = RICH[name]()
    whole = vx.ledger(policy, MARKET, RETURNS)
    later, market = rolled(policy, 5)
    rest = vx.ledger(later.contract, market, RETURNS[5:])
    assert type(later.contract) is type(policy)
    assert later.in_force == approx(whole["in_force"][4])
    assert rest["closing"] == approx(whole["closing"][5:])
    for part, amount in later.flows.items():
        assert amount == approx(whole[f"{part}_flow"][:5].sum())
        assert later.in_force * rest[f"{part}_flow"] == approx(whole[f"{part}_flow"][5:])


@settings(max_examples=10)
@given(st.floats(0.76, 0.99), st.floats(50, 150), st.floats(50, 150))
def test_two_rolls_make_one(first, level, last):
    policy = vx.VariableAnnuity(
        100.0, 3, 0.02, vx.GMAB(vx.Ratchet()), vx.Life(70), periods_per_year=1
    )
    once = vx.roll_forward(policy, MARKET, [first, 1.5], [level, last])
    half = vx.roll_forward(policy, MARKET, [first / 2, first], [100.0, level])
    market = dataclasses.replace(MARKET, spot=level)
    twice = vx.roll_forward(half.contract, market, 1.5 - first, last)
    at_anniversary = level * (last / level) ** ((1 - first) / (1.5 - first)) * np.exp(-0.02)
    for later in (once.contract, twice.contract):
        assert later.account == approx(last * np.exp(-0.03))
        assert later.riders[0].base.current == approx(max(100, at_anniversary))
    assert once.in_force == approx(half.in_force * twice.in_force)
    assert once.in_force == approx(vx.Life(70).survival(1.5))


def test_a_time_series_model_of_mortality_keeps_its_calendar():
    rates, years = np.geomspace(0.01, 0.1, 30), np.arange(8)
    model = vx.LeeCarter(rates, np.full(30, 0.05), -1, 0, last_year=2019, first_age=60, scenarios=2)
    policy = vx.VariableAnnuity(100.0, 8, life=vx.Life(60, vx.Loaded(model)), periods_per_year=1)
    later = vx.roll_forward(policy, MARKET, 5, 100.0)
    forces = rates[years] * np.exp(-0.05 * (years + 1))
    assert later.in_force == approx(np.exp(-forces[:5].sum()))
    assert later.contract.life.survival(3) == approx(np.exp(-forces[5:].sum()))
    with pytest.warns(UserWarning, match="`year` is taken as 2025"):
        vx.roll_forward(policy, MARKET, 4.75, 100.0)


def test_a_bond_fund_feels_the_rates():
    policy = vx.VariableAnnuity(100.0, 3, fund=vx.Fund(0.0, bond_term=5), periods_per_year=1)
    for rates in (0.05, vx.YieldCurve.flat(0.05)):
        later = vx.roll_forward(policy, MARKET, 0.5, 70.0, rates)
        assert later.contract.account == approx(100 * np.exp(0.04 * 5 - 0.05 * 4.5))


@pytest.mark.slow
def test_a_book_ages_as_its_policies_do_and_loses_those_that_mature():
    book = vx.read_policies("examples/data/policies.csv")
    book = book.take(book.living_benefit == "gmab").take([0, 1, 2])
    book = dataclasses.replace(book, term=np.append(book.duration[0] + 0.5, book.term[1:]))
    terms = vx.Assumptions(vx.Makeham(), behaviour=vx.Lapses(0.1))
    later = vx.roll_forward(book, MARKET, [0.5, 1], [60.0, 130.0], assumptions=terms)
    assert list(later.contract.id) == list(book.id[1:])
    alone = vx.roll_forward(terms.policy(book, 2, MARKET), MARKET, [0.5, 1], [60.0, 130.0])
    own = later.contract.policy(1)
    assert own.account == approx(alone.contract.account)
    assert own.riders[-1].base.current == approx(alone.contract.riders[-1].base.current)
    assert later.contract.count[1] == approx(book.count[2] * alone.in_force)
    assert later.flows["gmab"] > 0.2 * book.count[0] * book.account[0]


@pytest.mark.slow
def test_a_users_rider_is_rolled_only_if_its_fields_hold_its_state():
    policy = vx.VariableAnnuity(100.0, 3, riders=Enhancement(), life=vx.Life(70))
    assert vx.roll_forward(policy, MARKET, 1, 90.0).flows["enhancement"] > 0
    withdrawing = dataclasses.replace(policy, withdrawals=vx.PartialWithdrawals(0.1))
    with pytest.raises(vx.InputError, match="remembers something"):
        vx.roll_forward(withdrawing, MARKET, 1, 90.0)


@pytest.mark.parametrize(
    ("history", "message"),
    [
        (([0.5, 0.25], [100, 100]), "times"),
        ((0.0, 100), "times"),
        (([0.25, 0.5], [100]), "index has shape"),
        ((0.5, -1), "index"),
        ((0.5, 100, 4.0), "rates"),
        (([0.25, 0.5], [100, 100], 0.04), "rates do not match"),
    ],
)
def test_a_bad_history_is_refused(history, message):
    with pytest.raises(vx.InputError, match=message):
        vx.roll_forward(vx.VariableAnnuity(100.0, 3), MARKET, *history)
