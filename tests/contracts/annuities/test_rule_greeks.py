"""The Greeks of rules as sold, against differences of prices on the same random numbers.

Amounts and rates are exaggerated, so that a jump that was missed would stand out from the noise.
"""

import functools

import numpy as np
import pytest
from helpers import assert_within_errors, black_scholes, bumped

import vajax as vx

MARKET = black_scholes(0.25, 0.03)
policy = functools.partial(
    vx.VariableAnnuity, 100.0, 8, life=vx.Life(84), account=100.0, periods_per_year=1
)
restarting = vx.Bonus(vx.Ratchet(), 0.2, 2, restart_until_age=89)
table = vx.LapseTable([[0.5, 0.6], [0.2, 0.3], [0, 0.05]], [1.0, 1.3], while_withdrawing=0.5)

ALONE = {
    "bonus": lambda: vx.VariableAnnuity(
        100.0,
        20,
        riders=vx.GMAB(vx.Bonus(vx.Ratchet(), 0.06, 10, restart_until_age=81)),
        life=vx.Life(60),
        periods_per_year=1,
    ),
    "empty": lambda: policy(
        riders=(vx.GLWB(0.2, utilisation=0.8), vx.GMDB(at_least=1.5, fee=0.05)),
        settles_when_empty=True,
    ),
    "lapse table": lambda: policy(riders=vx.GMAB(vx.Ratchet()), fee=0.03, behaviour=table),
    "waiver": lambda: policy(base_charges=vx.BaseCharges(0.01, 5.0, waived_above=90.0)),
    "stacked": lambda: policy(
        riders=vx.GMAB(
            vx.Greatest(
                [vx.RollUp(0.08, simple=True, cap=1.5), vx.Ratchet(every_years=2, until_age=90)],
                stacked=True,
            ),
            fee=0.02,
        )
    ),
    "excess": lambda: policy(
        riders=vx.GLWB(0.15, base=vx.Bonus(vx.Ratchet(), 0.2), deferral=2, cuts_base=True),
        withdrawals=vx.PartialWithdrawals([0, 0.2, 0, 0.1, 0]),
    ),
    "dollar for dollar": lambda: policy(
        riders=vx.GMDB(vx.DollarForDollar(vx.RollUp(0.1), 0.1, on_anniversary=True)),
        withdrawals=vx.PartialWithdrawals(amount=15.0, in_advance=True),
    ),
    "sales charge": lambda: policy(
        behaviour=vx.Lapses(0.2),
        sales_charge=vx.SalesCharge([0.3] * 5, 0.1),
        withdrawals=vx.PartialWithdrawals(0.15),
        expenses=vx.Expenses(1.0, 0.005),
    ),
    "starting ages": lambda: policy(
        riders=vx.GLWB([0.15, 0.25], ages=[84, 87], in_advance=True, fee=0.02),
        starting_ages=vx.StartingAges([84, 88], [0.4, 0.4]),
        settles_when_empty=True,
    ),
    "exercise": lambda: policy(
        riders=vx.GMIB(0.2, vx.RollUp(0.05), exercise=vx.Exercise(2, 6, rate=0.05, slope=1.0))
    ),
}
TOGETHER = {
    "lifetime": lambda: policy(
        riders=(
            vx.GLWB(0.2, base=restarting, deferral=3, in_advance=True, cuts_base=True, fee=0.03),
            vx.GMDB(vx.DollarForDollar(vx.RollUp(0.1, simple=True), 0.1), at_least=1.5, fee=0.03),
        ),
        behaviour=table,
        base_charges=vx.BaseCharges(0.01, 3.0, waived_above=90.0),
        sales_charge=vx.SalesCharge([0.2] * 3, 0.1),
        withdrawals=vx.PartialWithdrawals([0, 0, 0, 0.1, 0], in_advance=True),
        settles_when_empty=True,
    ),
}
CASES = [
    *TOGETHER.items(),
    *(pytest.param(*case, marks=pytest.mark.large) for case in ALONE.items()),
]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The GLWB stops paying", "ignore:Bonus.rate")
@pytest.mark.filterwarnings("error:.*compares")
@pytest.mark.parametrize(("name", "make"), CASES, ids=[*TOGETHER, *ALONE])
def test_greeks_match_differences(name, make):
    contract, paths, runs = make(), 8_192 if name == "exercise" else 65_536, 8
    greeks = vx.greeks(contract, MARKET, vx.MonteCarlo(5 * paths, 1))
    # An index level lets spot move the account alone, after any withdrawal of today's.
    held = vx.VariableAnnuity(**vars(contract) | {"index_level": 100.0})

    def values(market):
        engines = (vx.MonteCarlo(paths, 1, key + 1) for key in range(runs))
        return np.array([vx.price(held, market, engine).value for engine in engines])

    def moved(where, step):
        return [values(bumped(MARKET, where, x)) for x in (-step, step)]

    checks = []

    def check(greek, differences, relative):
        estimate = getattr(greeks, greek)
        error = np.hypot(getattr(greeks.stderr, greek), differences.std(ddof=1) / np.sqrt(runs))
        print(f"{name} {greek}: {estimate:.5g} against {differences.mean():.5g} ± {error:.2g}")
        checks.append((estimate, error, differences.mean(), relative))

    (low, high), level = moved(lambda m: m.spot, 3.0), values(MARKET)
    check("delta", (high - low) / 6, 0.01)
    check("gamma", (high - 2 * level + low) / 9, 0.05)
    low, high = moved(lambda m: m.equity.sigma, 0.01)
    check("vega", (high - low) / 0.02, 0.01)
    low, high = moved(lambda m: m.curve.rates, 0.003)
    check("rho", (high - low) / 0.006, 0.01)
    assert_within_errors(*np.transpose(checks))
