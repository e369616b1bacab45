"""Named ways to drive and to read a ring of electrodes, and other ways to number them."""

import math
import re

import numpy as np

from paladmm.base._errors import InputError

from ._readings import neighbour_differences, usual_currents

_PLACES = {"right": 0.0, "top": 90.0, "left": 180.0, "bottom": 270.0}
_COUNTS = range(4, 129)


def _pairs(count: int, apart: int) -> np.ndarray:
    return np.eye(count) - np.roll(np.eye(count), apart, 0)


def _protocol(name: str, count: int) -> tuple[np.ndarray, np.ndarray]:
    if name == "kuopio":
        return usual_currents(count), neighbour_differences(count)
    if name == "opposite":
        return _pairs(count, count // 2), _pairs(count, 1)
    if name != "adjacent" and not re.fullmatch(r"skip-?\d{1,2}", name):
        raise InputError(f"--protocol must be adjacent, opposite, skip-N or kuopio; got {name!r}")
    apart = 1 if name == "adjacent" else 1 + int(name.removeprefix("skip").lstrip("-"))
    return _pairs(count, apart), _pairs(count, apart)


def undriven(currents: np.ndarray, patterns: np.ndarray) -> np.ndarray:
    """Returns the readings that use no electrode through which the current then flows."""
    return (currents != 0).T.astype(int) @ (patterns != 0) == 0


def protocol_for(name: str, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Returns the currents and patterns, for as many electrodes as fit voltages of this shape."""
    sizes = [math.prod(shape[-2:]), math.prod(shape[:2]), *sorted(shape, reverse=True)]
    found: dict[int, tuple[np.ndarray, np.ndarray]] = {}
    for count in _COUNTS:
        currents, patterns = _protocol(name.lower(), count)
        for size in (currents.shape[1] * patterns.shape[1], undriven(currents, patterns).sum()):
            found.setdefault(int(size), (currents, patterns))
    if (size := next((size for size in sizes if size and size in found), None)) is None:
        raise InputError(
            f"no number of electrodes gives voltages of shape {shape} with --protocol {name}"
        )
    return found[size]


def renumbered(count: int, clockwise: bool, first: str | float) -> np.ndarray:
    """Returns the file's electrode at each place, counted anticlockwise from the top."""
    try:
        degrees = (
            _PLACES[first.lower()] if isinstance(first, str) and first.isalpha() else float(first)
        )
    except (KeyError, ValueError):
        raise InputError(
            f"--first must be {', '.join(_PLACES)} or degrees; got {first!r}"
        ) from None
    if not math.isfinite(steps := (degrees - 90) * count / 360) or abs(steps - round(steps)) > 0.02:
        raise InputError(
            f"--first must be 90° plus a multiple of {360 / count:g}°, got {degrees:g}°"
        )
    return (np.arange(count) - round(steps)) * (-1 if clockwise else 1) % count


def has_twin_places(currents: np.ndarray, patterns: np.ndarray, measured: np.ndarray) -> bool:
    """Whether turning or mirroring any content of a round tank leaves all its readings the same."""
    count = len(currents)
    transfer = np.random.default_rng(0).normal(size=(count, count))
    transfer += transfer.T

    def read(order: np.ndarray) -> np.ndarray:
        return (currents.T @ transfer[np.ix_(order, order)] @ patterns)[measured]

    own = read(np.arange(count))
    orders = ((sign * np.arange(count) + k) % count for sign in (1, -1) for k in range(count))
    return sum(np.allclose(read(order), own, atol=1e-6 * abs(own).max()) for order in orders) > 1
