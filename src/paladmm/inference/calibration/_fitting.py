"""Fitting a physics' settings to measurements, as the parameters of `invert`."""

import dataclasses
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from paladmm.base._batches import mean_square, per_sample, seeded_noise
from paladmm.base._errors import InputError
from paladmm.inference.noise._noise_kinds import stated_noise
from paladmm.inference.posterior._estimating import posterior_at
from paladmm.inference.posterior._posterior import Posterior
from paladmm.inference.problem._single import pose_single
from paladmm.inference.problem._unknowns import find_unknowns
from paladmm.inference.search._choosing import Options
from paladmm.inference.search._refitting import estimate
from paladmm.models._model import Model
from paladmm.models._solving import pose_for, readings_for
from paladmm.physics._named import WHOLE
from paladmm.physics.black_box._black_box import BlackBox
from paladmm.physics.black_box._solves import Troubles
from paladmm.solvers.judging._fit import fails_to_explain

from ._misfits import Misfits, find_settings, rms
from ._starts import find_start

_LEVEL = 0.95
_DEVIATIONS = 1.96  # that hold that share
_SCANS = 3
_TOO_VAGUE = 0.5  # an interval's half-width, over the value
_REPLICATES = 6
_STEP = 0.002  # of a setting, in differences of the simulated fits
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
        _require_a_fit(misfits, point)
    found: list[Any] = [None if k in notes else value for k, value in enumerate(point.tolist())]
    intervals = [
        None if value is None else (value - width, value + width)
        for value, width in zip(found, widths.tolist(), strict=True)
    ]
    profiles = {
        u.label: _profile(misfits, point, k, widths[k], count) for k, u in enumerate(unknowns)
    }
    before, after = (math.sqrt(cost / count) for cost in (before, misfits.cost(point)))
    reasons = {unknowns[k].label: note for k, note in notes.items()}
    tables = misfits.by_name(found), misfits.by_name(intervals)
    return Calibration(misfits.at(point), *tables, before, after, reasons, profiles)


def _require_a_fit(misfits: Misfits, point: np.ndarray) -> None:
    residuals, y = misfits.residuals(point), misfits.y
    spread = rms(misfits.in_residuals_units(y if y.is_complex() else y - y.nanmean()))
    if fails_to_explain(misfit := rms(residuals), misfits.noise(point), spread, residuals.size):
        raise InputError(
            f"the best fit misses by {misfit / spread:.0%} of y, far above its noise; its values "
            f"mean nothing and no model was written; name more settings to fit (such as gain, "
            f"phase and delay), start nearer with --set, or check that x belongs to y"
        )


def _is_overdetermined(model: Model, y: Tensor) -> bool:
    x0 = pose_for(model, y[:1]).x0
    sizes = [part.numel() * (1 + part.is_complex()) for part in (y[0], x0[0])]
    return sizes[0] >= _OVERDETERMINED * sizes[1]


def _estimate(misfits: Misfits, start: np.ndarray) -> tuple[np.ndarray, np.ndarray, dict[int, str]]:
    """Returns the point, the half-widths, and why some are not determined."""
    free, point = list(range(len(start))), find_start(misfits, start)
    if not any(_has_an_effect(misfits, point, k) for k in free):
        return start, np.full(len(start), np.inf), dict.fromkeys(free, "it has no effect")
    point, posterior = _search(misfits, point, free)
    notes = {
        k: "others can mimic its effect"
        if _has_an_effect(misfits, point, k)
        else "it has no effect"
        for k in np.flatnonzero(np.isinf(posterior.deviation)).tolist()
    }
    # As many of those go back to their start as it takes to pin the rest down.
    while (is_open := np.isinf(posterior.deviation)).any():
        free.remove(held := int(is_open.argmax()))
        point[held] = start[held]
        point, posterior = _search(misfits, point, free)
    lower, upper = posterior.interval(_LEVEL)
    widths = np.where(np.isin(range(len(start)), free), (upper - lower) / 2, np.inf)
    if misfits.x is None and free:
        bias, variance = _replicated(misfits, point, free, posterior)
        variance = np.maximum(widths**2, _DEVIATIONS**2 * variance) * (1 + 1 / _REPLICATES)
        point, widths = point - bias, np.sqrt(variance + (_DEVIATIONS * bias / 2) ** 2)
    vague = []
    for k in free:
        unknown = misfits.unknowns[k]
        size = unknown.reach if unknown.is_shift else max(abs(point[k]), abs(unknown.start))
        if not widths[k] <= _TOO_VAGUE * size:
            notes.setdefault(k, f"the data leaves it open by ±{widths[k]:.2g}")
            vague.append(k)
    if vague:  # the model must not get a number that the report withholds
        point[vague] = start[vague]
        fitted, _ = _descend(misfits, point, [k for k in free if k not in vague])
        widths, point = widths + abs(fitted - point), fitted
    return point, widths, notes


