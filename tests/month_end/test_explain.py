"""Each cause against reruns by hand, and against an integral of Black's formula."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import approx, assert_within_errors, black_scholes
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.stats import norm
from typer.testing import CliRunner

import vajax as vx
from vajax.cli import commands
from vajax.month_end.integrals import attributed
from vajax.month_end.paired import Batches, Span

pytestmark = pytest.mark.usefixtures("_hastily")
EXAMPLES = Path(__file__).parents[2] / "examples" / "month_end"
OLD, NEW = black_scholes(), replace(black_scholes(0.25, 0.03), spot=90.0)
POLICY = vx.VariableAnnuity(
    100.0, 3, 0.02, vx.GMAB(), vx.Life(80), behaviour=vx.Lapses(0.05), index_level=100.0
)


def value(*position):
    return float(vx.price(*position).value)


def book_value(*position):
    return float(vx.value_portfolio(*position, greeks=False).totals["value", "total"])


def changes(*arguments, **options):
    table = vx.explain(*arguments, **options)
    found = dict(zip(table.rows, np.asarray(table["change"]), strict=True))
    assert sum(found.values()) == approx(2 * found["total"], abs=1e-9)
    return {name: x for name, x in found.items() if abs(x) > 1e-10}


def test_market_effects_are_integrals_of_blacks_greeks():
    def greeks(share):
        spot, rate, sigma = 100 - 10 * share, 0.04 - 0.01 * share, 0.2 + 0.05 * share
        width = sigma * 3**0.5
        d = (np.log(spot / 100) + 3 * rate) / width + width / 2
        rho = -300 * np.exp(-3 * rate) * norm.cdf(width - d)
        return 10 * norm.cdf(-d), -0.01 * rho, 0.05 * spot * norm.pdf(d) * 3**0.5

    put = replace(POLICY, fee=0.0, life=vx.Life(0, vx.Makeham(0, 1e-15)), behaviour=vx.Lapses(0.0))
    found = changes((put, OLD), (put, NEW))
    for i, name in enumerate(("equity", "rates", "volatility")):
        assert found[name] == approx(quad(lambda x, i=i: greeks(x)[i], 0, 1)[0], rel=1e-5)


@pytest.mark.parametrize(
    ("cause", "terms", "market"),
    [
        ("equity", {}, {"spot": 90.0}),
        ("equity", {"account": 90.0, "index_level": None}, {"spot": 90.0}),
        ("rates", {}, {"curve": vx.YieldCurve([2.0], [0.03])}),
        ("volatility", {}, {"equity": vx.BlackScholes(0.3)}),
        ("lapses", {"behaviour": vx.Lapses(0.1)}, {}),
        ("mortality", {"life": vx.Life(80, vx.Loaded(vx.Makeham(), 1.5))}, {}),
        ("policy data", {"account": 80.0}, {}),
        ("time", {"life": vx.Life(81)}, {}),
    ],
)
def test_one_cause_alone_gets_the_whole_change(cause, terms, market):
    after = replace(POLICY, **terms), replace(OLD, **market)
    total = value(*after) - value(POLICY, OLD)
    assert changes((POLICY, OLD), after) == pytest.approx({cause: total, "total": total})


@settings(max_examples=10)
@given(st.floats(60, 95), st.floats(0.0, 0.035), st.floats(0.21, 0.4))
def test_swapping_the_markets_negates_each_effect(spot, rate, sigma):
    other = replace(black_scholes(sigma, rate), spot=spot)
    there, back = (vx.explain((POLICY, a), (POLICY, b)) for a, b in ((OLD, other), (other, OLD)))
    assert there["change"] == approx(-back["change"], abs=1e-10)
    assert abs(there["unexplained", "change"]) < 1e-4 * there["total", "change"]


def test_steps_are_reruns_in_the_order_given():
    months = {"duration": 1 / 12, "life": vx.Life(80 + 1 / 12), "account": 100 * np.exp(-0.02 / 12)}
    aged, left = replace(POLICY, **months), vx.Life(80).survival(1 / 12) * 0.95 ** (1 / 12)
    markets = OLD, replace(OLD, equity=NEW.equity), replace(NEW, curve=OLD.curve), NEW
    values = [value(POLICY, OLD), left * value(aged, OLD), *(value(aged, x) for x in markets)]
    names = "time", "exits", "volatility", "equity", "rates"
    expected = dict(zip(names, np.diff(values), strict=True)) | {"total": values[-1] - values[0]}
    found = changes((POLICY, OLD), (aged, NEW), order=["volatility"])
    assert list(found) == list(expected)
    assert found == pytest.approx(expected)
    back = changes((aged, NEW), (POLICY, OLD), order=["volatility"])
    assert back == pytest.approx({name: -x for name, x in expected.items()})


def test_only_a_gap_that_is_noise_goes_back_to_its_cause():
    noise = np.random.default_rng(0).normal(size=32)
    batches = Batches(vx.MonteCarlo(), tuple(Span(i, 1) for i in range(32)))
    effects = np.array([5 + noise, np.full(32, 2.0)])
    quiet, gap = attributed(np.full(32, 7.0), effects, batches)
    assert [*quiet.mean(axis=1), gap.mean()] == approx([5, 2, 0])
    assert attributed(np.full(32, 9.0), effects, batches)[1].mean() == approx(2 - noise.mean())


def test_a_market_risk_benefit_is_claims_less_a_share_of_fees_at_a_spread():
    engine, rich = vx.MonteCarlo(4096), replace(POLICY, fee=0.15)
    issued = vx.lock_fee_ratio(rich, OLD, engine, own_credit=0.03)
    # To the insurer, a spread is one more way for the policy to end. But those who die in a month
    # still pay its fee.
    ending = replace(rich, life=vx.Life(80, vx.Loaded(vx.Makeham(), addition=0.03)))
    exact, simulated = vx.price(ending, OLD).parts, vx.price(issued, OLD, engine)
    ratio = issued.market_risk_benefit.fee_ratio
    assert simulated.value == approx(0, abs=1e-9)
    for name, share in (("gmab", 1), ("fees", ratio * np.exp(-0.03 / 12))):
        error = simulated.parts_stderr[name]
        assert_within_errors(simulated.parts[name], error, share * exact[name], absolute=1e-6)
    assert vx.lock_fee_ratio(POLICY, OLD, engine).market_risk_benefit.fee_ratio == 1
    with pytest.raises(vx.InputError, match="after issue"):
        vx.lock_fee_ratio(replace(POLICY, duration=1, account=90.0), OLD)


@pytest.fixture(scope="module")
def months():
    jobs = [vx.read_job(EXAMPLES / f"{name}.toml") for name in ("december", "january")]
    books = [vx.read_policies(x.policy_file, **x.settings["policy_file"]) for x in jobs]
    return (
        (books[0], jobs[0].market),
        (books[1], jobs[1].market),
        jobs[1].settings["portfolio"]["engine"],
    )


@pytest.mark.slow
def test_the_command_explains_a_book_with_exits_and_new_business(months):
    before, (book, market), engine = months
    paths = [str(EXAMPLES / f"{name}.toml") for name in ("december", "january")]
    words = ["explain", *paths, "--order", "rates, equity", "--json"]
    ran = CliRunner().invoke(commands.app, words, catch_exceptions=False)
    report = json.loads(ran.stdout)
    found, lines = report["causes"]["change"], report["us-gaap"]["change"]
    total = book_value(book, market, engine) - book_value(*before, engine)
    assert found["total"] == approx(total)
    assert sum(found.values()) == approx(2 * total)
    assert sum(lines.values()) == approx(2 * total)
    # A month's fees, on accounts that fell by 4%.
    at_start = 400 * 131200 * 0.82 + 250 * 178300 * 0.95 + 600 * 91200 * 0.71 + 5 * 231900 * 0.85
    assert lines["fees collected"] == approx(0.02 / 12 * 0.965 * at_start, rel=0.01)
    assert found["own credit"] < 0 < min(found[x] for x in ("equity", "rates", "volatility"))
    new = vx.price(book.policy(3), market, engine)
    errors = np.hypot(30 * new.stderr, report["causes"]["stderr"]["new business"])
    assert_within_errors(found["new business"], errors, 30 * new.value)


@pytest.mark.slow
def test_an_aged_book_leaves_nothing_unexplained(months):
    (book, market), (_, later), engine = months
    times = np.arange(1, 22) / 252
    index = 100 * np.exp(np.random.default_rng(3).normal(0, 0.012, 21).cumsum())
    aged = vx.roll_forward(book, market, times, index).contract
    ends = (book, market), (aged, replace(later, spot=index[-1]))
    found = changes(*ends, engine, times=times, index=index)
    total, rest = found.pop("total"), found.pop("unexplained", 0)
    assert set(found) == {"time", "equity", "rates", "volatility"}
    assert abs(rest) < 0.005 * sum(map(abs, found.values()))
    assert total == approx(book_value(*ends[1], engine) - book_value(*ends[0], engine))
    # A gap of under four errors is taken for noise, so the error must be small too.
    plain = replace(engine, control_variates=False)
    table = vx.explain(*ends, plain, times=times, index=index)
    gap = abs(table["unexplained", "change"]) + 4 * table["unexplained", "stderr"]
    assert gap < 0.005 * np.abs(table["change"][:-1]).sum()


@pytest.mark.parametrize(
    ("after", "options", "message"),
    [
        (POLICY, {}, r"give \(contract, market\)"),
        ((vx.Put(100.0, 1.0), NEW), {}, "given a Put"),
        ((POLICY, NEW), {"order": ["weather"]}, "order has 'weather'"),
        ((POLICY, NEW), {"order": "rates"}, "give a list"),
        ((POLICY, NEW), {"layout": "us-gaap"}, "market_risk_benefit"),
        ((POLICY, NEW), {"times": [0.5], "index": [90.0]}, "times end at 0.5"),
    ],
)
def test_bad_input_is_refused(after, options, message):
    with pytest.raises(vx.InputError, match=message):
        vx.explain((POLICY, OLD), after, **options)
