"""Random numbers and elementary functions on lanes, accurate to double precision."""

import math
from typing import Any

from .._numerics.jit import inlined
from .lanes import as_reals, as_words, load, polynomial, sqrt, store


def _taylor(first_power: int, terms: int) -> tuple[float, ...]:
    return tuple((-1) ** k / math.factorial(2 * k + first_power) for k in range(terms))


# Each series is cut where the next term is below 1e-16 over its range.
_SINE_TO_PI, _SINE, _COSINE = _taylor(1, 14), _taylor(1, 8), _taylor(0, 9)
_ARTANH = tuple(2 / (2 * k + 1) for k in range(10))
_ONE, _ROOT_HALF = 0x3FF0000000000000, 0x3FE6A09E667F3BCD  # bit patterns
_TWO_TO_52, _MANTISSA = 0x4330000000000000, 2**52 - 1
_LN_2 = math.log(2)


@inlined
def sine(angle: Any) -> Any:
    """The sine of an angle in [−π, π]."""
    return angle * polynomial(angle * angle, _SINE_TO_PI)


@inlined
def logarithm(x: Any) -> Any:
    """The natural logarithm of a positive number."""
    bits = as_words(x) + (_ONE - _ROOT_HALF)  # so that the mantissa lands in [√½, √2)
    exponent = as_reals((bits >> 52) | _TWO_TO_52) - (2.0**52 + 1023)
    mantissa = as_reals((bits & _MANTISSA) + _ROOT_HALF)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    return exponent * _LN_2 + ratio * polynomial(ratio * ratio, _ARTANH)


@inlined
def random_words(state: Any) -> Any:
    """The next output of xoshiro256++ (Blackman and Vigna), whose state is four rows."""
    a, b, c, d = load(state, 0), load(state, 1), load(state, 2), load(state, 3)
    total = a + d
    c, d = c ^ a, d ^ b
    store(state, 0, a ^ d)
    store(state, 1, b ^ c)
    store(state, 2, c ^ (b << 17))
    store(state, 3, (d << 45) | (d >> 19))
    return ((total << 23) | (total >> 41)) + a


@inlined
def normal_pair(state: Any) -> tuple[Any, Any]:
    """Two independent standard normals by the Box-Muller transform, from 52-bit uniforms."""
    uniform = 2.0 - as_reals((random_words(state) >> 12) | _ONE)  # in (0, 1]
    radius = sqrt(0.0 - logarithm(uniform))
    bits = random_words(state)
    # An angle within ±π/4 of the diagonal covers one quadrant; two spare bits choose the signs.
    angle = (as_reals((bits >> 12) | _ONE) - 1.5) * (math.pi / 2)
    square = angle * angle
    sin, cos = angle * polynomial(square, _SINE), polynomial(square, _COSINE)
    x, y = as_words(radius * (cos - sin)), as_words(radius * (cos + sin))
    return as_reals(x ^ (bits << 63)), as_reals(y ^ ((bits >> 1) << 63))
