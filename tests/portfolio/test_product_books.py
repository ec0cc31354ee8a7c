"""Books of users' products, against their policies valued one at a time."""

import datetime
import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import approx, assert_within_errors, black_scholes, hastily, hybrid
from typer.testing import CliRunner

import vajax as vx
from vajax.cli.commands import app
from vajax.valuation.cautions import warn_of_slips

pytestmark = pytest.mark.filterwarnings("ignore:The GLWB stops paying")
MARKET = black_scholes(0.2, 0.03)
PLAIN = vx.MonteCarlo(1000, control_variates=False)
EXTRACT = pd.DataFrame(
    [
        ("a", "income", 3, 84, 80, 1.0, 100, 90),
        ("b", "extra", 1, 75, None, 0.5, 200, 230),
        ("c", "income", 2, 88, 85, 2.25, 100, 60),
        ("d", "extra", 5, 80, None, 3.0, 50, 40),
    ],
    columns=["id", "product", "count", "age", "second_age", "duration", "premium", "account"],
)


class EarningsEnhancement(vx.Rider):
    share: float = 0.4

    def on_death(self, premiums, now):
        return now.account + self.share * jnp.maximum(now.account - premiums, 0)


def products(lapses=0.05):
    def income(row):
        rider = vx.GLWB(0.3, base=vx.Ratchet(current=row.premium), fee=0.01, in_advance=True)
        life = vx.JointLife(vx.Life(row.age), vx.Life(row.second_age))
        terms = {"account": row.account, "duration": row.duration, "behaviour": vx.Lapses(lapses)}
        return vx.VariableAnnuity(row.premium, 5, 0.0, rider, life, **terms)

    def extra(row):
        terms = {"account": row.account, "duration": row.duration, "periods_per_year": 4}
        return vx.VariableAnnuity(
            row.premium, 4, 0.002, EarningsEnhancement(), vx.Life(row.age), **terms
        )

    return {"income": income, "extra": extra}


def read(extract=EXTRACT, **options):
    return vx.read_policies(extract, **{"products": products()} | options)


@pytest.fixture(scope="module")
def valued():
    with hastily():
        return vx.value_portfolio(read(), MARKET, PLAIN)


@pytest.mark.slow
@pytest.mark.usefixtures("_hastily")
def test_rows_equal_their_single_policies(valued):
    book, rows = valued.book, valued.policies
    for i in (0, 2):
        alone = vx.greeks(book.policy(i), MARKET, PLAIN)
        for name in ("value", "delta", "vega", "rho"):
            assert rows[name][i] == approx(book.count[i] * getattr(alone, name), rel=1e-5)
        assert rows["stderr"][i] == approx(book.count[i] * alone.stderr.value)
    parts = vx.price(book.policy(1), MARKET, vx.MonteCarlo(65_536))
    name = "earnings_enhancement"
    error = np.hypot(rows[f"{name}_stderr"][1], parts.parts_stderr[name])
    assert_within_errors(rows[name][1], error, parts.parts[name])
    assert rows["glwb"] + rows[name] + rows["fees"] == approx(rows["value"])
    assert valued.cash_flows["present_net"].sum() == approx(valued.totals["value", "total"])


@pytest.mark.slow
@pytest.mark.usefixtures("_hastily")
def test_a_rows_greeks_under_random_volatility_and_rates():
    book, market = read().take([1]), hybrid()
    rows = vx.value_portfolio(book, market, PLAIN).policies
    slopes = jax.grad(lambda market: vx.price(book, market, PLAIN).value)(market)
    assert rows["delta"][0] == approx(slopes.spot, rel=1e-4)
    assert rows["rho"][0] == approx(slopes.curve.rates.sum(), rel=1e-4)
    # A row leaves out the noise that comes after its term.
    assert_within_errors(rows["vega"][0], rows["vega_stderr"][0], market.equity.vega(slopes.equity))


@pytest.mark.slow
@pytest.mark.usefixtures("_hastily")
def test_the_total_and_its_gradient_in_the_market_and_an_assumption(valued):
    def total(book, market):
        return vx.price(book, market, PLAIN).value

    value, gradient = jax.value_and_grad(total, (0, 1))(valued.book, MARKET)
    assert value == approx(valued.totals["value", "total"])
    assert gradient[1].spot == approx(valued.totals["delta", "total"], rel=1e-5)
    with_lapses = (
        vx.value_portfolio(read(products=products(x)), MARKET, PLAIN) for x in (0.0499, 0.0501)
    )
    low, high = (result.totals["value", "total"] for result in with_lapses)
    slope = gradient[0].groups["income"].policy.behaviour.rates
    assert slope == approx((high - low) / 0.0002, rel=1e-5)


