"""Circular convolution by radix-4 FFT, with one signal in each vector lane.

The forward transform leaves the spectrum in bit-reversed order and the inverse starts from it, so
nothing is ever reordered. A sample is a pack of real parts followed by a pack of imaginary parts.
"""

import functools

import numpy as np

from ._runtime import inline, routine
from ._simd import LANES, Pack, load, store

SAMPLE = 2 * LANES

Complex = tuple[Pack, Pack]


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
def _entry(table: np.ndarray, index: int) -> Complex:
    value = table[np.uintp(index)]
    return value.real, value.imag


@inline
def _analyse(a: Complex, b: Complex, c: Complex, d: Complex) -> tuple[Complex, ...]:
    """A 4-point DFT, with its outputs in the order 0, 2, 1, 3."""
    even_sum, p = _sum_and_difference(a, c)
    odd_sum, q = _sum_and_difference(b, d)
    zeroth, second = _sum_and_difference(even_sum, odd_sum)
    return zeroth, second, (p[0] + q[1], p[1] - q[0]), (p[0] - q[1], p[1] + q[0])


@inline
def _synthesise(a: Complex, b: Complex, c: Complex, d: Complex) -> tuple[Complex, ...]:
    """The adjoint of `_analyse`."""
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


@routine
def _butterflies(work: np.ndarray, twiddles: np.ndarray, span: int, inverse: bool) -> None:
    blocks = len(twiddles) // span
    gap = span // 4 * SAMPLE
    for j in range(span // 4):
        w1 = _entry(twiddles, j * blocks)
        w2 = _entry(twiddles, 2 * j * blocks)
        w3 = _entry(twiddles, 3 * j * blocks)
        for block in range(blocks):
            at = (block * span + j) * SAMPLE
            a, b, c, d = _read_four(work, at, gap)
            if inverse:
                b, c, d = times_conjugate(b, w2), times_conjugate(c, w1), times_conjugate(d, w3)
                _write_four(work, at, gap, _synthesise(a, b, c, d))
            else:
                a, b, c, d = _analyse(a, b, c, d)
                _write_four(work, at, gap, (a, times(b, w2), times(c, w1), times(d, w3)))


@routine
def convolve(work: np.ndarray, twiddles: np.ndarray, response: np.ndarray) -> None:
    """Filter the samples at the start of `work` with a response from `plan_convolution`."""
    size = len(twiddles)
    span = size
    while span > 4:
        _butterflies(work, twiddles, span, False)
        span //= 4
    # The innermost stages need no twiddles, so they are fused with the filter.
    for j in range(0, size, 4):
        a, b, c, d = _read_four(work, j * SAMPLE, SAMPLE)
        if span == 4:
            a, b, c, d = _analyse(a, b, c, d)
        else:
            (a, b), (c, d) = _sum_and_difference(a, b), _sum_and_difference(c, d)
        a, b = times(a, _entry(response, j)), times(b, _entry(response, j + 1))
        c, d = times(c, _entry(response, j + 2)), times(d, _entry(response, j + 3))
        if span == 4:
            a, b, c, d = _synthesise(a, b, c, d)
        else:
            (a, b), (c, d) = _sum_and_difference(a, b), _sum_and_difference(c, d)
        _write_four(work, j * SAMPLE, SAMPLE, (a, b, c, d))
    while span < size:
        span *= 4
        _butterflies(work, twiddles, span, True)


@functools.lru_cache(maxsize=16)
def plan_convolution(transfer: bytes) -> tuple[np.ndarray, np.ndarray]:
    """Twiddles and the bit-reversed response for a complex128 transfer function of any length.

    A length that is no power of two is zero-padded to one, with the impulse response repeated on
    both sides of zero, which gives the same circular convolution.
    """
    spectrum = np.frombuffer(transfer, np.complex128)
    length = size = len(spectrum)
    if length < 4 or length & (length - 1):
        size = max(4, 1 << (2 * length - 2).bit_length())
        lags = np.arange(1 - length, length)
        impulse = np.zeros(size, np.complex128)
        impulse[lags] = np.fft.ifft(spectrum)[lags]
        spectrum = np.fft.fft(impulse)
    order = np.zeros(1, np.intp)
    while len(order) < size:
        order = np.concatenate([2 * order, 2 * order + 1])
    twiddles = np.exp(-2j * np.pi * np.arange(size) / size)
    return twiddles.astype(np.complex64), (spectrum[order] / size).astype(np.complex64)
