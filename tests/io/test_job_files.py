import re
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest

import vajax as vx

JOB = """
[market]
spot = 100
curve = { flat = 0.03 }
equity = { model = "black-scholes", sigma = 0.2 }
[contract]
type = "variable-annuity"
premium = 100
term = 10
riders = [{ type = "gmab", base = { type = "roll-up", rate = 0.02 } }]
life = { age = 60 }
"""
FORWARDS = f"""
[market]
curve = {{ flat = 0.03 }}
equity = "heston"
[calibration.quotes]
terms = [1, 4]
strikes = [90, 110]
forwards = [{100 * np.exp(0.01)}, {100 * np.exp(0.04)}]
vols = [[0.21, 0.19], [0.22, 0.2]]
"""


def test_the_documented_jobs_mean_what_they_say(saved):
    docs = Path(__file__).parents[2] / "docs"
    page = "".join((docs / name).read_text("utf-8") for name in ("files.md", "reference/jobs.md"))
    blocks = re.findall(r"```toml\n(.*?)```", page, re.DOTALL)
    policy, fit = (vx.read_job(saved(block, "job.toml")) for block in blocks)
    riders = (vx.GMAB(vx.RollUp(0.01)), vx.GMDB(vx.Ratchet()))
    assert eqx.tree_equal(policy.contract, vx.VariableAnnuity(1e5, 10, 0.01, riders, vx.Life(55)))
    market = vx.Market(
        100,
        vx.YieldCurve([1, 10], [0.03, 0.04]),
        vx.Heston(0.04, 1, 0.05, 0.38, -0.7),
        vx.HullWhite(0.05, 0.01),
        vx.Correlation(0.2),
    )
    assert eqx.tree_equal(policy.market, market)
    assert (policy.engine.paths, policy.engine.key) == (50_000, jax.random.key(1))
    assert policy.outputs == ("greeks", "fair_fee")
    assert (fit.quotes.terms.tolist(), fit.market.equity.kappa) == ([[1], [5]], 1.5)


def test_the_engine_is_the_fastest_unless_one_is_named(saved):
    path = saved(JOB + "[engine]\npaths = 1e3", "job.toml")
    assert vx.read_job(path).engine.name == "closed-form"
    assert vx.read_job(path, engine="monte-carlo").engine.paths == 1000


@pytest.mark.parametrize("given", ["", "spot = 100", "dividend_yield = 0.02"])
def test_forwards_imply_spot_and_dividend_yield(saved, given):
    job = vx.read_job(saved(FORWARDS.replace("[market]", f"[market]\n{given}"), "job.toml"))
    np.testing.assert_allclose([job.market.spot, job.market.dividend_yield], [100, 0.02])
    assert sum("is implied" in note for note in job.notes) == (1 if given else 2)


def test_an_omitted_rho_suits_the_correlations(saved):
    text = FORWARDS + "[market.correlation]\nequity_rate = 0.96"
    assert vx.read_job(saved(text, "job.toml")).market.equity.rho == pytest.approx(-0.28)


def test_files_are_beside_the_job_and_a_short_table_is_noted(saved):
    saved("age,qx\n60,10\n61,20", "lives.csv")
    text = JOB.replace("age = 60", 'age = 60, mortality = { file = "lives.csv", unit = "percent" }')
    job = vx.read_job(saved(text, "job.toml"))
    assert job.contract.life.mortality.qx.tolist() == [0.1, 0.2]
    assert "ends at age 61" in job.notes[0]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[market]", "version = 2\nnovelty = 1\n[market]", "version = 2 is newer"),
        ("premium =", "premum =", "contract.premum is not a known key. Did you mean 'premium'"),
        ("model =", "modle =", "market.equity.modle .* Did you mean 'model'"),
        ("flat =", "falt =", "Did you mean 'flat'"),
        ('"gmab"', '"gmabb"', r"contract.riders\[0\].type = 'gmabb'.* Did you mean 'gmab'"),
        ("sigma = 0.2", "sigma = 20", "market.equity.sigma = 20 .* write 0.2 for 20 percent"),
        (", sigma = 0.2", "", "market.equity.sigma is missing"),
        ("flat = 0.03", "flat = 3", "market.curve.flat: .* 0.03 for 3 percent"),
        ("flat = 0.03", 'file = "absent.csv"', "market.curve: .*absent.csv: cannot be read"),
        ("rate = 0.02", 'rate = 0.02, annual = "no"', r"base.annual = 'no' .* true or false"),
        ("term = 10", "term = 2040-01-01", "contract.term = .* give a number"),
        ("spot = 100", "spot =\u00a0100", r"invisible character U\+00A0"),
        ("flat = 0.03", 'compounding = "annual", fiel = "z.csv"', "Did you mean 'file'"),
        ("flat = 0.03", 'file = "data\\new.csv"', "curve.file = .* forward slashes"),
        (
            "[contract]",
            '[scenarios]\nzero_terms = [1, "5y"]\n[contract]',
            r"zero_terms\[1\] = '5y'",
        ),
        ("spot = 100", "spot = true", "market.spot has True"),
        ("spot = 100", "spot = 1,5", "not valid TOML.*line 3"),
        ("age = 60", 'age = 60, mortality = "t.xml"', "mortality = { file = 't.xml' }"),
        ("[contract]", "[engine]\npaths = 0\n[contract]", "engine.paths = 0"),
        ("[contract]", "[engine]\nseed = -1\n[contract]", "engine.seed = -1"),
        ("[contract]", '[output]\ngreeks = "no"\n[contract]', "output.greeks = 'no'"),
        ("[calibration.q", '[calibration]\nfixed = ["xi"]\n[calibration.q', "equity.xi is missing"),
        ("[90, 110]", "[90, 100, 110]", "sizes that do not match .*strikes 3"),
        ("[0.22, 0.2]", "[0.22]", "vols has rows of 2 and of 1"),
        ("[1, 4]", "[1, 1]", "spot is missing, and forwards of one term"),
    ],
)
def test_mistakes_name_their_key(saved, old, new, message):
    text = (JOB if old in JOB else FORWARDS).replace(old, new)
    with pytest.raises(vx.InputError, match=rf"job\.toml: .*{message}"):
        vx.read_job(saved(text, "job.toml"))
