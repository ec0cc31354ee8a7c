"""Complex numbers as pairs of real arrays. XLA vectorises no loop that holds a complex one."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from vajax.numerics.elementary import (
    DECAY_SERIES,
    LOG_SERIES,
    cos_sin,
    is_small,
    quick_log,
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Pair:
    """The other side of an operation is a pair, or is real."""

    real: Any
    imag: Any

    @classmethod
    def of(cls, z: Any) -> "Pair":
        return cls(*(jnp.asarray(part(z), float) for part in (jnp.real, jnp.imag)))

    def joined(self) -> Array:
        return lax.complex(*jnp.broadcast_arrays(self.real, self.imag))

    def __add__(self, other: Any) -> "Pair":
        if isinstance(other, Pair):
            return Pair(self.real + other.real, self.imag + other.imag)
        return Pair(self.real + other, self.imag)

    def __sub__(self, other: Any) -> "Pair":
        return self + -other

    def __neg__(self) -> "Pair":
        return Pair(-self.real, -self.imag)

    def __mul__(self, other: Any) -> "Pair":
        a, b = self.real, self.imag
        if isinstance(other, Pair):
            return Pair(a * other.real - b * other.imag, a * other.imag + b * other.real)
        return Pair(a * other, b * other)

    __rmul__ = __mul__


def _where(condition: Array, one: Pair, other: Pair) -> Pair:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), one, other)


_ZERO, _ONE = Pair(0.0, 0.0), Pair(1.0, 0.0)


def _analytic(function: Callable[[Pair], Pair]) -> Callable[[Pair], Pair]:
    """Its one complex slope is worked out once, and serves every direction."""
    wrapped = jax.custom_jvp(function)

    @wrapped.defjvp
    def _(primals: tuple[Pair], tangents: tuple[Pair]) -> tuple[Pair, Pair]:
        along = Pair(jnp.ones_like(primals[0].real), jnp.zeros_like(primals[0].imag))
        value, slope = jax.jvp(function, primals, (along,))
        return value, slope * tangents[0]

    return wrapped


def _series(coefficients: Sequence[float], z: Pair) -> Pair:
    """Lowest power first. Goertzel's real recurrence has half the work of Horner's rule."""
    twice, square = 2 * z.real, z.real**2 + z.imag**2
    last, before = coefficients[-1], 0.0
    for coefficient in coefficients[-2:0:-1]:
        last, before = coefficient - square * before + twice * last, last
    return z * last + (coefficients[0] - square * before)


def _over(top: Pair, bottom: Pair) -> Pair:
    # True divisions, which XLA stores where it would repeat cheaper work in every consumer.
    size, product = bottom.real**2 + bottom.imag**2, top * Pair(bottom.real, -bottom.imag)
    return Pair(product.real / size, product.imag / size)


@jax.custom_jvp
def quotient(top: Pair, bottom: Pair) -> Pair:
    """Its derivative does not take the divisor's fourth power, which could overflow."""
    return _over(top, bottom)


@quotient.defjvp
def _quotient_jvp(primals: tuple[Pair, Pair], tangents: tuple[Pair, Pair]) -> tuple[Pair, Pair]:
    value = quotient(*primals)
    return value, (tangents[0] - value * tangents[1]) * quotient(_ONE, primals[1])


@jax.custom_jvp
def exp(z: Pair) -> Pair:
    return Pair(*cos_sin(z.imag)) * jnp.exp(z.real)


exp.defjvp(lambda primals, tangents: (value := exp(*primals), value * tangents[0]))


@jax.custom_jvp
def root(z: Pair) -> Pair:
    """The principal square root of a number other than zero."""
    larger = jnp.sqrt((jnp.sqrt(z.real**2 + z.imag**2) + jnp.abs(z.real)) / 2)
    smaller = jnp.abs(z.imag) / (2 * larger)
    size = _where(z.real >= 0, Pair(larger, smaller), Pair(smaller, larger))
    return Pair(size.real, jnp.copysign(size.imag, z.imag))


root.defjvp(lambda primals, tangents: (x := root(*primals), quotient(_ONE * 0.5, x) * tangents[0]))


@_analytic
def mean_decay(z: Pair) -> Pair:
    """(1 − exp(−z)) / z."""
    small = is_small(z)
    large = _where(small, _ONE, z)
    series = _series(DECAY_SERIES, _where(small, z, _ZERO))
    return quotient(_where(small, series, _ONE - exp(-large)), large)


@_analytic
def log1p_ratio(z: Pair) -> Pair:
    """log(1 + z) / z. XLA's arctangent is a scalar routine, so a series corrects a rough one."""
    small, (x, y) = is_small(z), lax.stop_gradient((1 + z.real, z.imag))
    lean = (jnp.abs(x) - jnp.abs(y)) / (jnp.abs(x) + jnp.abs(y))
    acute = math.pi / 4 - lean * (0.9817 - 0.1963 * lean**2)
    angle = jnp.copysign(jnp.where(x < 0, math.pi - acute, acute), y)
    rough = Pair(quick_log(x * x + y * y) / 2, angle)
    near = _where(small, _ONE, exp(rough))
    rest = quotient(z + (_ONE - near), near)
    series = _series(LOG_SERIES, rest)
    return quotient(_where(small, series, rough + rest * series), _where(small, _ONE, z))
