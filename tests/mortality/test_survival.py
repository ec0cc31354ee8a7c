import jax
import numpy as np
import pytest
from helpers import approx
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import vajax as vx

QX = [0.1, 0.2, 0.3, 0.4]
TABLE = vx.LifeTable(QX, first_age=60)
SELECT = vx.LifeTable(QX, first_age=60, select=[[0.01, 0.02], [0.03, 0.04]], first_select_age=59)


def test_standard_ultimate_life_table():
    # The Society of Actuaries' printed lives out of 100,000 at age 20.
    lives = 100_000 * vx.Makeham().survival(20, [20, 45, 80])
    assert_allclose(lives, [99_338.3, 94_579.7, 6_248.2], atol=0.05)


def test_fractional_ages():
    assert TABLE.survival(60, 2) == approx(0.9 * 0.8)
    assert TABLE.survival(60.5, 1) == approx(0.9 * (1 - 0.1) / (1 - 0.05))
    constant = vx.LifeTable(QX, first_age=60, fractional="constant-force")
    assert constant.survival(60.5, 1) == approx(np.sqrt(0.9 * 0.8))


def test_a_short_table_is_closed_at_the_next_age():
    assert_allclose(TABLE.survival(63, [1, 1.5, 2, 50]), [0.6, 0.3, 0, 0])


def test_select_rates_come_first_then_ultimate_ones():
    assert_allclose(SELECT.survival(59, [1, 2, 3]), np.cumprod([0.99, 0.98, 0.8]))
    assert_allclose(SELECT.survival(60, [1, 2, 3]), np.cumprod([0.97, 0.96, 0.7]))
    assert SELECT.survival(60, 2, duration=1) == approx(0.98 * 0.8)


def test_survival_is_differentiable_in_the_rates_even_past_the_end():
    table = vx.LifeTable([0.1, 0.2, 1.0], first_age=60)
    gradient = jax.grad(lambda t: t.survival(60, [2, 2.5, 9]).sum())(table)
    assert_allclose(gradient.qx, [-0.8 * 1.5, -0.9 * 1.5, -0.72 * 0.5])


@given(st.floats(60, 61.9), st.floats(0, 2), st.floats(0, 5))
def test_survival_multiplies_over_consecutive_spans(age, first, second):
    for table in (TABLE, vx.Makeham()):
        in_two = table.survival(age, first) * table.survival(age + first, second)
        assert table.survival(age, first + second) == approx(in_two, abs=1e-12)


def test_ages_outside_the_table_are_refused():
    with pytest.raises(vx.InputError, match=r"Life\.age = 55 .* ages 60 to 63"):
        vx.Life(55, TABLE)
    with pytest.raises(vx.InputError, match="age = 70"):
        TABLE.survival(70, 1)
    assert np.isnan(jax.jit(lambda age: TABLE.survival(age, 1.0))(55.0))


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda life: life.survival(-1), "years = -1 "),
        (lambda life: life.survival("ten"), "years = 'ten' "),
        (lambda life: life.mortality.survival([60, 61], [1, 2, 3]), "do not broadcast"),
        (lambda life: life.sample_survival([0, 2, 1], jax.random.key(0), 2), "sort them"),
        (lambda life: life.sample_survival([0, 1], -1, 2), "key = -1 "),
    ],
)
def test_a_lifes_arguments_are_checked(ask, message):
    with pytest.raises(vx.InputError, match=message):
        ask(vx.Life(60))
