"""The sizes that the FFT takes. This needs no Numba, which is slow to import."""


def fast_length(least: int) -> int:
    """Returns the next size for the kernels' FFT: a multiple of 4 with no prime factor above 5."""
    size = least + -least % 4
    while 30 ** size.bit_length() % size:
        size += 4
    return size
