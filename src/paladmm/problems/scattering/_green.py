"""The free-space Green's function (i/4)H₀⁽¹⁾(kr), sampled and integrated over a grid's cells.

A cell counts as the disc of the same area (Richmond's method), over which the integral is exact.
"""

import math

import numpy as np
import scipy.special

SPEED_OF_LIGHT = 299_792_458.0


def wavenumbers(frequencies: np.ndarray, background: complex = 1.0) -> np.ndarray:
    """Returns the wavenumbers, which are real unless the background has losses."""
    index = np.sqrt(background if background.imag else background.real)
    return 2 * np.pi * frequencies / SPEED_OF_LIGHT * index


def cell_centres(size: float, pixels: int) -> np.ndarray:
    return (np.arange(pixels) + 0.5) * size / pixels - size / 2


def _hankel(argument: np.ndarray) -> np.ndarray:
    if np.iscomplexobj(argument):  # in a lossy background; several times slower
        return scipy.special.hankel1(0, argument)
    return scipy.special.j0(argument) + 1j * scipy.special.y0(argument)


def line_source(wavenumber: np.ndarray | complex, distance: np.ndarray | float) -> np.ndarray:
    return 0.25j * _hankel(np.multiply(wavenumber, distance))


def incident_field(
    wavenumber: np.ndarray | float, sources: np.ndarray, points: np.ndarray, plane_waves: bool
) -> np.ndarray:
    """Returns the field of line sources, or their plane waves to the origin. (x, y) comes last."""
    if not plane_waves:
        return line_source(wavenumber, np.linalg.norm(points - sources, axis=-1))
    return np.exp(-1j * wavenumber * (points * sources).sum(-1) / np.linalg.norm(sources, axis=-1))


def distances(points: np.ndarray, size: float, pixels: int) -> np.ndarray:
    """Returns those from each point to each cell, as (points, rows, columns). Rows go along y."""
    centres = cell_centres(size, pixels)
    x, y = points.T[:, :, None, None]
    return np.hypot(centres - x, centres[:, None] - y)


def cell_strength(wavenumber: float, spacing: float) -> float:
    """Returns k² times the Green's function's integral over a cell, over its central value."""
    radius = wavenumber * spacing / np.sqrt(np.pi)
    bessel = scipy.special.jv(1, radius) if np.iscomplexobj(radius) else scipy.special.j1(radius)
    return 2 * np.pi * radius * bessel


def kernel_spectrum(wavenumber: float, spacing: float, pixels: int, period: int) -> np.ndarray:
    """Returns the FFT of the cells' coupling, on a grid of `period` ≥ 2·pixels − 1 a side."""
    lags = np.minimum(np.arange(period), period - np.arange(period))
    apart = spacing * np.hypot(lags, lags[:, None])
    apart[0, 0] = spacing
    coupling = cell_strength(wavenumber, spacing) * line_source(wavenumber, apart)
    radius = wavenumber * spacing / np.sqrt(np.pi)
    coupling[0, 0] = 0.5j * np.pi * radius * scipy.special.hankel1(1, radius) - 1
    return np.fft.fft2(coupling * ((lags < pixels) & (lags[:, None] < pixels)))


def radiators(wavenumber: complex, points: np.ndarray, size: float) -> np.ndarray:
    """Returns the fields at the points of line sources all over the square, as of any object."""
    count = 6 + math.ceil(0.5 * abs(wavenumber) * size)
    apart = distances(points, size, count).reshape(len(points), -1)
    return line_source(wavenumber, apart.clip(min=size / count / 2))
