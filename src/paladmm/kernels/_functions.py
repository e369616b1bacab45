"""exp and sincos on packs, as polynomials on a reduced range."""

import math

from numpy.polynomial import Chebyshev, Polynomial

from ._runtime import inline
from ._simd import (
    Pack,
    any_above,
    chain,
    fraction_of_turn,
    nearest_whole,
    power_of_two,
    value_of,
    where_above,
)

_NEGLIGIBLE_EXPONENT = 60.0  # e^−60 counts as 0, which keeps products clear of denormals
_SMALL_SQUARED_ANGLE = 0.2
_LOG2_E = math.log2(math.e)
_TAYLOR = tuple((-math.log(2)) ** k / math.factorial(k) for k in range(7))  # of 2^−r
_FITTED = Chebyshev.interpolate(lambda x: math.e**-x, 6, [0, 1]).convert(kind=Polynomial)
_UP_TO_ONE = tuple(_FITTED.coef.tolist())


@inline
def exp_negative_up_to_one(x: Pack) -> Pack:
    """Returns e^−x for 0 ≤ x ≤ 1, in a third of the operations."""
    r, (c0, c1, c2, c3, c4, c5, c6) = value_of(x), _UP_TO_ONE
    r2 = r * r
    value = (c0 + r * c1) + r2 * ((c2 + r * c3) + r2 * ((c4 + r * c5) + r2 * c6))
    return chain(value, value * -1.0, x)


@inline
def exp_negative(x: Pack) -> Pack:
    """Returns e^−x for x ≥ 0."""
    plain = value_of(x)
    whole = nearest_whole(plain * -_LOG2_E)
    r = plain * _LOG2_E + whole  # a product of its own, so that it is fused and not rounded
    r2 = r * r
    c0, c1, c2, c3, c4, c5, c6 = _TAYLOR
    series = ((c0 + r * c1) + r2 * (c2 + r * c3)) + (r2 * r2) * ((c4 + r * c5) + r2 * c6)
    value = where_above(plain, _NEGLIGIBLE_EXPONENT, 0.0, series * power_of_two(whole))
    return chain(value, value * -1.0, x)


@inline
def _any_cos_sin(angle: Pack) -> tuple[Pack, Pack]:
    half = fraction_of_turn(angle) * math.pi
    q = half * half
    sine_tail = -1 / 5040 + q * (1 / 362880 + q * (-1 / 39916800))
    half_sine = half + half * q * (-1 / 6 + q * (1 / 120 + q * sine_tail))
    cosine_tail = -1 / 720 + q * (1 / 40320 + q * (-1 / 3628800 + q * (1 / 479001600)))
    half_cosine = 1.0 + q * (-1 / 2 + q * (1 / 24 + q * cosine_tail))
    doubled = half_sine + half_sine
    return 1.0 - doubled * half_sine, doubled * half_cosine


@inline
def cos_sin(angle: Pack) -> tuple[Pack, Pack]:
    """Returns cos and sin, by a short series for a solver's small angles, each lane for itself."""
    plain = value_of(angle)
    q = plain * plain
    cosine = 1.0 + q * (-1 / 2 + q * (1 / 24 + q * (-1 / 720)))
    sine = plain + plain * q * (-1 / 6 + q * (1 / 120 + q * (-1 / 5040)))
    if any_above(q, _SMALL_SQUARED_ANGLE):
        far_cosine, far_sine = _any_cos_sin(plain)
        cosine = where_above(q, _SMALL_SQUARED_ANGLE, far_cosine, cosine)
        sine = where_above(q, _SMALL_SQUARED_ANGLE, far_sine, sine)
    return chain(cosine, sine * -1.0, angle), chain(sine, cosine, angle)
