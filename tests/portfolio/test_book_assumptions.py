"""What a book's valuation assumed, refuses to ignore, and will take from a checkpoint."""

import dataclasses
import json

import jax.numpy as jnp
import numpy as np
import pytest
from small_book import ENGINE, JOB, MARKET, of_size
from typer.testing import CliRunner

import vajax as vx
from vajax.cli.commands import app
from vajax.portfolio.valuer import Valuer

FORCE = 0.01


def test_a_policy_of_the_users_own_is_not_ignored():
    class Dearer(vx.Assumptions):
        def policy(self, book, position, market):
            return dataclasses.replace(super().policy(book, position, market), fee=0.02)

    with pytest.raises(vx.InputError, match=r"would ignore Dearer\.policy"):
        vx.value_portfolio(of_size(3), MARKET, ENGINE, Dearer())


def test_chunks_that_other_code_made_are_valued_again(tmp_path, monkeypatch):
    runs, run = [], Valuer.run
    monkeypatch.setattr(Valuer, "run", lambda self, n: runs.append(n) or run(self, n))
    for _ in range(2):
        vx.value_portfolio(of_size(3), MARKET, ENGINE, checkpoint=tmp_path)
    assert runs == [0]
    monkeypatch.setattr("vajax.kernels.origin._digest", "another")
    for _ in range(2):
        vx.value_portfolio(of_size(3), MARKET, ENGINE, checkpoint=tmp_path)
    assert runs == [0, 0]
    assert len(list(tmp_path.glob("chunk-*"))) == 1


def test_chunks_are_not_used_once_the_users_own_model_has_changed(tmp_path, monkeypatch):
    class Law(vx.Mortality):
        def cohort_survival(self, age, years, duration):
            return jnp.exp(-FORCE * years)

    given = of_size(3), MARKET, ENGINE, vx.Assumptions(Law())
    first, again = (vx.value_portfolio(*given, checkpoint=tmp_path) for _ in range(2))
    assert (first.policies["value"] == again.policies["value"]).all()
    monkeypatch.setitem(globals(), "FORCE", 0.5)
    changed = vx.value_portfolio(*given, checkpoint=tmp_path)
    assert (changed.policies["value"] != first.policies["value"]).all()


def test_slips_in_a_book_are_warned_of():
    book, paying = of_size(3), dataclasses.replace(MARKET, dividend_yield=0.015)
    with pytest.warns(UserWarning, match=r"Assumptions\.reinvest_dividends is not stated"):
        result = vx.value_portfolio(book, paying, ENGINE)
    assert "risk-neutral" in repr(result)
    assert "risk-neutral" in result._repr_html_()
    lifetime = {"living_benefit": np.full(3, "glwb"), "withdrawal_rate": np.full(3, 0.05)}
    with pytest.warns(UserWarning, match=r"GLWB in row \d stops paying"):
        vx.value_portfolio(dataclasses.replace(book, **lifetime), MARKET, ENGINE, greeks=False)


def test_the_screen_and_the_summary_say_what_was_assumed(tmp_path):
    (tmp_path / "job.toml").write_text(
        JOB + "[portfolio]\nbehaviour = { type = 'lapses', rates = 0.03 }"
    )
    (tmp_path / "book.csv").write_text(
        "id,age,term,duration,riders,base,guarantee,account,fee\nA,60,1,0,gmab,premium,100,90,0.01\n"
    )
    arguments = (
        "portfolio",
        tmp_path / "book.csv",
        "--job",
        tmp_path / "job.toml",
        "--out",
        tmp_path,
    )
    run = CliRunner().invoke(app, [*map(str, arguments), "--no-greeks"], catch_exceptions=False)
    assert run.exit_code == 0, run.stderr
    shown = " ".join(run.stdout.split())
    assert "Mortality: the Standard Ultimate Life Table" in shown
    assert "Lapses: Lapses(rates=0.03)" in shown
    assert "worst 30% of these risk-neutral scenarios" in shown
    inputs = json.loads((tmp_path / "summary.json").read_text())["inputs"]
    assert inputs["market"]["equity"] == {"class": "BlackScholes", "sigma": 0.2}
    assert inputs["behaviour"] == {"class": "Lapses", "rates": 0.03}
    assert inputs["mortality"]["unstated"]["class"] == "Makeham"
    assert (inputs["book"]["account"], inputs["reinvest_dividends"]) == (90, False)