@pytest.mark.slow
@pytest.mark.usefixtures("_hastily")
def test_cash_flows_and_scenario_files_give_the_rows_value(valued):
    book = valued.book.take(valued.book.product == "extra")
    rows, flows = valued.policies, vx.cash_flows(book, MARKET, PLAIN)
    assert flows.present["net"].sum() == approx(rows["value"][[1, 3]].sum())
    alive = vx.Life(75).survival(1.0) + 5 * vx.Life(80).survival(1.0)
    assert flows.expected["in_force"][11] == approx(alive)
    on_file = vx.price_on(book, vx.generate_scenarios(MARKET, paths=4096, years=4))
    error = np.hypot(on_file.stderr, rows["stderr"][[1, 3]].sum())
    assert_within_errors(on_file.value, error, rows["value"][[1, 3]].sum())


@pytest.mark.slow
@pytest.mark.usefixtures("_hastily")
def test_a_book_in_the_built_in_layout_is_a_contract():
    cells = {"riders": "gmdb+gmab", "base": "premium", "guarantee": 100, "fee": 0.01, "age": 70}
    rows = pd.DataFrame(
        {"account": [80, 120], "count": [2, 1], "term": [3, 2], "duration": 0} | cells
    )
    book = vx.read_policies(rows.assign(charges=0, fund_1=1))
    riders, life = (vx.GMDB(), vx.GMAB()), vx.Life(70)
    exact = sum(
        row["count"]
        * vx.price(
            vx.VariableAnnuity(100, row.term, 0.01, riders, life, account=row.account), MARKET
        ).value
        for _, row in rows.iterrows()
    )
    result = vx.price(book, MARKET, vx.MonteCarlo(1024))
    assert_within_errors(result.value, result.stderr, exact)
    assert result.stderr < 0.01 * exact


@pytest.mark.slow
def test_the_starter_runs_by_one_command_and_resumes(tmp_path):
    job, runner = tmp_path / "job.toml", CliRunner()
    assert runner.invoke(app, ["init", str(job), "--book"]).exit_code == 0
    arguments = [
        "portfolio",
        str(tmp_path / "book.csv"),
        "--job",
        str(job),
        "--no-greeks",
        "--json",
    ]
    with hastily():
        runs = [runner.invoke(app, [*arguments, "--out", str(tmp_path / "out")]) for _ in range(2)]
    first, again = (json.loads(run.stdout) for run in runs)
    assert first["totals"] == again["totals"]
    rows, settings = pd.read_parquet(tmp_path / "out/policies.parquet"), vx.read_job(job)
    life = vx.Life(59 + (4 + 14 / 30.4375) / 12)
    indexed = vx.IndexedAnnuity(120_000, 6, vx.PointToPoint(cap=0.14, buffer=0.1), life)
    exact = 80 * vx.price(indexed, settings.market).value
    assert_within_errors(rows["value"][5], rows["stderr"][5], exact)


def test_every_bad_row_is_listed_with_its_cause():
    extract = pd.concat([EXTRACT] * 2, ignore_index=True).astype({"account": object})
    extract["id"] = list("abcdefgg")
    extract.loc[0, "account"], extract.loc[1, "product"] = "9O", "other"
    extract.loc[2, "second_age"], extract.loc[3, "age"] = None, -4
    with pytest.raises(vx.BadRows) as raised:
        read(extract)
    found = [(bad.id, bad.column) for bad in raised.value.rows]
    assert found == [
        ("a", "account"),
        ("b", "product"),
        ("c", "second_age"),
        ("d", ""),
        *[("g", "id")] * 2,
    ]
    assert "Life.age = -4" in str(raised.value)
    book = read(extract, skip_bad=True)
    assert (book.id.tolist(), len(book.skipped)) == (["e", "f"], 6)
    assert book.policy(1).account == 230


def test_cells_are_read_by_their_kind(tmp_path):
    path, seen = tmp_path / "extract.csv", []
    path.write_text("Policy ID;Fee (%);Plan;Born;Value;Spare\n007;1,25;01;31.12.1955;1.200,50;x\n")

    def product(row):
        seen.append((row.fee, row.text("plan"), row.years_since("born"), row.account, row.term))
        return vx.VariableAnnuity(row.account, row.term)

    with pytest.warns(UserWarning, match="no product reads these columns: Spare"):
        book = vx.read_policies(
            path,
            products={"only": product},
            valuation_date=datetime.date(2025, 12, 31),
            columns={"account": "Value"},
            defaults={"term": 5},
        )
    assert (book.id.tolist(), seen) == (["007"], [(0.0125, "01", 70.0, 1200.5, 5)])


