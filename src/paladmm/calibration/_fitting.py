"""Fitting a physics' settings to measurements by least squares, with intervals."""

import dataclasses
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from paladmm.base._batches import mean_square, per_sample, seeded_noise
from paladmm.base._errors import InputError
from paladmm.inference._least_squares import LeastSquares, descend
from paladmm.inference._unknowns import parameters
from paladmm.models._model import Model
from paladmm.models._solving import pose_for, readings_for

from ._misfits import Misfits, find_settings
from ._starts import find_start
from ._verdict import require_a_fit

_LEVEL = 0.95
_CHANGE = 0.02  # of ‖y‖, that a finite difference aims to cause
_LONGEST_STEP = 0.04  # of a value
_NEGLIGIBLE = 0.01  # of a standard error: models work in float32, which allows no less
_SCANS = 3
_TOO_VAGUE = 0.5  # an interval's half-width, over the value
_CONFOUNDED = 2e-3  # of a setting's effect that the others cannot mimic: the differences' own error
_REPLICATES = 6
_OVERDETERMINED = 1.5  # real values in y for each in x, to do without x


@dataclasses.dataclass(frozen=True)
class Calibration:
    """What `calibrate` found. Printing it gives a report.

    Attributes:
        model: with the fitted values.
        values, intervals: for each setting, its value and its 95% interval (lowest, highest); lists
            of them for a list. Both are None where the data does not determine it.
        misfit_before, misfit_after: the RMS of F(x) − y.
        notes: for each setting that is not determined, why.
        profiles: for each number, the misfit at values around the fitted one.
    """

    model: Model = dataclasses.field(repr=False)
    values: dict[str, Any]
    intervals: dict[str, Any]
    misfit_before: float
    misfit_after: float
    notes: dict[str, str]
    profiles: dict[str, tuple[list[float], list[float]]] = dataclasses.field(repr=False)

    def numbers(self) -> dict[str, tuple[float | None, tuple[float, float] | None]]:
        """Returns each value with its interval, a list's entries each on their own."""
        found: dict[str, Any] = {}
        for name, value in self.values.items():
            if isinstance(value, list):
                pairs = enumerate(zip(value, self.intervals[name], strict=True))
                found |= {f"{name}[{index}]": pair for index, pair in pairs}
            else:
                found[name] = value, self.intervals[name]
        return found

    def __str__(self) -> str:
        lines = [
            f"{label}: not determined, as {self.notes[label]}"
            if interval is None
            else f"{label} = {value:.5g} (95% interval {interval[0]:.5g} to {interval[1]:.5g})"
            for label, (value, interval) in self.numbers().items()
        ]
        misfit = f"RMS misfit: {self.misfit_before:.4g} before, {self.misfit_after:.4g} after"
        return "\n".join([*lines, misfit])


def fit_settings(model: Model, y: Any, x: Tensor | None, names: list[str]) -> Calibration:
    y = readings_for(model, y, shared=False).y
    if x is not None and not x.isfinite().all():
        raise InputError("the signals x have NaN or infinite values")
    misfits = Misfits(model, unknowns := find_settings(model, names, y), y, x)
    start = np.array([unknown.start for unknown in unknowns])
    misfits.explained(start, misfits.y)  # what is wrong from the start is not the search's to hide
    count = misfits.residuals(start).size / (1 + y.is_complex())
    if not math.isfinite(before := misfits.cost(start)):
        raise InputError("the misfit is not finite at the model's own settings; start nearer")

    point, widths, notes = start, np.full(len(start), np.inf), {}
    if x is None and not _is_overdetermined(model, misfits.y):
        reason = "without x, any value lets the solver explain these measurements"
        notes = dict.fromkeys(range(len(start)), reason)
    else:
        point, widths, notes = _estimate(misfits, start)
        require_a_fit(misfits, point)
    values: dict[str, Any] = {}
    intervals: dict[str, Any] = {}
    for k, (unknown, value, width) in enumerate(
        zip(unknowns, point.tolist(), widths.tolist(), strict=True)
    ):
        entries = (None, None) if k in notes else (value, (value - width, value + width))
        for table, entry in zip((values, intervals), entries, strict=True):
            table[unknown.name] = (
                entry if unknown.entry is None else [*table.get(unknown.name, []), entry]
            )
    profiles = {
        u.label: _profile(misfits, point, k, widths[k], count) for k, u in enumerate(unknowns)
    }
    misfit = [math.sqrt(cost / count) for cost in (before, misfits.cost(point))]
    reasons = {unknowns[k].label: note for k, note in notes.items()}
    return Calibration(
        misfits.at(point), values, intervals, misfit[0], misfit[1], reasons, profiles
    )


