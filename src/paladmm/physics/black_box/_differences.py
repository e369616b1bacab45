"""A solver's Jacobian by differences, with steps that follow its own noise (Moré and Wild, 2012).

A forward difference errs by about noise / step + curvature · step. One more solve along the same
entry shows that error, as the readings' bend away from a straight line. If it is not small, longer
and shorter steps show the noise and the curvature apart, and the step goes where they balance.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from paladmm.base._errors import InputError
from paladmm.physics._named import Packing

from ._pool import described
from ._solves import Solves

_STEP, _SINGLE_STEP = 1e-6, 1e-3  # that are tried first, relative, in double and single precision
_CLEAN = 1e-4  # the error of a column, below which its step stands
_POOR = 0.2  # and above which no step works
_FARTHER = 2.618  # times the step, of the second solve; at twice, rounding may look straight
_RUNG, _MOST_RUNGS = 100.0, 8  # between the steps that are tried, in either direction
_LONGEST = 0.1  # of an entry
_FEW, _SAMPLED = 12, 3  # entries of a part, up to which each is measured; and how many of a field
_CHANGED = 100.0  # times that a step's effect grows or shrinks, before it is measured again
_MOST_RETRIES = 4
_VALUES_AT_ONCE = 2**18  # of the points at which differences are taken


class _Probe(NamedTuple):
    """Two solves along one entry."""

    step: float
    change: float  # in the readings, over one step
    bend: float

    @property
    def error(self) -> float:
        return self.bend / self.change if self.change > 0 and self.bend >= 0 else np.inf


class _Rule(NamedTuple):
    """A step that has been measured."""

    step: float
    size: float  # of the entry at that time
    change: float
    is_relative: bool  # whether it follows the entry's size
    is_central: bool = False
    error: float = 0.0


class Differences:
    """Keeps its steps from one Jacobian to the next, while they act as they did."""

    def __init__(self, step: float | None) -> None:
        self._stated_step, self._rules = step, dict[int, _Rule]()

    def at(self, point: np.ndarray, solves: Solves, packing: Packing) -> np.ndarray:
        line = _Line(point, solves, packing)
        if not np.isfinite(line.base).all():
            return np.zeros((len(line.base), len(point)))
        spans = [span for _, span in packing.spans()]
        sizes, largest = np.hstack([_sizes(point[span]) for span in spans])
        groups = [
            group for span in spans for group in _groups(np.arange(len(point))[span], line.is_free)
        ]
        columns, first = np.zeros((len(point), len(line.base))), line.first_step
        with solves.progress(sum(map(len, groups))) as bar:
            if self._stated_step:
                self._rules = {
                    group[0]: _Rule(self._stated_step, 1.0, 0.0, True) for group in groups
                }
            while groups:
                new = [group for group in groups if group[0] not in self._rules]
                sampled = [_sampled(group, sizes) for group in new]
                entries = np.concatenate([np.zeros(0, int), *sampled])
                probes = dict(
                    zip(entries, line.probes(entries, first * sizes[entries], bar), strict=True)
                )
                for group, some in zip(new, sampled, strict=True):
                    rules = (line.measured(k, probes[k], float(sizes[k]), largest[k]) for k in some)
                    self._rules[group[0]] = _typical(list(rules), len(group))
                stale = self._fill(columns, line, groups, sizes, largest, bar)
                groups = [group for group in stale if not any(group is own for own in new)]
                for group in groups:
                    del self._rules[group[0]]
        rough = (k for k, rule in self._rules.items() if rule.error > _POOR)
        solves.troubles.rough = [_label(k, packing) for k in rough]
        return columns.T

    def _fill(
        self,
        columns: np.ndarray,
        line: "_Line",
        groups: list[np.ndarray],
        sizes: np.ndarray,
        largest: np.ndarray,
        bar: Any,
    ) -> list[np.ndarray]:
        """Takes the groups' columns. Returns the groups whose step has come to act otherwise."""
        steps, is_central = np.zeros(len(sizes)), np.zeros(len(sizes), bool)
        for group in groups:
            rule = self._rules[group[0]]
            steps[group] = rule.step * (sizes[group] / rule.size if rule.is_relative else 1)
            is_central[group] = rule.is_central
        entries = np.concatenate(groups)
        changes = line.fill(columns, entries, steps, is_central, bar)
        # A field's entry near 0 does not tell its own scale.
        is_lost = (changes < line.rounding / _CLEAN) & (sizes < largest / _CHANGED)
        is_shared = np.concatenate([np.full(len(group), len(group) > 1) for group in groups])
        lost = entries[is_lost[entries] & (is_shared | bool(self._stated_step))]
        line.fill(columns, lost, steps * largest / sizes, is_central, None)

        def is_stale(group: np.ndarray) -> bool:
            before, now = self._rules[group[0]].change, changes[_sampled(group, sizes)].max()
            return not (self._stated_step or before / _CHANGED <= now <= before * _CHANGED)

        return list(filter(is_stale, groups))