@pytest.mark.parametrize(
    ("product", "words"),
    [
        (lambda row: row.absent, "has no column 'absent'"),
        (lambda row: row.years_since("age"), "needs the date of valuation"),
        (lambda row: vx.Put(100.0, 1.0), "its product gave a Put"),
        (lambda row: vx.VariableAnnuity(1.0, 1, periods_per_year=52), "divide 12"),
        (lambda row: vx.VariableAnnuity(1.0, 1, behaviour=vx.Optimal()), "a book is simulated"),
    ],
)
def test_products_that_cannot_be_valued_are_refused(product, words):
    with pytest.raises(vx.InputError, match=words):
        read(products={"income": product, "extra": product})


def test_assumptions_that_would_be_ignored_are_refused():
    with pytest.raises(vx.InputError, match="takes no Assumptions"):
        vx.value_portfolio(read(), MARKET, PLAIN, vx.Assumptions(behaviour=vx.Lapses(0.1)))


@pytest.mark.filterwarnings("ignore:.*no product reads")
def test_greeks_that_would_miss_a_jump_are_refused():
    def stepped(row):
        rule = vx.PointToPoint(step=0.08, buffer=0.1)
        terms = {"account": row.account, "duration": row.duration, "index_level": 100.0}
        return vx.IndexedAnnuity(row.premium, 4, rule, riders=vx.GMAB(), **terms)

    book = read(products={"income": stepped, "extra": stepped})
    assert (len(book.groups), book.policy(2).fund.jump_dates) == (2, (9, 21))
    with pytest.raises(vx.InputError, match="would miss part of its jump"):
        vx.value_portfolio(book, MARKET)


def test_a_row_that_ends_soon_between_months_is_warned_of():
    book = read(EXTRACT.assign(duration=[1.0, 3.88, 2.3, 3.75]))
    with pytest.warns(UserWarning, match="1 of the book's rows end soon"):
        warn_of_slips(book.as_contract(), MARKET)


def test_a_number_that_rows_share_is_held_once():
    policy = read().groups["income"].policy
    assert jax.tree.map(np.shape, (policy.behaviour.rates, policy.account)) == ((), (2,))


def test_a_job_reads_funds_by_name_and_a_second_life_where_there_is_one(tmp_path):
    (tmp_path / "job.toml").write_text("""
        market = { spot = 100, curve = { flat = 0.03 }, equity = { model = "black-scholes", sigma = 0.2 } }
        [products.only]
        type = "variable-annuity"
        premium = 100
        term = 5
        account = { total = ["growth", "income"] }
        fund = { type = "allocation", shares = { shares = ["growth", "income"] }, funds = [[1], [1]] }
        life.column = "spouse"
        life.choose."" = { age = 60 }
        life.choose."*" = { type = "joint-life", first = { age = 60 }, second.age.column = "spouse" }
    """)  # noqa: E501
    rows = pd.DataFrame(
        {
            "id": list("abc"),
            "growth": [30, None, -1],
            "income": [90, 50, 5],
            "spouse": [58, None, None],
        }
    )
    options = vx.read_job(tmp_path / "job.toml").settings["policy_file"]
    book = vx.read_policies(rows, **options | {"skip_bad": True})
    joint, single = book.policy(0), book.policy(1)
    assert (joint.account, joint.fund.shares.tolist()) == (120, [0.25, 0.75])
    assert (joint.life.second.age, type(single.life), single.account) == (58, vx.Life, 50)
    assert [(bad.id, bad.column) for bad in book.skipped] == [("c", "growth")]


@pytest.mark.slow
@pytest.mark.usefixtures("_hastily")
@pytest.mark.parametrize("kind", ["funds", "whole path"])
def test_rows_between_months_equal_the_book_as_one_contract(kind):
    class Average(vx.GMAB):
        def at_maturity(self, state, account, world):
            return account * (world.paths.index[1] / world.paths.index[-1]) ** 0.5

    def product(row):
        terms = {"account": row.account, "duration": row.duration}
        if kind == "funds":
            terms["fund"] = vx.Allocation([0.4, 0.6], [[1], [1]], [0, 0.01], tracking_error=0.05)
        else:
            terms |= {"index_level": 90.0, "periods_per_year": 2}
        rider = vx.GMAB() if kind == "funds" else Average()
        return vx.VariableAnnuity(100, row.term, 0.01, rider, **terms)

    rows = pd.DataFrame(
        {"account": [90, 110, 70], "duration": [0.07, 0.46, 1], "term": [3, 2.7, 4]}
    )
    book = vx.read_policies(rows.assign(id=list("abc")), products={"only": product})
    result = vx.value_portfolio(book, MARKET, PLAIN)
    value, slopes = jax.value_and_grad(lambda x: vx.price(book, x, PLAIN).value)(MARKET)
    expected = {"value": value, "delta": slopes.spot, "vega": slopes.equity.sigma}
    for name, figure in (expected | {"rho": slopes.curve.rates.sum()}).items():
        assert result.totals[name, "total"] == approx(figure, rel=1e-5), name
    assert result.cash_flows["present_net"].sum() == approx(value, rel=1e-5)
