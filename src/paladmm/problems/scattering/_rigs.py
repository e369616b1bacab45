"""The Institut Fresnel's two rigs. Antennas stand on circles, counted from the x axis."""

from typing import Any, NamedTuple

import numpy as np

from paladmm.base._errors import InputError


class Layout(NamedTuple):
    """A rig's antennas, in fields that are named as `Scattering`'s arguments."""

    sources: np.ndarray
    receivers: np.ndarray
    measured: np.ndarray


RADII = {2001: (0.72, 0.76), 2005: (1.67, 1.67)}  # of the sources and the receivers, in metres
RECEIVERS = {2001: 72, 2005: 360}


def positions(name: str, given: Any) -> np.ndarray:
    points = np.array(given)
    is_a_list = points.ndim == 2 and points.shape[1] == 2 and len(points) > 0
    if not is_a_list or np.iscomplexobj(points) or not np.isfinite(points.astype(float)).all():
        raise InputError(f"{name} must be a list of (x, y) in metres, got shape {points.shape}")
    return points.astype(np.float64)


def circle(count: int, radius: float) -> np.ndarray:
    angles = 2 * np.pi * np.arange(count) / count
    return radius * np.stack([np.cos(angles), np.sin(angles)], 1)


def layout(sources: int, receivers: int, radii: tuple[float, float]) -> Layout:
    """Returns a rig in which no receiver comes nearer than 60° to the source."""
    apart = (np.arange(receivers) / receivers - np.arange(sources)[:, None] / sources) % 1 * 360
    measured = abs(apart - 180) < 120.001
    return Layout(circle(sources, radii[0]), circle(receivers, radii[1]), measured)


def fresnel(year: int, sources: int) -> Layout:
    return layout(sources, RECEIVERS[year], RADII[year])