def _search(misfits: Misfits, start: np.ndarray, free: list[int]) -> tuple[np.ndarray, Posterior]:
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
        point, posterior = _descend(misfits, point, free)
        best = misfits.cost(point)
    return point, posterior


def _has_an_effect(misfits: Misfits, point: np.ndarray, k: int) -> bool:
    return misfits.cost(_moved(point, k, abs(point[k]) / 2 or 1.0)) != misfits.cost(point)


def _moved(point: np.ndarray, k: int, change: float) -> np.ndarray:
    return point + change * (np.arange(len(point)) == k)


@torch.no_grad()
def _descend(misfits: Misfits, point: np.ndarray, free: list[int]) -> tuple[np.ndarray, Posterior]:
    """Returns the nearest minimum, with the settings that are not `free` fixed."""
    is_free, y = np.isin(range(len(point)), free), misfits.in_residuals_units(misfits.y)
    start = {WHOLE: torch.tensor(point, dtype=torch.float32)[None]}  # the precision of models
    fixed = start[WHOLE][0].double().numpy()
    bounds = np.where(is_free, -np.inf, fixed), np.where(is_free, np.inf, fixed)
    box = BlackBox(lambda at: (y + misfits.residuals(np.where(is_free, at, point))).astype("f4"))
    limits, troubles = (torch.tensor(bounds[0]), torch.tensor(bounds[1])), Troubles()
    problem = pose_single(box, y, None, None, start, False, print, troubles, limits)
    # Without x, each evaluation is a whole solve, and simulations allow for uneven noise.
    options = Options(
        robust=False,
        noise=stated_noise("white" if misfits.x is None else "auto", None, box, y)[0],
        iterations=8 if misfits.x is None else 40,
    )
    unknowns = find_unknowns(start, None, bounds=bounds)
    outcome = estimate(problem.readings, problem.x0, unknowns, options, troubles)
    return np.where(is_free, outcome.u, point), posterior_at(outcome, False)[0]


def _replicated(
    misfits: Misfits, point: np.ndarray, free: list[int], posterior: Posterior
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the bias and variance from estimating x too, by simulating the fitted model."""
    clean = misfits.explained(point, misfits.y)
    sigma = misfits.at(point).physics.estimate_noise(misfits.y)
    sigma = mean_square(clean - misfits.y).sqrt() if sigma is None else sigma
    y = torch.cat(
        [clean + per_sample(sigma, clean) * seeded_noise(clean, k) for k in range(_REPLICATES)]
    )
    here, is_free = misfits.residuals(point, y), np.isin(range(len(point)), free)

    def pulls(at: np.ndarray) -> np.ndarray:
        """Their derivative is each sample's Jᵀr."""
        return (here * misfits.residuals(np.where(is_free, at, point), y)).sum(1)

    with torch.enable_grad():
        slopes = torch.autograd.functional.jacobian(
            BlackBox(pulls, step=_STEP), torch.tensor(point)[None]
        )
    inverse = posterior.covariance() / posterior.scale**2  # of JᵀJ
    errors = -slopes[0, :, 0].numpy() @ inverse  # each sample's share in one Gauss-Newton step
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
