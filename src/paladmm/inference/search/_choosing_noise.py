"""The noise's settings that are left open, by their evidence. Each climbs a ladder of values."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from paladmm.inference.noise._noise_kinds import Kind, long_axes
from paladmm.inference.problem._spelling import rounded

from ._comparing import NEGLIGIBLE_GAIN, Comparison, Weighed

_CORRELATIONS = [0, 0.15, 0.3, 0.45, 0.6, 0.7, 0.8, 0.85, 0.9, 0.93, 0.95, 0.97, 0.98, 0.99]
_CORRELATIONS += [0.995, 0.999]
_PROBES = (0, 2, 7)  # rungs from the best of which the climb begins
_OUTLIER = 25.0  # the deviance of a reading at which it would be left out
_FLOORS = 10.0 ** -np.arange(0.5, 9, 0.5)  # of the large readings' size


def likeliest_noise(
    comparison: Comparison, present: Weighed, stated: dict[str, Kind], y: np.ndarray
) -> Weighed:
    """Settles the open kinds, one sensor after another. `y` is in the user's units."""
    for name, kind in stated.items():
        if kind.is_open:
            present = _for_a_sensor(comparison, present, name, kind, y)
    return present


def _for_a_sensor(
    comparison: Comparison, present: Weighed, name: str, stated: Kind, y: np.ndarray
) -> Weighed:
    noise = present.assumptions.noise
    known, places, grid = {noise.kinds[name]: present}, noise.members[name], noise.grids[name]
    floors = _FLOORS * (np.quantile(noise.sizes_of(y)[places], 0.9) or 1.0)
    floors = floors[: 1 + (3 * floors > noise.sizes[places].min()).sum()]

    def deviance(kind: Kind) -> float:
        if kind not in known:
            other = replace(noise, kinds=noise.kinds | {name: kind})
            known[kind] = comparison.with_noise(present, other)
        return known[kind].deviance

    def without_the_worst(kind: Kind) -> float:
        """Returns the deviance if one reading may be an outlier, which must not set the floor."""
        own, weighed = deviance(kind), known[kind]
        squares = weighed.assumptions.noise.whitened(comparison.residual(weighed)) ** 2
        rest = max(1e-300, 1 - squares.max() / (squares.sum() or 1))
        return own + min(0, len(squares) * np.log(rest) + _OUTLIER)

    def climbed(ladder: Iterable[Kind], cost: Callable[[Kind], float] = deviance) -> Kind:
        """Returns the last rung before the cost stops falling."""
        best = next(rungs := iter(ladder))
        for rung in rungs:
            if cost(rung) > cost(best) - NEGLIGIBLE_GAIN:
                break
            best = rung
        return best

    kind = stated.before_the_choice(rounded(floors[0]))
    for _ in range(2):
        for axis in long_axes(grid) if stated.correlation is None else ():
            ladder = [kind.correlated(grid, axis, value) for value in _CORRELATIONS]
            top = min(_PROBES, key=lambda rung: deviance(ladder[rung]))
            ends = [climbed(ladder[top:]), climbed(ladder[top::-1])] if top else []
            kind = min([ladder[0], *ends], key=deviance)
        if stated.floor is None:
            kinds = [replace(kind, floor=rounded(floor)) for floor in floors]
            kind = climbed(kinds, without_the_worst)
    deviance(kind)
    return known[kind]
