"""The choice among kinds of noise, by their evidence. Each setting climbs a ladder of values."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from paladmm.judging._fit import CORRELATED, is_faint
from paladmm.judging._trends import is_a_trend

from ._comparing import NEGLIGIBLE_GAIN, Comparison, Weighed
from ._noise import Noise
from ._noise_kinds import Kind, correlated_axes
from ._spelling import rounded
from ._wild import SUSPECT, stretches

_NOT_WHITE = 2 * np.log(30)  # −2 log of the odds, so that white noise is nearly always kept if true
_CORRELATIONS = [0, 0.15, 0.3, 0.45, 0.6, 0.7, 0.8, 0.85, 0.9, 0.93, 0.95, 0.97, 0.98, 0.99]
_CORRELATIONS += [0.995, 0.999]
_PROBES = (0, 2, 7)  # rungs from the best of which the climb begins
_POWERS = (0.5, 1.0)  # as of counts, and as of a gain
_FLOORS = 10.0 ** -np.arange(0.5, 9, 0.5)  # of the large readings' size


class Likeliest(NamedTuple):
    weighed: Weighed
    odds: float  # −2 log of those on its kinds
    trends: list[str]  # sensors whose residuals are a smooth misfit, and not correlated noise


def likeliest_noise(
    comparison: Comparison, present: Weighed, stated: dict[str, Kind], y: np.ndarray
) -> Likeliest:
    """Kinds of noise and sets of wild readings can stand in for each other, so it tries several."""
    noise = present.assumptions.noise
    if not (names := [name for name, kind in stated.items() if kind.is_open]):
        return Likeliest(present, 0.0, [])
    # Correlated noise would hide a stretch that the physics misses, and does not itself make one.
    is_missed = stretches(noise, comparison.at.residual)

    def searched(start: Weighed, is_wild: np.ndarray) -> Likeliest:
        own = start.assumptions.noise
        own = own if np.array_equal(own.is_wild, is_wild) else replace(own, is_wild=is_wild)
        best, odds, trends = comparison.with_noise(start, own), 0.0, []
        for name in names:
            search, is_auto = _Search(comparison, best, name, stated[name], y), stated[name].is_auto
            is_barred = is_auto and is_missed[noise.members[name]].any()
            kind = search.likeliest(stated[name].correlation is None and not is_barred)
            if is_auto and search.is_no_noise(kind):
                trends += [name] * (not search.is_faint)
                # Parameters then get their plain fit. A field would make features of the misfit.
                kind = kind if present.assumptions.penalties else search.likeliest(False)
            best, odds = search.weighed(kind), odds + search.odds(kind)
        return Likeliest(best, odds, trends)

    found = [searched(present, noise.is_wild)]
    if noise.is_wild.any():
        found.append(searched(present, noise.with_all.is_wild))
    weighed = found[0].weighed
    # One reading can set a floor.
    if any(kind.floor for kind in weighed.assumptions.noise.kinds.values()):
        errors = np.abs(weighed.assumptions.noise.whitened(comparison.residual(weighed)))
        if errors.max() > SUSPECT * weighed.choice.scale:
            found.append(searched(weighed, noise.is_wild | (errors == errors.max())))
    return min(found, key=lambda one: one.weighed.deviance + one.odds)


def other_correlations(
    noise: Noise, stated: dict[str, Kind]
) -> Iterator[list[tuple[Noise, float]]]:
    """Yields the ladders that lead away from each correlation that was chosen, up and down.

    Each rung comes with −2 log of its odds against the chosen one, under an even prior.
    """
    odds = -2 * np.log(np.gradient(_CORRELATIONS))
    for name, kind in noise.kinds.items():
        is_chosen, grid = name in stated and stated[name].correlation is None, noise.grids[name]
        for axis, value in correlated_axes(kind, grid) if is_chosen else ():
            rungs = [
                replace(
                    noise, kinds=noise.kinds | {name: _correlated(kind, grid.ndim - 1, axis, other)}
                )
                for other in _CORRELATIONS
            ]
            place = _CORRELATIONS.index(value)
            ladder = list(zip(rungs, odds - odds[place], strict=True))
            yield from (ladder[place + 1 :], ladder[:place][::-1])


def _correlated(kind: Kind, axes: int, axis: int, value: float) -> Kind:
    values = list(kind.correlation or [0.0] * axes)
    values[axis] = value
    return replace(kind, correlation=tuple(values) if any(values) else ())


class _Search:
    """For one sensor. `y` is in the user's units."""

    def __init__(
        self, comparison: Comparison, present: Weighed, name: str, stated: Kind, y: np.ndarray
    ) -> None:
        self._comparison, self._present = comparison, present
        self._name, self._stated = name, stated
        self._noise = noise = present.assumptions.noise
        self._known = {noise.kinds[name]: present}
        places, self._grid = noise.members[name], noise.grids[name]
        self._sizes, large = noise.sizes[places], np.quantile(noise.sizes_of(y)[places], 0.9) or 1.0
        floors = large * _FLOORS
        self._floors = [
            rounded(floor) for floor in floors[: 1 + (3 * floors > self._sizes.min()).sum()]
        ]
        power = np.mean(comparison.at.residual[places] ** 2)
        self.is_faint = is_faint(power, comparison.weighted_y[places].var(), noise.is_known)

    def weighed(self, kind: Kind) -> Weighed:
        if kind not in self._known:
            noise = replace(self._noise, kinds=self._noise.kinds | {self._name: kind})
            self._known[kind] = self._comparison.with_noise(self._present, noise)
        return self._known[kind]

    def odds(self, kind: Kind) -> float:
        ways = np.count_nonzero(kind.correlation or ()) + bool(kind.power)
        return _NOT_WHITE * ways * self._stated.is_auto

    def likeliest(self, may_correlate: bool) -> Kind:
        """Takes each open setting in turn, twice over."""
        stated, shape = self._stated, self._grid.shape[:-1]
        kind = stated.before_the_choice(self._floors[0])
        axes = [axis for axis, size in enumerate(shape) if size > 1 and may_correlate]
        for _ in range(2):
            for axis in axes:
                ladder = [_correlated(kind, len(shape), axis, value) for value in _CORRELATIONS]
                top = min(_PROBES, key=lambda rung: self.weighed(ladder[rung]).deviance)
                kind = self._best(
                    [ladder[:1], ladder[top:], ladder[top::-1]] if top else [ladder[:1]]
                )
            if stated.floor is None:
                even = [[replace(kind, power=0.0, floor=0.0, unit=1.0)]] * stated.is_auto
                powers = _POWERS if stated.power is None else [stated.power]
                kind = self._best([*even, *(self._growing(kind, power) for power in powers)])
        return kind

    def is_no_noise(self, kind: Kind) -> bool:
        """Whether what would be taken for correlated noise is a smooth misfit."""
        axes = [axis for axis, value in correlated_axes(kind, self._grid) if value > CORRELATED]
        if not axes:
            return False
        noise, has_fields = self._noise, bool(self._present.assumptions.penalties)
        weighed = self.weighed(kind if has_fields else replace(kind, correlation=()))
        errors = self._comparison.residual(weighed) / weighed.assumptions.noise.deviations
        errors = np.where((self._grid < 0) | noise.is_wild[self._grid], np.nan, errors[self._grid])
        fitted = self.weighed(kind).choice.decided / len(noise.is_wild)
        lines = (np.moveaxis(errors, axis, -1).reshape(-1, errors.shape[axis]) for axis in axes)
        return any(is_a_trend(own, fitted) for own in lines)

    def _growing(self, kind: Kind, power: float) -> Iterator[Kind]:
        for floor in self._floors:
            own = replace(kind, power=power, floor=floor, unit=self._stated.unit)
            if self._stated.is_auto and self._noise.is_known:  # σ stays the typical deviation
                own = replace(
                    own, unit=rounded(np.mean(own.growth(self._sizes) ** 2) ** (0.5 / power))
                )
            yield own

    def _best(self, ladders: Iterable[Iterable[Kind]]) -> Kind:
        tops = [_climbed(ladder, lambda kind: self.weighed(kind).deviance) for ladder in ladders]
        return min(tops, key=lambda kind: self.weighed(kind).deviance + self.odds(kind))


def _climbed(ladder: Iterable[Kind], cost: Callable[[Kind], float]) -> Kind:
    """Returns the last rung before the cost stops falling."""
    best = next(rungs := iter(ladder))
    for rung in rungs:
        if cost(rung) > cost(best) - NEGLIGIBLE_GAIN:
            break
        best = rung
    return best
