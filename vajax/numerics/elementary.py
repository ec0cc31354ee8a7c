"""Elementary functions whose values and derivatives stay finite and accurate at their limits."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

TINY = 1e-30
_SERIES_RADIUS = 0.05
DECAY_SERIES = [(-1) ** n / math.factorial(n + 1) for n in range(9)]
LOG_SERIES = [(-1) ** n / (n + 1) for n in range(12)]
# Padé's approximant of log(1 + x) / x, and the bits of √½ in single precision.
_LOG_TOP, _LOG_BOTTOM = (1, 1, 11 / 60), (1, 1.5, 0.6, 0.05)
_ROOT_HALF_BITS = 0x3F3504F3
_SINE_SERIES = [(-1) ** n / math.factorial(2 * n + 1) for n in range(11)]
_COSINE_SERIES = [(-1) ** n / math.factorial(2 * n) for n in range(11)]


def horner(coefficients: Sequence[Any], x: Array) -> Array:
    """The polynomial with these coefficients, lowest power first."""
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def floored(x: Array, floor: Any) -> Array:
    """max(x, floor), cheaper to differentiate than `jnp.maximum`. NaN stays NaN."""
    return jnp.where(x < floor, floor, x)


@jax.custom_jvp
def root(x: Array) -> Array:
    """The square root, with derivative zero rather than infinity at zero."""
    return jnp.sqrt(floored(x, TINY))


@root.defjvp
def _root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), value = primals, root(*primals)
    return value, tangents[0] * (jnp.where(x < TINY, 0, value / 2) / floored(x, TINY))


def inverse_root(x: Array) -> Array:
    """1 / √x. XLA would turn that into its own, which is five times slower on a CPU."""
    return jnp.sqrt(x) / x


def is_small(x: Any) -> Array:
    return jnp.abs(x.real) + jnp.abs(x.imag) < _SERIES_RADIUS


def mean_decay(x: Array) -> Array:
    """(1 − exp(−x)) / x, real or complex."""
    small = is_small(x)
    large = jnp.where(small, 1, x)
    series = horner(DECAY_SERIES, jnp.where(small, x, 0))
    return quotient(jnp.where(small, series, 1 - exp(-large)), large)


@jax.custom_jvp
def quotient(top: Array, bottom: Array) -> Array:
    """A true division, which XLA stores where it would repeat cheaper work in every consumer.

    Its derivative does not square the divisor, which could overflow in single precision.
    """
    return top / bottom


@quotient.defjvp
def _quotient_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> Any:
    value = quotient(*primals)
    return value, (tangents[0] - value * tangents[1]) * reciprocal(primals[1])


def decay_integral(speed: Array, time: Array) -> Array:
    """The integral of exp(−speed·s) from 0 to `time`, for any sign of `speed`."""
    return time * mean_decay(speed * time)


def log1p_ratio(x: Array) -> Array:
    """log(1 + x) / x, real or complex."""
    small = is_small(x)
    large = jnp.where(small, 1, x)
    series = horner(LOG_SERIES, jnp.where(small, x, 0))
    return quotient(jnp.where(small, series, log(1 + large)), large)


def single(x: Array) -> Array:
    """In single precision, in which roots and quotients take a third of the time."""
    return x.astype(jnp.float32)


@jax.custom_jvp
def quick_log(x: Array) -> Array:
    """The logarithm of a positive number, good to six digits and three times as fast as XLA's."""
    bits = lax.bitcast_convert_type(single(x), jnp.int32) - _ROOT_HALF_BITS
    fraction = lax.bitcast_convert_type((bits & 0x7FFFFF) + _ROOT_HALF_BITS, jnp.float32) - 1
    # The bits of infinity and NaN would pass for numbers, so 0·x hands them on.
    whole, bottom = single(bits >> 23) * math.log(2) + 0 * single(x), horner(_LOG_BOTTOM, fraction)
    return ((whole * bottom + fraction * horner(_LOG_TOP, fraction)) / bottom).astype(x.dtype)


quick_log.defjvps(lambda tangent, value, x: tangent / x)


@jax.custom_jvp
def cos_sin(x: Array) -> tuple[Array, Array]:
    """Cosine and sine by polynomials: XLA's own call a scalar routine on a CPU."""
    turns = jnp.round(x / math.pi)
    # π in two parts, so that the reduction stays exact for millions of turns.
    angle = (x - turns * 3.140625) - turns * 9.676535897932384626e-4
    sign = 1 - 2 * jnp.abs(turns - 2 * jnp.round(turns / 2))
    square = angle * angle
    # Divisions, or XLA would repeat the polynomials in every consumer, often one value at a time.
    return horner(_COSINE_SERIES, square) / sign, angle * horner(_SINE_SERIES, square) / sign


@cos_sin.defjvp
def _cos_sin_jvp(primals: tuple[Array], tangents: tuple[Array]) -> Any:
    cos, sin = cos_sin(primals[0])
    return (cos, sin), (-sin * tangents[0], cos * tangents[0])


@jax.custom_jvp
def exp(x: Array) -> Array:
    """The exponential, real or complex, from parts that vectorise."""
    if not jnp.iscomplexobj(x):
        return jnp.exp(x)
    size, (cos, sin) = jnp.exp(x.real), cos_sin(x.imag)
    return lax.complex(size * cos, size * sin)


exp.defjvps(lambda tangent, value, x: tangent * value)


@jax.custom_jvp
def reciprocal(x: Array) -> Array:
    """1 / x, real or complex, without XLA's slow guards against overflow."""
    if not jnp.iscomplexobj(x):
        return 1 / x
    scale = 1 / (x.real**2 + x.imag**2)
    return lax.complex(x.real * scale, -x.imag * scale)


reciprocal.defjvps(lambda tangent, value, x: -tangent * value * value)


@jax.custom_jvp
def log(x: Array) -> Array:
    """The principal logarithm, real or complex, without XLA's slow guards against overflow."""
    if not jnp.iscomplexobj(x):
        return jnp.log(x)
    return lax.complex(0.5 * jnp.log(x.real**2 + x.imag**2), jnp.arctan2(x.imag, x.real))


log.defjvps(lambda tangent, value, x: tangent * reciprocal(x))


def small_cholesky(matrix: Array) -> Array:
    """The lower factor of small matrices (the last two axes) that may be singular."""
    size = matrix.shape[-1]
    columns: list[Array] = []
    for j in range(size):
        column = matrix[..., j] - sum(earlier * earlier[..., j, None] for earlier in columns)
        pivot = column[..., j, None]
        usable = (pivot > 1e-14 * matrix[..., j, j, None] + TINY) & (jnp.arange(size) >= j)
        columns.append(jnp.where(usable, column / root(pivot), 0))
    return jnp.stack(columns, axis=-1)
