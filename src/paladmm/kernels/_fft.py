"""Circular convolution by FFT of radix 4, 2, 3 and 5, with one signal in each vector lane.

The forward transform leaves the spectrum in digit-reversed order and the inverse starts from it, so
nothing is ever reordered. A sample is a pack of real parts followed by a pack of imaginary parts.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from ._lengths import fast_length
from ._runtime import inline, routine
from ._simd import LANES, Pack, load, store

SAMPLE = 2 * LANES

Complex = tuple[Pack, Pack]

_SIN_THIRD = math.sin(2 * math.pi / 3)
_COS_1, _COS_2 = math.cos(2 * math.pi / 5), math.cos(4 * math.pi / 5)
_SIN_1, _SIN_2 = math.sin(2 * math.pi / 5), math.sin(4 * math.pi / 5)


@inline
def times(a: Complex, b: Complex) -> Complex:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


@inline
def times_conjugate(a: Complex, b: Complex) -> Complex:
    return a[0] * b[0] + a[1] * b[1], a[1] * b[0] - a[0] * b[1]


@inline
def _sum_and_difference(a: Complex, b: Complex) -> tuple[Complex, Complex]:
    return (a[0] + b[0], a[1] + b[1]), (a[0] - b[0], a[1] - b[1])


@inline
def read(work: np.ndarray, at: int) -> Complex:
    return load(work, at), load(work, at + LANES)


@inline
def write(work: np.ndarray, at: int, value: Complex) -> None:
    store(work, at, value[0])
    store(work, at + LANES, value[1])


@inline
def entry(table: np.ndarray, index: int) -> Complex:
    value = table[np.uintp(index)]
    return value.real, value.imag


@inline
def _analyse(a: Complex, b: Complex, c: Complex, d: Complex) -> tuple[Complex, ...]:
    """Returns a 4-point DFT, with its outputs in the order 0, 2, 1, 3."""
    even_sum, p = _sum_and_difference(a, c)
    odd_sum, q = _sum_and_difference(b, d)
    zeroth, second = _sum_and_difference(even_sum, odd_sum)
    return zeroth, second, (p[0] + q[1], p[1] - q[0]), (p[0] - q[1], p[1] + q[0])


@inline
def _synthesise(a: Complex, b: Complex, c: Complex, d: Complex) -> tuple[Complex, ...]:
    """Returns the adjoint of `_analyse`."""
    even_sum, odd_sum = _sum_and_difference(a, b)
    p, q = _sum_and_difference(c, d)
    zeroth, second = _sum_and_difference(even_sum, p)
    first = (odd_sum[0] - q[1], odd_sum[1] + q[0])
    return zeroth, first, second, (odd_sum[0] + q[1], odd_sum[1] - q[0])


@inline
def _read_four(work: np.ndarray, at: int, gap: int) -> tuple[Complex, ...]:
    return read(work, at), read(work, at + gap), read(work, at + 2 * gap), read(work, at + 3 * gap)


@inline
def _write_four(work: np.ndarray, at: int, gap: int, values: tuple[Complex, ...]) -> None:
    write(work, at, values[0])
    write(work, at + gap, values[1])
    write(work, at + 2 * gap, values[2])
    write(work, at + 3 * gap, values[3])


@inline
def _quarter_turns(a: Complex, b: Complex) -> tuple[Complex, Complex]:
    """Returns a − ib and a + ib."""
    return (a[0] + b[1], a[1] - b[0]), (a[0] - b[1], a[1] + b[0])


@inline
def _combine(a: Complex, p: float, b: Complex, q: float) -> Complex:
    return a[0] * p + b[0] * q, a[1] * p + b[1] * q


@inline
def plus(a: Complex, b: Complex) -> Complex:
    return a[0] + b[0], a[1] + b[1]


@inline
def _three_points(a: Complex, b: Complex, c: Complex) -> tuple[Complex, ...]:
    """Returns a 3-point DFT. Its adjoint is the same, with the last two outputs exchanged."""
    total, difference = _sum_and_difference(b, c)
    centre = a[0] - total[0] * 0.5, a[1] - total[1] * 0.5
    first, second = _quarter_turns(centre, (difference[0] * _SIN_THIRD, difference[1] * _SIN_THIRD))
    return plus(a, total), first, second


@inline
def _five_points(a: Complex, b: Complex, c: Complex, d: Complex, e: Complex) -> tuple[Complex, ...]:
    """Returns a 5-point DFT. Its adjoint is the same, with the last four outputs reversed."""
    outer, outer_difference = _sum_and_difference(b, e)
    inner, inner_difference = _sum_and_difference(c, d)
    first, fourth = _quarter_turns(
        plus(a, _combine(outer, _COS_1, inner, _COS_2)),
        _combine(outer_difference, _SIN_1, inner_difference, _SIN_2),
    )
    second, third = _quarter_turns(
        plus(a, _combine(outer, _COS_2, inner, _COS_1)),
        _combine(outer_difference, _SIN_2, inner_difference, -_SIN_1),
    )
    return plus(a, plus(outer, inner)), first, second, third, fourth


@routine
def _radix_4(work: np.ndarray, start: int, twiddles: np.ndarray, span: int, inverse: bool) -> None:
    blocks = len(twiddles) // span
    gap = span // 4 * SAMPLE
    for j in range(span // 4):
        w1 = entry(twiddles, j * blocks)
        w2 = entry(twiddles, 2 * j * blocks)
        w3 = entry(twiddles, 3 * j * blocks)
        for block in range(blocks):
            at = start + (block * span + j) * SAMPLE
            a, b, c, d = _read_four(work, at, gap)
            if inverse:
                b, c, d = times_conjugate(b, w2), times_conjugate(c, w1), times_conjugate(d, w3)
                _write_four(work, at, gap, _synthesise(a, b, c, d))
            else:
                a, b, c, d = _analyse(a, b, c, d)
                _write_four(work, at, gap, (a, times(b, w2), times(c, w1), times(d, w3)))


@routine
def _radix_3(work: np.ndarray, start: int, twiddles: np.ndarray, span: int, inverse: bool) -> None:
    blocks = len(twiddles) // span
    gap = span // 3 * SAMPLE
    for j in range(span // 3):
        w1, w2 = entry(twiddles, j * blocks), entry(twiddles, 2 * j * blocks)
        for block in range(blocks):
            at = start + (block * span + j) * SAMPLE
            a, b, c = read(work, at), read(work, at + gap), read(work, at + 2 * gap)
            if inverse:
                a, c, b = _three_points(a, times_conjugate(b, w1), times_conjugate(c, w2))
            else:
                a, b, c = _three_points(a, b, c)
                b, c = times(b, w1), times(c, w2)
            write(work, at, a)
            write(work, at + gap, b)
            write(work, at + 2 * gap, c)


@routine
def _radix_5(work: np.ndarray, start: int, twiddles: np.ndarray, span: int, inverse: bool) -> None:
    blocks = len(twiddles) // span
    gap = span // 5 * SAMPLE
    for j in range(span // 5):
        w1, w2 = entry(twiddles, j * blocks), entry(twiddles, 2 * j * blocks)
        w3, w4 = entry(twiddles, 3 * j * blocks), entry(twiddles, 4 * j * blocks)
        for block in range(blocks):
            at = start + (block * span + j) * SAMPLE
            a = read(work, at)
            b, c, d, e = _read_four(work, at + gap, gap)
            if inverse:
                b, c = times_conjugate(b, w1), times_conjugate(c, w2)
                a, e, d, c, b = _five_points(
                    a, b, c, times_conjugate(d, w3), times_conjugate(e, w4)
                )
            else:
                a, b, c, d, e = _five_points(a, b, c, d, e)
                b, c, d, e = times(b, w1), times(c, w2), times(d, w3), times(e, w4)
            write(work, at, a)
            _write_four(work, at + gap, gap, (b, c, d, e))


@routine
def _stage(
    work: np.ndarray, start: int, twiddles: np.ndarray, radix: int, span: int, inverse: bool
) -> None:
    if radix == 4:
        _radix_4(work, start, twiddles, span, inverse)
    elif radix == 3:
        _radix_3(work, start, twiddles, span, inverse)
    else:
        _radix_5(work, start, twiddles, span, inverse)


@routine
def transform(
    work: np.ndarray, start: int, twiddles: np.ndarray, radices: np.ndarray, inverse: bool
) -> None:
    """Runs all but the innermost stage, which `filter_innermost` fuses with the filter."""
    span = len(twiddles)
    for radix in radices[:-1]:
        if not inverse:
            _stage(work, start, twiddles, radix, span, False)
        span //= radix
    if inverse:
        for radix in radices[:-1][::-1]:
            span *= radix
            _stage(work, start, twiddles, radix, span, True)


@routine
def innermost(work: np.ndarray, start: int, radix: int, size: int, inverse: bool) -> None:
    """Runs the stage that `transform` leaves out, on its own. The size must be even."""
    for at in range(start, start + size * SAMPLE, radix * SAMPLE):
        if radix == 2:
            a, b = _sum_and_difference(read(work, at), read(work, at + SAMPLE))
            write(work, at, a)
            write(work, at + SAMPLE, b)
        else:
            a, b, c, d = _read_four(work, at, SAMPLE)
            values = _synthesise(a, b, c, d) if inverse else _analyse(a, b, c, d)
            _write_four(work, at, SAMPLE, values)


@routine
def filter_innermost(work: np.ndarray, start: int, radix: int, response: np.ndarray) -> None:
    """Filters within the innermost stage, of radix 4, 2 or 1, which needs no twiddles."""
    if radix == 4:
        for j in range(0, len(response), 4):
            a, b, c, d = _read_four(work, start + j * SAMPLE, SAMPLE)
            a, b, c, d = _analyse(a, b, c, d)
            a, b = times(a, entry(response, j)), times(b, entry(response, j + 1))
            c, d = times(c, entry(response, j + 2)), times(d, entry(response, j + 3))
            _write_four(work, start + j * SAMPLE, SAMPLE, _synthesise(a, b, c, d))
    elif radix == 2:
        for j in range(0, len(response), 2):
            at = start + j * SAMPLE
            a, b = _sum_and_difference(read(work, at), read(work, at + SAMPLE))
            a, b = times(a, entry(response, j)), times(b, entry(response, j + 1))
            a, b = _sum_and_difference(a, b)
            write(work, at, a)
            write(work, at + SAMPLE, b)
    else:
        for j in range(len(response)):
            at = start + j * SAMPLE
            write(work, at, times(read(work, at), entry(response, j)))


@routine
def convolve(
    work: np.ndarray, start: int, twiddles: np.ndarray, radices: np.ndarray, response: np.ndarray
) -> None:
    """Filters the samples from `start` on with a response from `plan_response`."""
    transform(work, start, twiddles, radices, False)
    filter_innermost(work, start, radices[-1], response)
    transform(work, start, twiddles, radices, True)


class Plan(NamedTuple):
    twiddles: np.ndarray
    radices: np.ndarray  # outermost first
    order: np.ndarray  # the frequency that lands at each place


def _radices(size: int) -> list[int] | None:
    found = []
    for radix in (5, 3, 4):
        while size % radix == 0:
            found.append(radix)
            size //= radix
    if size == 1 and found and found[-1] == 4:
        return found
    return [*found, size] if size <= 2 else None


@functools.lru_cache(maxsize=16)
def plan_transform(length: int) -> Plan:
    """Returns the plan. A length with a prime factor above 5 is padded to at least twice itself."""
    size = length if _radices(length) else fast_length(2 * length - 1)
    radices = _radices(size) or []
    order = np.zeros(1, np.intp)
    for radix in reversed(radices):
        digits = [0, 2, 1, 3] if radix == 4 else range(radix)
        order = np.concatenate([radix * order + digit for digit in digits])
    twiddles = np.exp(-2j * np.pi * np.arange(size) / size)
    return Plan(twiddles.astype(np.complex64), np.array(radices, np.int64), order)


def plan_response(transfers: np.ndarray) -> np.ndarray:
    """Returns transfer functions along the last axis, as `convolve` takes them.

    Where the plan pads, the impulse response is repeated on both sides of zero, which gives the
    same circular convolution.
    """
    length = transfers.shape[-1]
    order = plan_transform(length).order
    if len(order) != length:
        lags = np.arange(1 - length, length)
        impulses = np.zeros((*transfers.shape[:-1], len(order)), np.complex128)
        impulses[..., lags] = np.fft.ifft(transfers)[..., lags]
        transfers = np.fft.fft(impulses)
    return np.ascontiguousarray(transfers[..., order] / len(order), np.complex64)
