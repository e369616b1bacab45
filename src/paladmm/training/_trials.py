"""Choosing how the untrained first stage runs, by trying it on validation signals."""

import logging
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from paladmm.data._batch import Batch, pose_batch, select
from paladmm.models._model import Model
from paladmm.models._solving import solver_of
from paladmm.physics._base import Physics
from paladmm.physics._settings import to_double
from paladmm.physics._weighted import misfit_over_noise
from paladmm.priors._base import L1
from paladmm.solvers._loop import run
from paladmm.solvers._schedule import Schedule
from paladmm.solvers.metric._geometry import Geometry, with_parts
from paladmm.solvers.metric._plan import gaussian_plan

from ._bars import progress_bar
from ._probing import in_batches

_log = logging.getLogger(__name__)
USUAL_GRADIENTS = 28
_SAMPLES = 32  # in a trial, and half as many of large signals
_LARGE = 4096  # entries of a signal
_WORTH_DOUBLING = 0.82  # of the error
CLEARLY_BETTER, NO_WORSE = 0.9, 1.02
_STUCK_MISFIT = 3.0  # over the noise
_STUCK_SHARE = 0.25  # of the samples
_STUCK_ERROR = 0.5  # over that of guessing the mean
_DAMPINGS = (0.01, 0.1, 1.0)
_WIDEST = (0.5, 0.25, 0.125)  # smoothing, in periods of the readings' strongest wave


class Trial(NamedTuple):
    error: float  # over that of guessing the mean
    estimates: Tensor


class Trials:
    """Solves some validation samples with the Gaussian prior alone."""

    def __init__(self, physics: Physics, validation: Batch, shows_progress: bool) -> None:
        assert validation.x is not None
        count = _SAMPLES if validation.x[0].numel() <= _LARGE else _SAMPLES // 2
        self.physics, self.batch = physics, select(validation, slice(count))
        self.shows_progress, self._count = shows_progress, 0

    @torch.no_grad()
    def __call__(self, geometry: Geometry, gradients: int, batch: Batch | None = None) -> Trial:
        batch, fields = batch or self.batch, geometry.fields
        self._count += 1
        title, total = f"survey: trial {self._count}", gradients * len(batch.y)

        def evaluate(physics: Physics, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
            bar.update(len(x))
            return geometry.evaluate(physics, x, y)

        model = self._model(with_parts(geometry, evaluate=evaluate), gradients)
        with progress_bar(title, total, "gradient", self.shows_progress) as bar:
            problems = (pose_batch(model, part) for part in in_batches(batch))
            found = torch.cat([run(solver_of(model), problem).x for problem in problems])
        assert batch.x is not None
        mean = fields.signal(geometry.whitening.mean[None])
        ours, guessed = (fields.relative_error(x, batch.x).mean() for x in (found, mean))
        return Trial((ours / guessed).nan_to_num(math.inf).item(), found)

    @torch.no_grad()
    def is_stuck(self, geometry: Geometry, outcome: Trial) -> bool:
        """Whether many samples ended in wrong minima: far from the truth, and from the data."""
        if outcome.error <= _STUCK_ERROR:
            return False
        problem = pose_batch(self._model(geometry, 1), self.batch)
        misfits = misfit_over_noise(problem.physics, outcome.estimates, problem.y)
        return (~(misfits <= _STUCK_MISFIT)).float().mean().item() > _STUCK_SHARE

    def _model(self, geometry: Geometry, gradients: int) -> Model:
        model = Model(self.physics, L1(), Schedule(1, 1, 1, iterations=gradients))
        if geometry.fields.scale.dtype == torch.float64:
            to_double(model.schedule)
        model.geometry = with_parts(geometry, plan=gaussian_plan(gradients))
        return model


def smoothing_for(y: Tensor, axis: int) -> list[float]:
    """Returns widths that go with the period of what differs between the readings."""
    power = torch.fft.fft((y.nan_to_num() - y.nan_to_num().mean(0)).movedim(axis, -1)).abs() ** 2
    cycles = torch.fft.fftfreq(y.shape[axis]).abs()
    period = (power.sum() / (power * cycles).sum()).clamp(max=y.shape[axis] / 4).item()
    return [float(f"{period * share:.2g}") for share in _WIDEST]


def choose_damping(trial: Callable[[float], Trial], undamped: Trial) -> tuple[float, Trial]:
    """Raises the damping until that does harm, and returns the last one that clearly paid."""
    chosen, outcomes = 0.0, {0.0: undamped}
    for damping in _DAMPINGS:
        outcomes[damping] = trial(damping)
        if outcomes[damping].error < CLEARLY_BETTER * outcomes[chosen].error:
            chosen = damping
        elif not outcomes[damping].error < NO_WORSE * outcomes[chosen].error:
            break
    if chosen:
        table = ", ".join(f"{found.error:.3g} with {share:g}" for share, found in outcomes.items())
        _log.info(f"Damping helps. The untrained error, over the mean's: {table}")
    return chosen, outcomes[chosen]


def choose_gradients(trial: Callable[[int], Trial], first: Trial, most: int) -> tuple[int, Trial]:
    """Returns the number of gradients, which is doubled for as long as that clearly pays."""
    count, chosen = min(USUAL_GRADIENTS, most), first
    errors = {count: first.error}
    while (more := min(2 * count, most)) > count:
        errors[more] = (outcome := trial(more)).error
        if not errors[more] < _WORTH_DOUBLING ** math.log2(more / count) * errors[count]:
            break
        count, chosen = more, outcome
    table = ", ".join(f"{error:.3g} after {gradients}" for gradients, error in errors.items())
    limit = "; solver.most_gradients allows no more" if count == most else ""
    _log.info(f"Untrained error on validation signals, over the mean's: {table} gradients{limit}")
    return count, chosen
