import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import approx
from jax.extend.random import threefry_2x32
from numpy.testing import assert_allclose
from scipy import integrate, stats

import vajax as vx
from vajax.checks import keys
from vajax.numerics import arrays, elementary, filon, pairs
from vajax.numerics.moments import Moments
from vajax.numerics.noise import antithetic_noise, threefry
from vajax.numerics.pairs import Pair
from vajax.numerics.roots import first_zero

RNG = np.random.default_rng(0)
COMPLEX = (RNG.normal(size=300) + 1j * RNG.normal(size=300)) * 10 ** RNG.uniform(-3, 2, 300)


def in_pairs(function):
    return lambda z: function(Pair.of(z)).joined()


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (elementary.exp, np.exp),
        (elementary.log, np.log),
        (in_pairs(pairs.exp), np.exp),
        (in_pairs(pairs.root), np.sqrt),
        (in_pairs(pairs.mean_decay), lambda x: -np.expm1(-x) / x),
        (in_pairs(pairs.log1p_ratio), lambda x: np.log(1 + x) / x),
        (in_pairs(lambda z: pairs.quotient(z * z + 1, z)), lambda x: x + 1 / x),
        (elementary.mean_decay, lambda x: -np.expm1(-x) / x),
        (elementary.log1p_ratio, lambda x: np.log(1 + x) / x),
    ],
)
def test_complex_functions_and_their_derivatives(ours, theirs):
    value, slope = jax.jit(lambda x: jax.jvp(ours, (x,), (jnp.ones_like(x),)))(COMPLEX)
    assert_allclose(value, theirs(COMPLEX), rtol=1e-12)
    step = 1e-5 * np.minimum(abs(COMPLEX), 1)
    assert_allclose(
        slope, (theirs(COMPLEX + step) - theirs(COMPLEX - step)) / (2 * step), rtol=1e-4
    )


def test_cos_sin_holds_for_many_turns():
    x = np.linspace(-1e4, 1e4, 5001)
    assert_allclose(jax.jit(elementary.cos_sin)(x), [np.cos(x), np.sin(x)], atol=1e-14)


def test_quick_log_has_single_precision_and_hands_on_what_is_not_finite():
    x = np.float32(np.r_[np.geomspace(1e-37, 1e37, 4001), 1 + np.linspace(-1e-3, 1e-3, 101)])
    value, slope = jax.jit(lambda x: jax.jvp(elementary.quick_log, (x,), (x,)))(x)
    assert_allclose(value, np.log(np.float64(x)), rtol=1e-6)
    assert_allclose(slope, 1)
    assert np.isnan(elementary.quick_log(jnp.array([np.nan, np.inf]))).all()


def test_roots_and_their_slopes():
    x = jnp.array([-1.0, 0.0, 1e-12, 4.0])
    assert_allclose(jax.vmap(jax.grad(elementary.root))(x), [0, 0, 5e5, 0.25])
    assert jax.grad(jax.grad(elementary.root))(4.0) == approx(-1 / 32)
    assert jax.value_and_grad(elementary.inverse_root)(4.0) == approx([0.5, -1 / 16])


@pytest.mark.parametrize("count", [50, 20_000])
def test_interpolation_is_numpys(count):
    nodes, values = np.array([0.5, 1, 3, 10]), np.array([2.0, -1, 0.5, 4])
    x = np.r_[nodes, np.linspace(0, 12, count)]
    ours, slopes = jax.jvp(lambda x: arrays.interpolated(x, nodes, values), (x,), (x * 0 + 1,))
    assert_allclose(ours, np.interp(x, nodes, values), atol=1e-14)
    # At a node, the slope is that of the piece which starts there.
    assert_allclose(slopes[:3], np.diff(values) / np.diff(nodes))


def test_together_keeps_each_arguments_shape():
    one, table = arrays.together(jnp.exp, 0.0, np.ones((2, 3)))
    assert (one.shape, one, table.shape, table[1, 2]) == ((), 1, (2, 3), approx(np.e))


def test_a_key_is_the_same_however_it_is_given():
    def bits(key):
        return jax.random.key_data(keys.checked_key("key", key))

    for key in (7, 7.0, np.int64(7), jax.random.key(7), jax.random.PRNGKey(7)):
        assert bits(key).tolist() == [0, 7]
    assert jax.jit(bits)(7).tolist() == [0, 7]
    for wrong in (-1, 2**32, 0.5, True, "7", None, jax.random.split(jax.random.key(0))):
        with pytest.raises(vx.InputError, match="key = "):
            bits(wrong)


def test_cholesky_of_a_singular_matrix():
    matrix = np.array([[1, 1, 0.5], [1, 1, 0.5], [0.5, 0.5, 1]])
    lower = jax.jit(elementary.small_cholesky)(matrix)
    assert_allclose(lower @ lower.T, matrix, atol=1e-14)


def test_filon_at_every_frequency():
    frequencies = np.array([0, 1e-9, 0.5, -3.99, 3.99, 4.01, -4.01, 9, 60, -5000])
    values = np.exp((0.7 + 0.4j) * filon.POINTS)[None]
    ours = jax.jit(filon.wave_integral)(
        filon.coefficients(Pair.of(values)), frequencies, np.full(10, 0.3)
    )
    rate = 0.7 + 1j * (0.4 + frequencies)
    assert_allclose(ours, (np.exp(0.3j) * 2 * np.sinh(rate) / rate).real, atol=1e-14)
    by_quadrature = integrate.quad(lambda x: np.exp(0.7 * x) * np.cos(9.4 * x + 0.3), -1, 1)[0]
    assert ours[7] == approx(by_quadrature, abs=1e-12)


def test_merged_moments_equal_the_whole_sample():
    samples = 1e6 + RNG.normal(size=(3, 100))
    merged = Moments.of(jnp.array(samples[:, :30])).merged(Moments.of(jnp.array(samples[:, 30:])))
    assert_allclose(merged.mean, samples.mean(axis=1))
    assert_allclose(merged.variance_of_mean, np.cov(samples) / 100, atol=1e-9)


def test_threefry_is_jaxs_own():
    key, counters = np.array([7, 2**31 + 5], np.uint32), np.arange(10, dtype=np.uint32)
    ours = threefry(*jnp.asarray(key), *jnp.split(counters, 2))
    assert (np.concatenate(ours) == threefry_2x32(key, counters)).all()


def test_noise_is_normal_mirrored_and_independent_of_the_horizon():
    first, second = antithetic_noise(jax.random.key(1), 100, 2, 2000)
    assert stats.kstest(np.ravel(first.normal[:, :1000]), "norm").pvalue > 1e-4
    assert abs(np.mean(first.normal * second.normal)) < 4 / np.sqrt(100_000)
    assert_allclose(first.normal[:, :1000], -first.normal[:, 1000:])
    assert_allclose(first.normal, stats.norm.ppf(np.float64(first.uniform)), atol=3e-6)
    assert_allclose(antithetic_noise(jax.random.key(1), 7, 1, 2000)[0].normal, first.normal[:7])


@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x: (x - 0.03) * (x - 0.04), 0.03),
        (lambda x: 0.2 - x**2 * 20, 0.1),
        (lambda x: -x, 0.0),
        (lambda x: (x - 0.03) ** 2 + 1e-4, np.nan),
        (lambda x: -1 - x, np.nan),
    ],
)
def test_first_zero(function, expected, traced):
    assert_allclose(first_zero(function, 0.005, 0.25, 1e-12, traced), expected, atol=1e-10)