def _is_overdetermined(model: Model, y: Tensor) -> bool:
    x0 = pose_for(model, y[:1]).x0
    sizes = [part.numel() * (1 + part.is_complex()) for part in (y[0], x0[0])]
    return sizes[0] >= _OVERDETERMINED * sizes[1]


def _estimate(misfits: Misfits, start: np.ndarray) -> tuple[np.ndarray, np.ndarray, dict[int, str]]:
    """Returns the point, the half-widths, and why some are not determined."""
    free, notes = list(range(len(start))), {}
    point = _search(misfits, find_start(misfits, start), free)
    steps = _steps(misfits, point)
    jacobian = _jacobian(misfits, point, steps, free)
    for k, own in zip(free, _own_effects(jacobian), strict=True):
        if own < _CONFOUNDED:
            notes[k] = (
                "others can mimic its effect" if jacobian[..., k].any() else "it has no effect"
            )
    # As many of those go back to their start as it takes to pin the rest down.
    while free and min(effects := _own_effects(jacobian[..., free])) < _CONFOUNDED:
        held = free.pop(int(np.argmin(effects)))
        point[held] = start[held]
    widths = np.full(len(start), np.inf)
    if free:
        if notes:
            point = _search(misfits, point, free)
            jacobian = _jacobian(misfits, point, steps, list(range(len(start))))
        point, widths[free] = _with_intervals(misfits, point, steps, free, jacobian[..., free])
    vague = []
    for k in free:
        unknown = misfits.unknowns[k]
        size = unknown.reach if unknown.is_shift else max(abs(point[k]), abs(unknown.start))
        if not widths[k] <= _TOO_VAGUE * size:
            notes.setdefault(k, f"the data leaves it open by ±{widths[k]:.2g}")
            vague.append(k)
    if vague:  # the model must not get a number that the report withholds
        point[vague] = start[vague]
        fitted = _descend(misfits, point, [k for k in free if k not in vague])
        widths, point = widths + abs(fitted - point), fitted
    return point, widths, notes


def _search(misfits: Misfits, start: np.ndarray, free: list[int]) -> np.ndarray:
    """Returns the best point, by descents with scans between them to leave a local minimum."""
    point, best = start.copy(), misfits.cost(start)
    offsets = np.linspace(-1, 1, 9 if misfits.x is None else 33)
    for scan in range(1 if misfits.x is None else _SCANS):
        earlier = best
        for k in free:
            for offset in offsets * misfits.unknowns[k].reach if misfits.unknowns[k].reach else ():
                trial = _moved(point, k, start[k] + offset - point[k])
                if (cost := misfits.cost(trial)) < 0.999 * best:
                    point, best = trial, cost
        if scan and best == earlier:
            break
        point = _descend(misfits, point, free)
        best = misfits.cost(point)
    return point


def _moved(point: np.ndarray, k: int, change: float) -> np.ndarray:
    return point + change * (np.arange(len(point)) == k)


def _steps(misfits: Misfits, point: np.ndarray) -> np.ndarray:
    """Returns steps for finite differences: above a solver's rounding, within its linear range."""
    here, steps = misfits.residuals(point), []
    goal = _CHANGE * math.sqrt(mean_square(misfits.y.nan_to_num()).mean().item() * here.size)
    for k, unknown in enumerate(misfits.unknowns):
        size = 1.0 if unknown.is_shift else abs(point[k]) or abs(unknown.start)
        step, longest = (1e-2 * size, _LONGEST_STEP * size) if size else (1e-6, math.inf)
        for _ in range(1 if size else 4):
            change = np.linalg.norm(misfits.residuals(_moved(point, k, step)) - here)
            step = min(longest, step * (min(1e3, max(1e-2, goal / change)) if change else 1e3))
        steps.append(step)
    return np.array(steps)


