"""Named ways to drive and to read a ring of electrodes, and other ways to number them."""

import math
import re

import numpy as np

from paladmm.base._errors import InputError

from ._readings import neighbour_differences, usual_currents

_PLACES = {"right": 0.0, "top": 90.0, "left": 180.0, "bottom": 270.0}
_COUNTS = range(4, 129)
_USUAL_FEWEST = 8  # electrodes; a shorter row is more likely one reading of several frames


def _pairs(count: int, apart: int) -> np.ndarray:
    return np.eye(count) - np.roll(np.eye(count), apart, 0)


def _protocol(name: str, count: int) -> tuple[np.ndarray, np.ndarray]:
    """A name is that of the pairs that are driven, or DRIVEN/READ."""
    if name == "kuopio":
        return usual_currents(count), neighbour_differences(count)
    driven, _, read = name.partition("/")
    read = read or ("adjacent" if driven == "opposite" else driven)
    currents, patterns = (_pairs(count, _apart(part, count, name)) for part in (driven, read))
    return currents, patterns


def _apart(pairs: str, count: int, name: str) -> int:
    if re.fullmatch(r"skip-?\d{1,2}", pairs):
        return 1 + int(pairs.removeprefix("skip").lstrip("-"))
    if pairs not in ("adjacent", "opposite"):
        raise InputError(
            f"--protocol must be adjacent, opposite, skip-N or kuopio; or the driven and the read "
            f"pairs, as in skip-2/adjacent; got {name!r}"
        )
    return 1 if pairs == "adjacent" else count // 2


def undriven(currents: np.ndarray, patterns: np.ndarray) -> np.ndarray:
    """Returns the readings that use no electrode through which the current then flows."""
    return (currents != 0).T.astype(int) @ (patterns != 0) == 0


def protocol_for(name: str, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Returns the currents and patterns, for as many electrodes as fit voltages of this shape.

    A frame is a grid of injections and readings, or else a row, or else a column or all of it.
    """
    grids, sizes = dict[tuple[int, ...], int](), dict[int, int]()  # with their electrodes
    for count in _COUNTS:
        currents, patterns = _protocol(name.lower(), count)
        injections = currents.shape[1]
        for size in {injections * patterns.shape[1], int(undriven(currents, patterns).sum())} - {0}:
            sizes.setdefault(size, count)
            if not size % injections:
                grids.setdefault(tuple(sorted((injections, size // injections))), count)
    in_a_row = sizes.get(shape[-1], 0) if shape else 0
    counts = [grids.get(tuple(sorted(part)), 0) for part in (shape[-2:], shape[:2])]
    counts += [in_a_row * (in_a_row >= _USUAL_FEWEST)]
    counts += [sizes.get(size, 0) for size in (*sorted(shape, reverse=True), math.prod(shape))]
    if not any(counts):
        raise InputError(
            f"no number of electrodes gives voltages of shape {shape} with --protocol {name}"
        )
    return _protocol(name.lower(), next(filter(None, counts)))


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
