"""The free-space Green's function (i/4)H₀⁽¹⁾(kr), sampled and integrated over a grid's cells.

A cell counts as the disc of the same area (Richmond's method), over which the integral is exact.
"""

import numpy as np
import scipy.special

SPEED_OF_LIGHT = 299_792_458.0


def wavenumbers(frequencies: np.ndarray) -> np.ndarray:
    return 2 * np.pi * frequencies / SPEED_OF_LIGHT


def cell_centres(size: float, pixels: int) -> np.ndarray:
    return (np.arange(pixels) + 0.5) * size / pixels - size / 2


def _hankel(argument: np.ndarray) -> np.ndarray:
    return scipy.special.j0(argument) + 1j * scipy.special.y0(argument)


def line_source(wavenumber: np.ndarray | float, distance: np.ndarray | float) -> np.ndarray:
    return 0.25j * _hankel(np.multiply(wavenumber, distance))


def incident_field(
    wavenumber: np.ndarray | float, sources: np.ndarray, points: np.ndarray, plane_waves: bool
) -> np.ndarray:
    """Of line sources, or of plane waves from them towards the origin. (x, y) comes last."""
    if not plane_waves:
        return line_source(wavenumber, np.linalg.norm(points - sources, axis=-1))
    return np.exp(-1j * wavenumber * (points * sources).sum(-1) / np.linalg.norm(sources, axis=-1))


def distances(points: np.ndarray, size: float, pixels: int) -> np.ndarray:
    """From each point to each cell, as (points, rows, columns). Rows go along y."""
    centres = cell_centres(size, pixels)
    x, y = points.T[:, :, None, None]
    return np.hypot(centres - x, centres[:, None] - y)


def cell_strength(wavenumber: float, spacing: float) -> float:
    """k² times the Green's function's integral over a cell, over its value at the cell's centre."""
    radius = wavenumber * spacing / np.sqrt(np.pi)
    return 2 * np.pi * radius * scipy.special.j1(radius)


def kernel_spectrum(wavenumber: float, spacing: float, pixels: int, period: int) -> np.ndarray:
    """The FFT of the coupling between cells, on a grid of `period` ≥ 2·pixels − 1 a side."""
    lags = np.minimum(np.arange(period), period - np.arange(period))
    apart = spacing * np.hypot(lags, lags[:, None])
    apart[0, 0] = spacing
    coupling = cell_strength(wavenumber, spacing) * line_source(wavenumber, apart)
    radius = wavenumber * spacing / np.sqrt(np.pi)
    coupling[0, 0] = 0.5j * np.pi * radius * scipy.special.hankel1(1, radius) - 1
    return np.fft.fft2(coupling * ((lags < pixels) & (lags[:, None] < pixels)))
