"""Stresses, against reruns by hand, the Greeks and EIOPA's workbook."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import approx, black_scholes, compilations
from hypothesis import given, settings
from hypothesis import strategies as st

import vajax as vx
from vajax import Stress
from vajax.month_end.stress_market import stressed_curve, stressed_market
from vajax.month_end.stress_policies import on_surrender

pytestmark = pytest.mark.usefixtures("_hastily")

MARKET = black_scholes()
#: Eight blocks, and so few batches.
ENGINE = vx.MonteCarlo(64)
CRASH = Stress(-0.4, -0.01, 0.05, lapses=0.5, mortality=0.8)
SOLVENCY = Stress.solvency_ii()


def policy(account=100.0, lapses=0.1, mortality=1.0, fee=0.02, age=70, **more):
    return vx.VariableAnnuity(
        100.0,
        3,
        fee,
        vx.GMAB(),
        vx.Life(age, vx.Loaded(vx.Makeham(), mortality)),
        behaviour=vx.Lapses(lapses),
        surrender_charges=[0.05, 0.03],
        account=account,
        periods_per_year=1,
        **more,
    )


def by_hand(contract, market=MARKET, engine=None):
    return float(vx.price(contract, market, engine).value)


def values(contract, stresses, market=MARKET, engine=None, **options):
    table = vx.stress(contract, market, stresses, engine, first_order=False, **options)
    return dict(zip(table.rows, np.asarray(table["value"]), strict=True))


@settings(max_examples=10)
@given(*(st.floats(*x) for x in ((-0.7, 1), (-0.05, 0.05), (-0.1, 0.3), (0, 12), (0, 3), (0, 1))))
def test_any_stress_equals_a_rerun_by_hand(equity, rates, volatility, lapses, mortality, mass):
    shocks = Stress(equity, rates, volatility, lapses, mortality, mass_lapse=mass)
    found = values(policy(), {"any": shocks})
    account = 100 * (1 + equity)
    after = policy(account, min(0.1 * lapses, 1.0), mortality)
    staying = by_hand(after, black_scholes(0.2 + volatility, 0.04 + rates))
    assert found["base"] == approx(by_hand(policy()), rel=1e-12)
    assert found["any"] == approx(
        (1 - mass) * staying - mass * 0.05 * account, abs=1e-4 * mass + 1e-9
    )


def test_curves_and_the_limit_on_lapses():
    other = vx.YieldCurve([1.3, 2.6], [0.01, 0.05])
    found = values(
        policy(lapses=0.6),
        {
            "by term": Stress(terms=[1.3, 2.6], rates=[-0.03, 0.01]),
            "another": Stress(curve=vx.YieldCurve.flat(0.01), rates=0.01),
            "lapses": SOLVENCY["lapses down"],
        },
    )
    assert found["by term"] == approx(by_hand(policy(lapses=0.6), replace(MARKET, curve=other)))
    assert found["another"] == approx(by_hand(policy(lapses=0.6), black_scholes(rate=0.02)))
    assert found["lapses"] == approx(by_hand(policy(lapses=0.4)))


def test_first_order_estimates_are_the_slopes_of_the_changes():
    size = 1e-5
    small = {name: Stress(**{name: size}) for name in ("equity", "rates", "volatility")}
    small |= {name: Stress(**{name: 1 + size}) for name in ("lapses", "mortality")}
    small |= {"mass": Stress(mass_lapse=0.4), "curve": Stress(curve=vx.YieldCurve.flat(0.04001))}
    table = vx.stress(policy(), MARKET, small | {"crash": Stress(equity=-0.4)})
    assert np.asarray(table["first_order"])[1:-1] == approx(table["change"][1:-1], rel=1e-3)
    assert table["crash", "first_order"] == approx(
        -0.4 / size * table["equity", "change"], rel=1e-3
    )
    assert not np.any(table["stderr"])


@pytest.mark.usefixtures("_keeps_its_kernels")
def test_simulated_stresses_and_what_is_compiled():
    costs = vx.Expenses(1.0, 0.001, inflation=0.02)
    own = policy(expenses=costs)
    stresses = {"crash": CRASH, "rates": Stress(rates=0.001), "expenses": SOLVENCY["expenses"]}
    table = vx.stress(own, MARKET, stresses, ENGINE)
    after = policy(60.0, 0.05, 0.8, expenses=costs)
    dearer = policy(expenses=vx.Expenses(1.1, 0.0011, inflation=0.03))
    assert table["base", "value"] == approx(by_hand(own, engine=ENGINE), rel=1e-9)
    assert table["crash", "value"] == approx(by_hand(after, black_scholes(0.25, 0.03), ENGINE))
    assert table["expenses", "value"] == approx(by_hand(dearer, engine=ENGINE), rel=1e-9)
    exact = vx.greeks(own, MARKET, ENGINE)
    assert table["rates", "first_order"] == approx(0.001 * exact.rho, rel=1e-4)
    assert table["rates", "first_order_stderr"] == approx(0.001 * exact.stderr.rho, rel=0.4)

    ten = Stress.grid(equity=[-0.2, 0.1], mortality=[0.7, 1.2]) | {
        "twist": Stress(terms=[0.7, 2, 9], rates=[0.01, 0, -0.01]),
        "volatility": Stress(volatility=0.1),
        **{name: SOLVENCY[name] for name in ("rates up", "rates down", "expenses")},
        "lapses": Stress(lapses=2),
    }
    with compilations() as compiled:
        assert len(vx.stress(own, MARKET, ten, ENGINE).rows) == 11
    assert compiled == []


def test_standard_errors_are_the_spread_over_seeds():
    own, small = vx.Put(100.0, 0.25), {"rates": Stress(rates=0.001)}
    engines = (vx.MonteCarlo(1024, key=key, control_variates=False) for key in range(24))
    runs = [vx.stress(own, MARKET, small, engine, first_order=False) for engine in engines]
    for figure, error in (("change", "stderr"), ("value", "value_stderr")):
        figures, errors = (np.array([x["rates", name] for x in runs]) for name in (figure, error))
        # The spread of 24 draws is itself good to 15%.
        assert figures.std(ddof=1) / np.sqrt(np.mean(errors**2)) == approx(1, abs=0.45)
    assert runs[0]["rates", "stderr"] < 0.02 * runs[0]["rates", "value_stderr"]


@pytest.mark.slow
def test_life_shocks_fall_only_on_the_policies_of_a_book_that_they_hurt():
    rows = {
        "account": [60.0, 200.0, 70.0],
        "age": [60, 70, 80],
        "fee": [0.02, 0.08, 0.0],
        "count": [2.0, 3.0, 5.0],
    }
    extract = pd.DataFrame({"id": list("abc"), "product": "own"} | rows)

    def book(growth=1.0, **shocks):
        def own(row):
            return policy(growth * row.account, fee=row.fee, age=row.age, **shocks)

        return vx.read_policies(extract, products={"own": own})

    def each(**shocks):
        valued = vx.value_portfolio(book(**shocks), MARKET, engine, greeks=False)
        return np.asarray(valued.policies["value"])

    engine = vx.MonteCarlo(512, control_variates=False)
    stresses = {name: SOLVENCY[name] for name in ("lapses up", "longevity", "mass lapse")}
    table = vx.stress(book(), MARKET, stresses | {"crash": CRASH}, engine)
    after = book(0.6, lapses=0.05, mortality=0.8)
    assert table["crash", "value"] == approx(by_hand(after, black_scholes(0.25, 0.03), engine))
    surrendered = -0.05 * np.multiply(rows["account"], rows["count"])
    for name, changes in {
        "lapses up": each(lapses=0.15) - each(),
        "longevity": each(mortality=0.8) - each(),
        "mass lapse": 0.4 * (surrendered - each()),
    }.items():
        assert changes.min() < 0 < changes.max()
        assert table[name, "change"] == approx(changes.clip(0).sum(), abs=1e-4)
        assert table[name, "first_order"] == approx(table[name, "change"], rel=0.1, abs=1e-4)


def test_a_mass_lapse_follows_the_policys_own_rules():
    def instant(contract, market=MARKET):
        return np.ravel(on_surrender(contract, market))

    charged = vx.VariableAnnuity(100.0, 5, sales_charge=vx.SalesCharge([0.07], free=0.1))
    assert instant(charged) == approx([1, -0.07 * 90])
    paying = vx.VariableAnnuity(100.0, 20, 0.01, vx.GMWB(0.1), account=0.0)
    assert instant(paying) == approx([0, 0])
    rule, basis = vx.PointToPoint(cap=0.12, buffer=0.1), vx.InterimValue(0.2)
    indexed = vx.IndexedAnnuity(100.0, 3, rule, interim=basis, index_level=160.0)
    assert instant(indexed)[1] == approx(indexed.interim_value(MARKET)["value"] - 100, abs=0.01)


def test_which_indices_and_volatilities_move():
    names, vols = ["large", "small", "bonds", "cash"], [0.2, 0.25, 0.1, 0.005]
    indices = vx.Indices(names, vols, np.eye(4), [50.0, 100.0, 1.0], durations=[0, 5, 0])
    jumping = vx.WithJumps(vx.Heston(0.04, 1.0, 0.09, 0.3, -0.5), 0.1, -0.1, 0.1)
    market = replace(MARKET, equity=jumping, indices=indices)
    with pytest.warns(UserWarning, match="leaves cash still"):
        moved = stressed_market(market, Stress(-0.4, 0.01, 0.05))
    assert [moved.spot, *moved.indices.spots] == approx([60, 30, 100 * np.exp(-0.05), 1])
    assert [moved.equity.equity.v0, moved.equity.equity.theta] == approx([0.25**2, 0.35**2])
    moved = stressed_market(market, Stress({"small": -0.49}))
    assert [moved.spot, *moved.indices.spots] == approx([100, 25.5, 100, 1])


def test_solvency_rates_near_zero():
    curve = vx.YieldCurve([1, 2, 55], np.log1p([-0.005, 0.01, 0.05]))
    up, down = (
        np.expm1(stressed_curve(curve, SOLVENCY[name]).zero_rate(curve.times))
        for name in ("rates up", "rates down")
    )
    assert up == approx([0.005, 0.02, 0.05 * 1.23])
    assert down == approx([-0.005, 0.0035, 0.05 * 0.755])


@pytest.mark.parametrize("country", ["Euro", "Switzerland"])
def test_shocked_curves_are_those_of_eiopas_workbook(data_folder, country):
    path = data_folder / "curves" / "EIOPA_RFR_20260630_Term_Structures.xlsx"
    basic, years = vx.read_curve(path, country=country, sheet="RFR_spot_no_VA"), np.arange(1.0, 151)
    for way in ("up", "down"):
        with pytest.warns(UserWarning, match="formulas without their results"):
            theirs = vx.read_curve(path, country=country, sheet=f"Spot_NO_VA_shock_{way.upper()}")
        ours = stressed_curve(basic, SOLVENCY[f"rates {way}"])
        # The workbook rounds to five places.
        assert np.expm1(ours.zero_rate(years)) == approx(
            np.expm1(theirs.zero_rate(years)), abs=5.001e-6
        )


def test_a_shock_with_nothing_to_move_is_warned_of():
    with pytest.warns(UserWarning, match="No policy has any expenses for the stress 'dear'"):
        found = values(policy(), {"dear": Stress(expenses=2)})
    assert found["dear"] == found["base"]


class OwnRates(vx.Lapses):
    def base_rate(self, now, account, guarantee):
        return jnp.asarray(0.03)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: Stress(equity=-40), "write -0.4 for -40 percent"),
        (lambda: Stress(equity="down"), "give one number, or one for each index"),
        (lambda: Stress(rates=1), "Stress.rates = 1"),
        (lambda: Stress(lapses=-0.5), "a multiple"),
        (lambda: Stress(rates=[0.01, 0.02]), "give a term in years for each"),
        (lambda: Stress(terms=[2, 1], rates=[0, 0]), "Stress.terms"),
        (lambda: Stress.grid(equity=[0.1]), "give two"),
        (lambda: Stress.grid(equity=[0.1, 0.1], rates=[0]), "different numbers"),
        (lambda: values(policy(), CRASH), "stresses = Stress is not valid"),
        (lambda: values(policy(), {"base": CRASH}), "another name"),
        (lambda: values(policy(), {"x": Stress(volatility=-0.3)}), "'x'.*at least -0.2"),
        (lambda: values(policy(), {"x": Stress({"small": -0.1})}), "one index"),
        (
            lambda: values(policy(), {}, assumptions=vx.Assumptions(vx.Makeham(a=0.01))),
            "Only a book",
        ),
        (lambda: values(replace(policy(), behaviour=OwnRates(0.1)), {"x": CRASH}), "may ignore"),
        (lambda: jax.jit(lambda x: values(x, {}))(policy()), "cannot run under jit"),
    ],
)
def test_refusals(attempt, message):
    with pytest.raises(vx.InputError, match=message):
        attempt()
