"""Hedges along a history: no use of the future, and no compiling by the date."""

import contextlib
import dataclasses
import json
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import approx, assert_within_errors, black_scholes, heston
from typer.testing import CliRunner

import vajax as vx
from vajax.cli.commands import app

DAYS = np.arange("2010-01-01", "2012-02-01", dtype="datetime64[D]")
POLICY = vx.VariableAnnuity(100.0, 2, 0.01, vx.GMAB(), periods_per_year=4)
RATCHET = dataclasses.replace(POLICY, riders=vx.GMAB(vx.Ratchet(2)))
CUT = np.datetime64("2011-03-10")


def history(future=0, **changes):
    """Random walks that are the same up to `CUT` whatever the `future`."""
    steps = np.where(
        DAYS[:, None] <= CUT,
        *(np.random.default_rng(seed).normal(size=(len(DAYS), 3)) for seed in (99, future)),
    )
    walks = np.exp(np.cumsum(0.01 * steps, axis=0)) * [1500, 0.03, 0.25]
    index, rates, vix = (vx.TimeSeries(DAYS, walk) for walk in walks.T)
    return vx.MarketHistory(
        **{"index": index, "start": DAYS[3], "rates": rates, "vix": vix} | changes
    )


def assert_blind_to_the_future(first, second):
    known = first.dates <= CUT
    assert 0 < known.sum() < len(known) - 2
    for name in first.strategies:
        assert np.array_equal(first.running_pnl(name)[known], second.running_pnl(name)[known])
        for ours, theirs in zip(*(x.holdings(name).values() for x in (first, second)), strict=True):
            assert np.array_equal(ours[known[:-1]], theirs[known[:-1]])
    held = (x.holdings("delta")["index"][known.sum() :] for x in (first, second))
    assert not np.allclose(*held)


@contextlib.contextmanager
def compilations():
    events = []

    def note(name, *_, **__):
        events.extend([name] * name.endswith("jaxpr_to_mlir_module_duration"))

    jax.monitoring.register_event_duration_secs_listener(note)
    yield events
    jax.monitoring.unregister_event_duration_listener(note)


def test_no_hedge_uses_future_data():
    first = vx.backtest(POLICY, black_scholes(), history=history(0), rebalances_per_year=52)
    with compilations() as events:
        second = vx.backtest(POLICY, black_scholes(), history=history(1), rebalances_per_year=52)
    assert events == []
    assert_blind_to_the_future(first, second)


def test_each_date_is_valued_in_the_market_of_that_date():
    past = history()
    study = vx.backtest(POLICY, black_scholes(), history=past, rebalances_per_year=52)
    index, rate, vix = (x.at(study.dates) for x in (past.index, past.rates, past.vix))
    for i in (0, 26, 65):
        years = study.times[i]
        account = 100 * index[i] / index[0] * np.exp(-0.01 * years)
        aged = dataclasses.replace(POLICY, duration=years, account=account)
        assert study.liability[i, 0] == approx(vx.price(aged, black_scholes(vix[i], rate[i])).value)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"start": "2011-01-01"}, "horizon=1.08"),
        ({"start": "2009-12-01"}, "no value on or shortly before 2009-12-01"),
        ({"start": 2010}, "give dates"),
        ({"vix": vx.TimeSeries(DAYS, np.full(len(DAYS), 20))}, "0.2 for 20 percent"),
        ({"rates": vx.TimeSeries(DAYS[:100], np.zeros(100))}, "rates runs from"),
    ],
)
def test_faulty_histories_are_named(changes, message):
    with pytest.raises(vx.InputError, match=message):
        vx.backtest(POLICY, black_scholes(), history=history(**changes))


@pytest.mark.slow
def test_nested_simulation_follows_a_history_blindly_and_agrees_with_the_formula():
    options = {"rebalances_per_year": 6, "market": black_scholes()}
    assert_blind_to_the_future(
        *(vx.backtest(RATCHET, history=history(i), **options) for i in (0, 1))
    )
    exact, nested = (
        vx.backtest(POLICY, history=history(), method=m, **options) for m in ("formula", "nested")
    )
    noise, moves = 0.0, np.abs(np.diff(np.log(exact.index[:, 0])))
    for date in range(len(exact.times) - 1):
        ours, errors = nested._check.nested.at(date, 0, vx.MonteCarlo(4096))
        theirs = [x[date, 0] for x in exact._check.liability]
        assert_within_errors(ours, np.array(errors), np.array(theirs), absolute=0.01)
        noise += errors.delta * moves[date] + errors.value * (date == 0)
    assert_within_errors(nested.pnl["delta"], noise, exact.pnl["delta"])


@pytest.mark.slow
def test_the_hedger_is_refitted_to_each_surface_once_it_is_known():
    past, terms, moneyness = history(), np.array([[0.5], [1.0], [2.0]]), np.linspace(0.8, 1.2, 5)

    def then(day, **parameters):
        market = heston(rate=float(past.rates.at(day)), **parameters)
        return dataclasses.replace(market, spot=past.index.at(day))

    def surface(day, **parameters):
        market = then(day, **parameters)
        puts = vx.Put(market.spot * moneyness, terms)
        return vx.VolQuotes(
            terms, puts.strike, vx.implied_vol(puts, market, vx.price(puts, market).value)
        )

    def study(theta):
        surfaces = {DAYS[0]: surface(DAYS[0], theta=0.08), CUT + 1: surface(CUT + 1, theta=theta)}
        return vx.backtest(POLICY, heston(), history=history(vix=None, surfaces=surfaces))

    first = study(0.03)
    assert_blind_to_the_future(first, study(0.12))
    account = 100 * first.index[18, 0] / first.index[0, 0] * np.exp(-0.015)
    aged = dataclasses.replace(POLICY, duration=1.5, account=account)
    assert first.liability[18, 0] == approx(
        vx.price(aged, then(first.dates[18], theta=0.03)).value, abs=0.003
    )


@pytest.mark.slow
def test_fifteen_years_of_the_sp500_week_by_week(data_folder, tmp_path):
    """The job and its figures are those in the manual."""
    page = (Path(__file__).parents[2] / "docs/reference/real-data.md").read_text("utf-8")
    job = page.split("```toml\n")[-1].split("```")[0]
    for short, name in {
        "sp500": "yahoo_gspc_1927_2020",
        "vix": "cboe_vix_1990_2022",
        "bills_to_2019": "fred_dtb3_1954_2019",
        "bills_from_2006": "fred_dtb3_2006_2026",
    }.items():
        job = job.replace(f'"{short}.csv', f'"{(data_folder / "history" / name).as_posix()}.csv')
    (tmp_path / "job.toml").write_text(job, "utf-8")
    with compilations() as events:
        result = CliRunner().invoke(app, ["hedge", str(tmp_path / "job.toml"), "--json"])
    print(len(events), "compilations")
    assert len(events) < 25
    summary = json.loads(result.stdout)["summary"]
    for name in summary["pnl"]:
        pnl, std = (round(summary[column][name], -2) for column in ("pnl", "std"))
        assert f"| `{name}` | {pnl:,.0f} | {std:,.0f} |".replace("| -", "| −") in page
