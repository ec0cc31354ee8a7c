"""A book's hedge, against formulas, the book's own Greeks and a published nested case."""

import dataclasses
import functools
import json

import numpy as np
import pandas as pd
import pytest
from helpers import MARKET_JOB, approx, assert_within_errors, black_scholes, heston
from scipy import stats
from typer.testing import CliRunner

import vajax as vx
from vajax.cli.commands import app

#: Terms on and between months, and one that ends within the first.
PUTS = pd.DataFrame(
    {"id": list("abc"), "product": "put", "term": [5, 2.5, 0.08], "level": [1.1, 0.9, 1.0]}
).assign(count=[1, 3, 2])


def put(row):
    return vx.VariableAnnuity(100.0, row.term, riders=vx.GMAB(vx.Premium(row.level)))


def book_of(rows, product=put):
    return vx.read_policies(rows, products={rows["product"][0]: product})


def black_puts(index, time):
    """The value, delta, rho and vega of `PUTS`."""
    left = np.round(12 * PUTS.term.to_numpy())[:, None] / 12 - time
    strike, size = 100 * PUTS.level.to_numpy()[:, None] * np.exp(-0.04 * left), abs(left) ** 0.5
    upper = np.log(index / strike) / (0.2 * size + 1e-12) + 0.1 * size
    delta, bond = -index * stats.norm.cdf(-upper), strike * stats.norm.cdf(0.2 * size - upper)
    figures = delta + bond, delta, -left * bond, index * size * stats.norm.pdf(upper)
    return PUTS["count"].to_numpy() @ (np.array(figures) * (left > 1e-9))


@functools.cache
def put_study():
    return vx.backtest(book_of(PUTS), black_scholes(), paths=1000, strategies=["delta"])


def test_a_books_greeks_along_paths_are_the_formulas():
    study = put_study()
    exact = np.array([black_puts(*x) for x in zip(study.index, study.times, strict=True)])
    owed = study._tape.liability
    ours = owed.value, owed.delta.sum(axis=1), owed.rho.sum(axis=1), owed.vega
    for figure, theirs, allowed in zip(ours, exact.swapaxes(0, 1), (1, 3, 4, 6), strict=True):
        assert 100 * np.linalg.norm(figure - theirs) < allowed * np.linalg.norm(theirs)
    summary = study.summary()
    assert_within_errors(summary["pnl"], summary["pnl_stderr"], 0.0)
    assert summary["delta", "effectiveness"] > 0.95


def test_the_nested_check_is_the_formula_too():
    study, engine = put_study(), vx.MonteCarlo(4096)
    for date, path in ((0, 0), (17, 3), (40, 8)):
        _, found, error = study._check.compared(date, path, engine)
        ours, errors = ([x.value, x.delta[0], x.rho[0], x.vega] for x in (found, error))
        exact = black_puts(study.index[date, path], study.times[date])[:, 0]
        assert_within_errors(np.array(ours), np.array(errors), exact)


@pytest.mark.parametrize(
    "route",
    [
        "formula",
        pytest.param("regression", marks=pytest.mark.slow),
        pytest.param("book", marks=pytest.mark.slow),
    ],
)
def test_the_soas_first_nested_case(route):
    """Feng, Cui and Li (2016): the 95% value at risk of a GMAB after a year is 25.4792."""
    subject, options = (
        book_of(PUTS.assign(count=[1, 0, 0])),
        {"paths": 20_000, "inner_paths": 16_384},
    )
    if route != "book":
        subject, options = subject.policy(0), {"paths": 20_000, "method": route}
    world = {"world": black_scholes(0.2, 0.05), "premia": vx.RiskPremia(0.04)}
    study = vx.backtest(
        subject, black_scholes(0.3, 0.05), horizon=1, strategies=[], **world, **options
    )
    index, losses = study.index[-1], np.exp(-0.05) * study.liability[-1]
    # The loss falls as the index rises, so its quantile is at the index's, which is 77.1846.
    order = np.argsort(index)
    assert np.interp(77.1846, index[order], losses[order]) == approx(25.4792, rel=0.005)
    assert_within_errors((index < 77.1846).mean(), (0.05 * 0.95 / len(index)) ** 0.5, 0.05)


INDICES = vx.Indices(
    ["large", "small", "bonds"],
    [0.18, 0.24, 0.02],
    [[1, 0.7, 0.1], [0.7, 1, 0], [0.1, 0, 1]],
    [50.0, 10.0],
    durations=[0, 6],
)


def on_funds(row):
    mixes = [[0.7, 0.3, 0], [0, 0.2, 0.8]]
    return vx.VariableAnnuity(
        100.0,
        8,
        0.01,
        vx.GMWB(0.11, base=vx.Premium(current=100.0), in_advance=True),
        vx.Life(60),
        account=row.account,
        duration=row.duration,
        periods_per_year=4,
        fund=vx.Allocation([row.share, 1 - row.share], mixes, tracking_error=0.03),
    )


