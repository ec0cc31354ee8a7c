"""The orderings of Levendis and Maré (2022), 7.1.30 and 7.1.32. Run with -s for the figures."""

import numpy as np
import pytest
from helpers import SMOOTH, hastily

import vajax as vx

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:CIRPlusPlus lets")]
TERMS = np.array([5, 10, 20, 30, 40])


def market(eta=0.02, rho=0.3, xi=0.38, curve_eta=None):
    """Vasicek rates from 4% towards 7%, as Hull-White on Vasicek's own curve."""
    times, a = np.arange(1, 481) / 12, 0.05
    b, variance = -np.expm1(-a * times) / a, (eta if curve_eta is None else curve_eta) ** 2
    log_bond = (0.07 - variance / (2 * a**2)) * (b - times) - variance * b**2 / (4 * a) - 0.04 * b
    curve = vx.YieldCurve(times, -log_bond / times)
    equity = vx.Heston(**SMOOTH | {"xi": xi})
    return vx.Market(100.0, curve, equity, vx.HullWhite(a, eta), vx.Correlation(rho))


@pytest.fixture(scope="module")
def prices(data_folder):
    """For each case, the GMMB and the GMDB by term, in percent of the premium."""
    table = vx.read_mortality(data_folder / "mortality" / "sa_pensioner_0510_male.csv")
    male = vx.Life(50, vx.CIRPlusPlus(vx.Loaded(table), 0.9, 0.05, 0.03, 0.02))
    # The female table is not to hand. The paper starts her force at half of his.
    female = vx.Life(50, vx.CIRPlusPlus(vx.Loaded(table, 0.5), 1.0, 0.03, 0.01, 0.01))
    cases = {
        "base": (male, market()),
        "female": (female, market()),
        "fixed rates": (male, market(eta=0.0)),
        "fixed rates, same curve": (male, market(eta=0.0, curve_eta=0.02)),
        "independent": (male, market(rho=0.0)),
        "fixed volatility": (male, market(xi=0.0)),
    }
    riders = vx.GMAB(vx.RollUp(0.06)), vx.GMDB(vx.RollUp(np.expm1(0.06)))
    found = {}
    for name, (life, world) in cases.items():
        policies = [vx.VariableAnnuity(100, t, 0, riders, life, periods_per_year=1) for t in TERMS]
        with hastily():
            parts = [vx.price(policy, world, vx.Fourier()).parts for policy in policies]
        found[name] = np.array([[part[rider.name] for part in parts] for rider in riders])
        print(name, found[name].round(2).tolist())
    return found


def test_a_woman_has_the_dearer_gmmb_and_the_cheaper_gmdb(prices):
    gmmb, gmdb = prices["female"] - prices["base"]
    assert np.all(gmmb > 0)
    assert np.all(gmdb < 0)


def test_random_rates_cost_more_and_correlated_ones_more_still(prices):
    assert np.all(prices["fixed rates"] < prices["independent"])
    assert np.all(prices["independent"] < prices["base"])
    assert np.all(np.diff(prices["fixed rates"] / prices["base"]) < 0)


def test_the_gmdb_grows_with_the_term_and_the_gmmb_turns_down(prices):
    gmmb, gmdb = prices["base"]
    assert np.all(np.diff(gmdb) > 0)
    assert 0 < gmmb.argmax() < len(TERMS) - 1


def test_fixed_volatility_is_close_only_at_long_terms(prices):
    excess = prices["fixed volatility"] / prices["base"] - 1
    assert np.all(np.diff(excess) < 0)
    assert np.all(excess[:, 0] > 0.1)
    assert np.all(np.abs(excess[:, -1]) < 0.05)
