"""The limits of docs/reference/limits.md. Those on tables and XML are tested with the readers."""

import functools

import jax
import numpy as np
import pytest
from helpers import black_scholes, heston, hybrid

import vajax as vx

MARKET, PUT, KEY = black_scholes(), vx.Put(100.0, 1.0), jax.random.key(0)
RATCHET = vx.VariableAnnuity(100.0, 10, riders=vx.GMAB(vx.Ratchet()))
WIDE = vx.PDE(2000, 400, 21, time_steps=1000)


def puts(strikes, terms):
    return vx.Put(np.linspace(50, 150, strikes), np.linspace(1, 10, terms)[:, None])


def pde_gradient(engine):
    return jax.jit(jax.grad(lambda market: vx.price(PUT, market, engine).value))(hybrid())


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: puts(50_000, 50_000), "Put options.* = 2,500,000,000 .* a row and a column"),
        (
            lambda: vx.implied_vol(puts(50_000, 1), MARKET, np.ones((50_000, 1))),
            "implied_vol options",
        ),
        (lambda: vx.price(puts(1000, 1000), heston()), "fourier engine = 1,000,000 .* batches"),
        (lambda: vx.price(puts(1000, 1), MARKET, vx.COS(2**20)), "COS.terms × options"),
        (lambda: vx.VolQuotes(np.ones((50_000, 1)), np.ones(50_000), 0.2), "VolQuotes quotes"),
        (lambda: vx.SwaptionQuotes(np.ones((999, 1)), np.ones(999), 0.01, "normal"), "20,000"),
        (lambda: vx.MonteCarlo(10**11), "paths = .* to 10,000,000,000"),
        (lambda: vx.price(vx.Put(1, 150), MARKET, vx.MonteCarlo(2, 10_000)), "× term = 1,500,000"),
        (
            lambda: vx.greeks(puts(100, 100), MARKET, vx.MonteCarlo(10**9)),
            "paths × steps × options",
        ),
        (lambda: vx.cash_flows(RATCHET, MARKET, vx.MonteCarlo(10**10, 365)), "paths × steps"),
        (lambda: vx.price(PUT, hybrid(), vx.PDE(20_000, 500, 21)), "210,000,000 nodes"),
        (lambda: vx.price(puts(100, 1), hybrid(), WIDE), "nodes × time steps × options"),
        (lambda: vx.greeks(PUT, hybrid(), WIDE), "derivative through PDE.* fewer nodes"),
        (lambda: pde_gradient(WIDE), "derivative through PDE"),
        (lambda: vx.generate_scenarios(MARKET, paths=10**9, steps_per_year=365), "paths × steps"),
        (lambda: vx.generate_scenarios(MARKET, paths=10**7)["index"], "'index' = .* `blocks`"),
        (lambda: vx.losses(RATCHET, vx.generate_scenarios(MARKET, paths=10**9)), "to 100,000,000"),
        (lambda: vx.backtest(RATCHET, MARKET, horizon=1e-12), "horizon = 1e-12 "),
        (lambda: vx.backtest(RATCHET, MARKET, paths=10**6), "paths = 1000000 "),
        (lambda: vx.backtest(RATCHET, MARKET, method="nested"), "limit of 50,000"),
        (lambda: vx.backtest(RATCHET, MARKET, inner_paths=10**6), "inner_paths = 1000000 "),
        (
            lambda: vx.backtest(RATCHET, MARKET, paths=2, method="nested", inner_paths=10**9),
            "inner_paths = .* to 1,000,000",
        ),
        (
            lambda: vx.backtest(RATCHET, MARKET, paths=2, rebalances_per_year=10_000),
            "regression's steps",
        ),
        (lambda: vx.Makeham().survival(np.ones(50_000), np.ones((50_000, 1))), "ages × years"),
        (lambda: vx.Life(60).sample_survival(np.arange(100), KEY, 10**9), "paths = .* 2,000,000"),
        (lambda: functools.reduce(vx.Loaded, [1.0] * 21, vx.Makeham()), "layers = 21"),
    ],
)
def test_sizes_are_refused(attempt, message):
    with pytest.raises(vx.InputError, match=message):
        attempt()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"[market{'.table' * 2000}]", "nested over the limit of 32"),
        (f"version = {'[' * 40}{']' * 40}", "nested over the limit of 32"),
        (f"version = {'[' * 5000}{']' * 5000}", "not valid TOML|nested over the limit"),
        (f"[market]\nspot = 0x{'f' * 5000}", "market.spot is a whole number of 20000 bits"),
    ],
    ids=["tables", "lists", "deeper than the parser", "integer"],
)
def test_a_jobs_depth_and_integers(tmp_path, text, message):
    (tmp_path / "job.toml").write_text(text)
    with pytest.raises(vx.InputError, match=message):
        vx.read_job(tmp_path / "job.toml")
