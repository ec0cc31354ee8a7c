"""Two lives against textbook formulas, and against one life that has their survival."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import approx, assert_within_errors, black_scholes, policy_job
from hypothesis import given
from hypothesis import strategies as st

import vajax as vx
from vajax.cli.assumed import assumed

pytestmark = pytest.mark.usefixtures("_hastily")

PAIR = vx.JointLife(vx.Life(66), vx.Life(62))
YEARS = np.arange(70.0)
MARKET = black_scholes(rate=np.log(1.05))
RANDOM = vx.CIRPlusPlus(vx.Makeham(), speed=0.1, level=0.003, sigma=0.02)


def makeham(age, years):
    return np.exp(-0.00022 * years - 2.7e-6 * 1.124**age * (1.124**years - 1) / np.log(1.124))


def either(first, second, years=YEARS):
    return 1 - (1 - makeham(first, years)) * (1 - makeham(second, years))


def as_one_life(first=66, second=62):
    alive = either(first, second, YEARS[:62])
    return vx.Life(second, vx.LifeTable(1 - alive[1:] / alive[:-1], second))


def lifetime(life):
    rider = vx.GLWB([0.04, 0.06], 1, ages=[60, 65])
    return vx.VariableAnnuity(100.0, None, 0.01, (rider, vx.GMDB()), life, periods_per_year=1)


@pytest.mark.parametrize(
    ("ages", "singles", "both"),
    [((65, 65), (13.5498, 13.5498), 11.6831), ((60, 70), (14.9041, 12.0083), 11.2220)],
)
def test_the_standard_tables_annuities_at_five_percent(ages, singles, both):
    alive = vx.JointLife(*map(vx.Life, ages)).survival(YEARS)
    assert 1.05**-YEARS @ np.asarray(alive) == approx(sum(singles) - both, abs=1.5e-4)


@given(st.floats(0, 110), st.floats(0, 110), st.floats(0, 10))
def test_either_is_alive_unless_both_have_died(first, second, after):
    pair = vx.JointLife(vx.Life(first), vx.Life(second))
    assert pair.age == approx(min(first, second))
    assert pair.survival(YEARS) == approx(either(first, second), abs=1e-12)
    later = either(first, second, after + YEARS) / either(first, second, after)
    assert pair.survival(YEARS, after) == approx(later, abs=1e-6)


def test_an_annuity_for_life_and_its_slope_in_each_age():
    def value(ages):
        pair = vx.JointLife(vx.Life(ages[0]), vx.Life(ages[1]))
        return vx.price(vx.LPIAnnuity(1.0, 59, "a", life=pair), prices).value

    def by_hand(*ages):
        return 1.05 ** -YEARS[1:60] @ either(*ages, YEARS[1:60])

    still = vx.JarrowYildirim(MARKET.curve, 0.1, 0.0)
    prices = black_scholes(rate=np.log(1.05), foreign=still)
    result, slopes = jax.jit(jax.value_and_grad(value))(jnp.array([66.0, 62.0]))
    assert result == approx(by_hand(66, 62), rel=1e-12)
    steps = 1e-4 * np.eye(2)
    expected = [(by_hand(66 + a, 62 + b) - by_hand(66 - a, 62 - b)) / 2e-4 for a, b in steps]
    assert slopes == approx(expected, rel=1e-7)
    assert jax.grad(lambda pair: pair.age)(PAIR).second.age == 1


def test_a_lifetime_benefit_is_that_of_one_life_with_their_survival():
    engine = vx.MonteCarlo(1024, 1, control_variates=False)
    joint, single = (vx.price(lifetime(x), MARKET, engine) for x in (PAIR, as_one_life()))
    # The table adds two years to the term, which almost nobody sees.
    for name, part in joint.parts.items():
        assert part == approx(single.parts[name], rel=1e-8, abs=1e-9)


def test_an_annuity_option_pays_until_the_second_death():
    option = vx.GuaranteedAnnuityOption(100.0, 10, 0.1, PAIR)
    alive = either(66, 62, 10 + YEARS)
    expected = 100 * (0.1 * 1.05**-YEARS @ alive - alive[0])
    with pytest.warns(UserWarning, match="which of the two is still alive"):
        result = vx.price(option, MARKET)
    assert_within_errors(result.value, result.stderr, expected, relative=1e-9)


@pytest.mark.slow
def test_the_manuals_shortfall_of_a_choice_that_ignores_who_is_left():
    market = black_scholes(rates=vx.HullWhite(0.05, 0.01))
    alive = either(76, 72, YEARS[:50])
    both = vx.Life(62, vx.LifeTable(np.r_[np.zeros(10), 1 - alive[1:] / alive[:-1]], 62))
    first, second = makeham(66, 10), makeham(62, 10)
    weights = first * second, 1 - second, 1 - first

    def value(rate, life):
        return vx.price(vx.GuaranteedAnnuityOption(100.0, 10, rate, life), market).value

    for rate, shortfall in ((0.06, 0.21), (0.07, 0.12), (0.08, 0.06)):
        informed = np.dot(weights, [value(rate, life) for life in (both, *PAIR.lives)])
        with pytest.warns(UserWarning, match="too low"):
            assert 1 - value(rate, PAIR) / informed == approx(shortfall, abs=0.005)


def test_the_term_is_the_longer_of_the_two_and_known_under_jit():
    long = vx.Life(66, vx.LifeTable(np.full(70, 0.05), 60))
    assert lifetime(PAIR).term == 121 - 62
    assert lifetime(vx.JointLife(long, vx.Life(62))).term == 130 - 66
    assert jax.eval_shape(lambda: jnp.zeros(int(lifetime(PAIR).term))).shape == (59,)


def test_each_life_has_its_own_select_period():
    table = vx.LifeTable([0.3] * 5, 60, select=[[0.1]] * 3, first_select_age=60)
    pair = vx.JointLife(vx.Life(61, table, 1), vx.Life(61, table))
    assert pair.survival(1.0) == approx(1 - 0.3 * 0.1)
    with pytest.raises(vx.InputError, match="years_since_selection"):
        vx.VariableAnnuity(100.0, 3, life=pair, duration=1, account=90.0)


@pytest.mark.slow
def test_one_random_life_is_drawn_and_the_other_is_as_expected():
    first = vx.Life(66, RANDOM)
    drawn = vx.JointLife(vx.Life(62), first).sample_survival([0.0, 20.0], 1, 4096)[1]
    own = first.sample_survival([0.0, 20.0], 1, 4096)[1]
    assert drawn == approx(1 - (1 - own) * (1 - makeham(62, 20)))
    assert_within_errors(drawn.mean(), drawn.std() / 64, either(66, 62, 20.0))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: vx.JointLife(66, 62), r"JointLife.first = 66.*Life\(age=66\)"),
        (lambda: vx.JointLife(vx.Life(66, RANDOM), vx.Life(62, RANDOM)), "deaths dependent"),
        (lambda: vx.Life(70, PAIR.mortality), "Life.age is not 62"),
        (lambda: lifetime(vx.JointLife(vx.Life(66), vx.Life(55))), "start at age 55"),
    ],
)
def test_refusals(make, words):
    with pytest.raises(vx.InputError, match=words):
        make()


def test_a_job_gives_each_life_a_table(tmp_path):
    (tmp_path / "q.csv").write_text("age,qx\n" + "".join(f"{x},0.02\n" for x in range(60, 91)))
    text = policy_job("""
        term = "life"
        life = { first = { age = 66, mortality = { file = "q.csv" } }, second = { age = 62 } }
    """)
    (path := tmp_path / "job.toml").write_text(text)
    job = vx.read_job(path)
    assert repr(job.contract.life).startswith("JointLife(\n  first=Life(")
    assert job.contract.life.survival(1.0) == approx(1 - 0.02 * (1 - makeham(62, 1)))
    assert "The life table ends at age 90" in job.notes[0]
    words = assumed(job.contract, 0.0)["mortality"]
    assert words.startswith("the last survivor of age 66, on LifeTable")
    assert "and age 62, on the Standard" in words
    path.write_text(text.replace(", second = { age = 62 }", ""))
    with pytest.raises(vx.InputError, match=r"contract\.life\.second is missing"):
        vx.read_job(path)