@pytest.mark.slow
def test_a_book_on_several_indices_has_an_instrument_for_each_risk():
    rows = {"account": [100, 80], "duration": [0, 0.04], "share": [0.8, 0.4], "count": [2, 1]}
    book = book_of(pd.DataFrame(rows | {"id": [1, 2], "product": "funds"}), on_funds)
    # With no reversion, the buckets add up to a parallel shift.
    market = dataclasses.replace(heston(), rates=vx.HullWhite(0.0, 0.01), indices=INDICES)
    instruments, ladder = vx.Instruments("swap", [3, 8]), ["delta", "delta-rho"]
    study = vx.backtest(book, market, paths=1000, instruments=instruments, strategies=ladder)
    today = vx.value_portfolio(book, market, vx.MonteCarlo(8192, 12)).totals
    owed, holdings = study._tape.liability, study.holdings("delta")
    assert " ".join(holdings) == "index index_small index_bonds rates_3y rates_8y options"
    deltas = [today[name, "total"] for name in ("delta_large", "delta_small", "delta_bonds")]
    held = [units[0, 0] for units in holdings.values()][:3]
    levels = np.array([100, 50, 10])
    assert levels * held == approx(levels * deltas, abs=0.04 * abs(levels @ deltas))
    assert owed.rho[0, :, 0].sum() == approx(today["rho", "total"], rel=0.05)
    assert owed.vega[0, 0] == approx(today["vega", "total"], rel=0.15)
    summary, errors = study.summary(), study.method_error(samples=24)
    assert_within_errors(summary["pnl"], summary["pnl_stderr"], 0.0)
    assert summary["none", "std"] > 2 * summary["delta", "std"] > 2.2 * summary["delta-rho", "std"]
    assert np.all(errors["error"] < np.array([0.05, 0.1, 0.1, 0.15]) * errors["size"])
    assert study.attribution("std")["delta-rho", "rho"] == approx(0, abs=1e-8)
    tuned = vx.optimise_hedge(study, steps=20)
    assert tuned.pnl_std["optimised"] < 1.02 * tuned.pnl_std["delta-rho"]


@pytest.mark.slow
def test_buckets_hedge_a_twist_that_one_bond_cannot():
    rates = vx.G2PlusPlus(0.01, 0.005, 0.4, 0.03, -0.5)
    world, book = black_scholes(0.05, rates=rates), book_of(PUTS.assign(level=2.0))
    studies = (
        vx.backtest(
            book, world, paths=1000, strategies="delta-rho", instruments=vx.Instruments("bond", x)
        )
        for x in ([5], [2.5, 5])
    )
    one, two = (study.pnl_std["delta-rho"] for study in studies)
    assert two < one / 3


class Lookback(vx.Rider):
    def at_maturity(self, state, account, world):
        return world.paths.index.max(axis=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rebalances_per_year": 52}, "rebalances_per_year = 52"),
        ({"method": "nested"}, "method = 'nested'"),
        ({"inner_paths": 10}, "inner_paths = 10"),
        ({"instruments": vx.Instruments(rates_term=[2.01, 5])}, "whole months"),
        ({"instruments": vx.Instruments(rates_term=[1, 4])}, "rates_term = 4 ends before"),
        (
            {"product": lambda row: dataclasses.replace(put(row), riders=Lookback())},
            "reads the index",
        ),
    ],
)
def test_what_a_book_cannot_take_is_named(options, message):
    options = {"product": put, "paths": 1000, "strategies": "delta"} | options
    with pytest.raises(vx.InputError, match=message):
        vx.backtest(book_of(PUTS, options.pop("product")), black_scholes(), **options)


def test_terms_must_rise():
    with pytest.raises(vx.InputError, match="rising terms"):
        vx.Instruments(rates_term=[10, 5])


def test_the_command_hedges_and_reserves_a_book(tmp_path):
    PUTS.to_csv(rows := tmp_path / "book.csv", index=False)
    (job := tmp_path / "job.toml").write_text(f"""version = 1
{MARKET_JOB}
[hedge]
paths = 1000
strategies = ["delta"]
instruments = {{ rates_term = [5] }}
[products.put]
type = "variable-annuity"
premium = 100
term = {{ column = "term" }}
riders = [{{ type = "gmab", base = {{ type = "premium", level = {{ column = "level" }} }} }}]
[scenarios]
paths = 1000
[reserve.hedge]
strategy = "delta"
error_factor = 0.25
""")
    options = str(job), "--policies", str(rows), "--json"
    results = [CliRunner().invoke(app, [x, *options]) for x in ("hedge", "reserve")]
    assert [x.exit_code for x in results] == [0, 0], [x.stderr for x in results]
    hedged, reserved = (json.loads(x.stdout) for x in results)
    assert hedged["pnl_std"] == approx(put_study().pnl_std)
    assert reserved["best_efforts"] < reserved["adjusted"] - 10
    assert reserved["value"] == approx(
        0.75 * reserved["best_efforts"] + 0.25 * reserved["adjusted"]
    )