class _Line:
    """The readings as single entries move from one point, within the bounds."""

    def __init__(self, point: np.ndarray, solves: Solves, packing: Packing) -> None:
        self._point, self._solves, self._packing = point, solves, packing
        (base,) = solves.readings(point[None], packing)
        self._lower, self._upper = (np.broadcast_to(end, point.shape) for end in solves.bounds)
        self.base, self.is_free = _as_real(base), self._lower < self._upper
        epsilon = float(np.finfo(base.dtype).eps)
        self.first_step = _STEP if epsilon < 1e-10 else _SINGLE_STEP
        self.rounding = epsilon * float(np.linalg.norm(self.base))
        self._clean = max(_CLEAN, 10 * self.first_step)
        self._known: dict[tuple[int, float], np.ndarray] = {}  # a probe's solve serves its column

    def _inward(self, entries: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Returns the steps, turned or cut so that a probe's farther solve keeps the bounds."""
        above, below = (self._upper - self._point)[entries], (self._point - self._lower)[entries]
        is_up = (_FARTHER * steps <= above) | (above >= below)
        return np.where(
            is_up, np.minimum(steps, above / _FARTHER), -np.minimum(steps, below / _FARTHER)
        )

    def _changes(
        self, entries: np.ndarray, steps: np.ndarray, bar: Any, keeps: bool = False
    ) -> Iterator[tuple[float, np.ndarray]]:
        """Yields each step as it was rounded, and the change in the readings."""
        point = self._point
        moved = (point[entries] + steps).clip(self._lower[entries], self._upper[entries])
        keys = list(zip(entries, moved, strict=True))
        count = max(4 * self._solves.workers, _VALUES_AT_ONCE // len(point))
        for first in range(0, len(keys), count):
            new = [key for key in keys[first : first + count] if key not in self._known]
            trials = [np.where(np.arange(len(point)) == k, value, point) for k, value in new]
            found = dict(zip(new, self._solves.solved(trials, bar), strict=True))
            self._known |= {key: v for key, v in found.items() if keeps and np.isfinite(v).all()}
            for key in keys[first : first + count]:
                readings = found.get(key, self._known.get(key))
                yield key[1] - point[key[0]], _as_real(readings) - self.base

    def probes(self, entries: np.ndarray, steps: np.ndarray, bar: Any = None) -> list[_Probe]:
        if bar is not None:
            bar.total += len(entries)
        signed = np.outer(self._inward(entries, steps), [1, _FARTHER]).ravel()
        changes, found = self._changes(entries.repeat(2), signed, bar, keeps=True), []
        for step, (near, first), (far, second) in zip(steps, changes, changes, strict=True):
            with np.errstate(all="ignore"):
                bend = max(float(np.linalg.norm(second * (near / far) - first)), self.rounding / 10)
                found.append(_Probe(step, float(np.linalg.norm(first)), bend))
        return found

    def measured(self, entry: int, first: _Probe, size: float, largest: float) -> _Rule:
        """Returns an entry's step. A tiny entry may be one that only starts so."""
        if first.error <= self._clean:
            return _Rule(first.step, size, first.change, self._point[entry] != 0)
        probes, longest = [first], max(_LONGEST * size, 10 * _STEP * max(1, largest))
        is_faint = not first.change > self.rounding**0.25 * np.linalg.norm(self.base) ** 0.75
        for factor in (_RUNG, 1 / _RUNG) if is_faint else (1 / _RUNG, _RUNG):
            last = first
            for _ in range(_MOST_RUNGS):
                step = min(last.step * factor ** (1 if last.change else 1.5), longest)
                is_spent = last.step >= longest if factor > 1 else last.change == 0
                if is_spent or step < 10 * np.spacing(abs(self._point[entry])):
                    break
                probes.append(last := self.probes(np.array([entry]), np.array([step]))[0])
                least = min(probe.error for probe in probes)
                if least <= self._clean:
                    return _Rule(last.step, size, last.change, False)
                is_worsening = least < _POOR and last.error > 3 * least
                if is_worsening or (factor > 1 and np.isnan(last.change)):
                    break
            if min(probe.error for probe in probes) < min(_POOR, first.error / 3):
                break
        return _balanced(sorted(probes), first, size, self.rounding)

    def fill(
        self,
        columns: np.ndarray,
        entries: np.ndarray,
        steps: np.ndarray,
        is_central: np.ndarray,
        bar: Any,
    ) -> np.ndarray:
        """Returns the size of each change. A failed step is tried again, shorter and turned."""
        signed, sizes = np.zeros((2, len(steps)))
        here: Any = 0.0, 0.0  # the step and the change of the point itself
        signed[entries] = self._inward(entries, steps[entries])
        for _ in range(1 + _MOST_RETRIES):
            both = entries[is_central[entries]]
            if bar is not None:
                bar.total += len(both)
            behind = dict(zip(both, self._changes(both, -signed[both], bar), strict=True))
            ahead, failed = self._changes(entries, signed[entries], bar), []
            for k, side in zip(entries, ahead, strict=True):
                sides = [own for own in (side, behind.get(k, here)) if np.isfinite(own[1]).all()]
                (step, change), (back, other) = [*sides, here, here][:2]
                if step != back:
                    columns[k] = (change - other) / (step - back)
                    sizes[k] = np.linalg.norm(columns[k] * signed[k])
                elif len(sides) < 2:
                    failed.append(k)
            if not len(entries := np.array(failed, int)):
                return sizes
            signed[entries] *= -0.5
        cause = described(error) if (error := self._solves.last_error) else "it gives NaN"
        raise InputError(
            f"the black box fails on both sides of {_label(entries[0], self._packing)}, so no "
            f"difference can be taken: {cause}"
        ) from error


def _balanced(probes: list[_Probe], first: _Probe, size: float, rounding: float) -> _Rule:
    """Returns the step for a noisy solver, whose differences are then central."""
    if not any(probe.change > 0 for probe in probes):  # the entry has no effect here
        return _Rule(first.step, size, 0.0, True)
    best = min(probes, key=lambda probe: probe.error)
    shorter = [probe.bend for probe in probes if probe.step < best.step and probe.change > 0]
    longer = [probe for probe in probes if probe.step > best.step and probe.error < 1]
    # The bend is the noise for a short step, and grows with the square of a long one.
    noise = min(best.bend, max(shorter[-1:], default=best.bend))
    curvature = min(probe.bend / probe.step**2 for probe in [best, *longer[:1]])
    step = float(np.clip(3 * (noise / curvature) ** 0.5, best.step / 10, 10 * best.step))
    step = min(step, max(probe.step for probe in probes))
    # An effect that is lost in the readings' own precision is no fault of the solver.
    error = best.error if best.bend > _RUNG * rounding else 0.0
    return _Rule(step, size, best.change * step / best.step, False, True, error)


def _sizes(part: np.ndarray) -> np.ndarray:
    """Returns the size of each entry, and the part's. A field that crosses 0 has but one."""
    largest = np.full(len(part), np.abs(part).max() or 1)
    is_crossing = len(part) > _FEW and part.min() < 0 < part.max()
    return np.stack([np.where((part == 0) | is_crossing, largest, np.abs(part)), largest])


def _groups(entries: np.ndarray, is_free: np.ndarray) -> list[np.ndarray]:
    """Returns the sets of a part's entries that share a step."""
    free = entries[is_free[entries]]
    return [free] if len(free) > _FEW else list(free[:, None])


def _sampled(group: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Returns a few of the larger entries, from all over a field."""
    larger = group[sizes[group] >= np.median(sizes[group])]
    return np.unique(larger[((np.arange(_SAMPLED) + 0.5) / _SAMPLED * len(larger)).astype(int)])


def _typical(rules: list[_Rule], count: int) -> _Rule:
    """Returns the rule of the entry that acts most on the readings. A field's is relative."""
    rule = max(rules, key=lambda rule: rule.change / rule.step * rule.size)
    is_one_size = rule.step > _LONGEST * rule.size or rule.step < _STEP / 10 * rule.size
    return rule if count == 1 or is_one_size else rule._replace(is_relative=True)


def _label(entry: int, packing: Packing) -> str:
    name, span = next((name or "x", span) for name, span in packing.spans() if entry < span.stop)
    return name if span.stop - span.start == 1 else f"{name}[{entry - span.start}]"


def _as_real(values: Any) -> np.ndarray:
    flat = np.ascontiguousarray(values).ravel()
    return (flat.astype(complex).view(float) if np.iscomplexobj(flat) else flat).astype(float)