def _jacobian(
    misfits: Misfits, point: np.ndarray, steps: np.ndarray, free: list[int], y: Tensor | None = None
) -> np.ndarray:
    """Returns J as (samples, values, free), one-sided at the edge of what the physics accepts."""
    columns = []
    for k in free:
        sides = [misfits.residuals(_moved(point, k, sign * steps[k]), y) for sign in (1, -1)]
        valid = [np.isfinite(side).all() for side in sides]
        ahead, behind = (
            s if ok else misfits.residuals(point, y) for s, ok in zip(sides, valid, strict=True)
        )
        columns.append((ahead - behind) / (max(1, sum(valid)) * steps[k]))
    return np.stack(columns, -1)


def _descend(misfits: Misfits, point: np.ndarray, free: list[int]) -> np.ndarray:
    """Returns the nearest minimum, with the settings that are not `free` fixed."""
    if not free:
        return point
    steps, is_free = _steps(misfits, point), np.isin(np.arange(len(point)), free)

    def jacobian(at: np.ndarray) -> np.ndarray:
        columns = _jacobian(misfits, at, steps, free).reshape(-1, len(free))
        return columns @ np.eye(len(point))[free]

    bounds = np.where(is_free, -np.inf, point), np.where(is_free, np.inf, point)
    problem = LeastSquares(
        lambda at: misfits.residuals(at).ravel(),
        jacobian,
        parameters(point, bounds),
        units=steps,  # a model's physics may be far from linear at a setting's own size
        negligible=_NEGLIGIBLE,
    )
    # Without x, each evaluation is a whole solve.
    return descend(problem, point, 8 if misfits.x is None else 40).u


def _own_effects(jacobian: np.ndarray) -> list[float]:
    """Returns the share of each column's length that lies outside the span of the others."""
    flat = jacobian.reshape(-1, jacobian.shape[-1])
    lengths = np.linalg.norm(flat, axis=0)
    unit = flat / np.where(lengths > 0, lengths, 1)
    inverse = np.linalg.inv(unit.T @ unit + 1e-14 * np.eye(len(lengths)))
    return (np.diag(inverse).clip(1) ** -0.5).tolist()


def _with_intervals(
    misfits: Misfits, point: np.ndarray, steps: np.ndarray, free: list[int], jacobian: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Returns intervals by the sandwich estimate, which allows noise of uneven strength."""
    import scipy.special

    residuals, flat = misfits.residuals(point), jacobian.reshape(-1, len(free))
    scale = np.linalg.norm(flat, axis=0)
    inverse = np.linalg.pinv((flat / scale).T @ (flat / scale)) / np.outer(scale, scale)
    pulls = flat * residuals.reshape(-1, 1)
    freedom = max(1, len(flat) - len(free))
    variance = np.diag(inverse @ (pulls.T @ pulls) @ inverse) * len(flat) / freedom
    variance = variance + (1e-3 * steps[free]) ** 2  # the search ends about so near the minimum
    if misfits.x is None:
        bias, spread = _replicated(misfits, point, steps, free, inverse)
        point = point.copy()
        point[free] -= bias
        variance = np.maximum(variance, spread) * (1 + 1 / _REPLICATES) + (bias / 2) ** 2
    return point, scipy.special.stdtrit(freedom, (1 + _LEVEL) / 2) * np.sqrt(variance)


def _replicated(
    misfits: Misfits, point: np.ndarray, steps: np.ndarray, free: list[int], inverse: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the bias and variance from estimating x too, by simulating the fitted model."""
    clean = misfits.explained(point, misfits.y)
    sigma = misfits.at(point).physics.estimate_noise(misfits.y)
    sigma = mean_square(clean - misfits.y).sqrt() if sigma is None else sigma
    y = torch.cat(
        [clean + per_sample(sigma, clean) * seeded_noise(clean, k) for k in range(_REPLICATES)]
    )
    slopes = np.einsum(
        "svk,sv->sk", _jacobian(misfits, point, steps, free, y), misfits.residuals(point, y)
    )
    errors = -slopes @ inverse  # each sample's share in one Gauss-Newton step
    return errors.sum(0) / _REPLICATES, len(clean) * errors.var(0, ddof=1)


def _profile(
    misfits: Misfits, point: np.ndarray, k: int, width: float, count: float
) -> tuple[list[float], list[float]]:
    unknown = misfits.unknowns[k]
    reach = max(
        abs(unknown.start - point[k]), 3 * width if width < unknown.reach else unknown.reach
    )
    offsets = (reach or 1.0) * np.linspace(-1, 1, 7)
    costs = [misfits.cost(_moved(point, k, offset)) for offset in offsets]
    return (point[k] + offsets).tolist(), [math.sqrt(cost / count) for cost in costs]
