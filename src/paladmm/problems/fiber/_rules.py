"""What a model looks out for in a fiber's waveforms."""

import math

import torch
from torch import Tensor

from paladmm.base._batches import inner_product, marked, mean_square, name_samples, squared_norm
from paladmm.base._concerns import Code, Concern
from paladmm.models._screening import cut_short, without_placeholders
from paladmm.models._solving import Rules
from paladmm.models._unrolled import Unrolled
from paladmm.physics._base import Physics
from paladmm.solvers.judging._verdict import Verdict
from paladmm.solvers.posing._readings import Readings

_SURE, _LEAST_DELAY = 3.5, 0.2  # standard errors for a single capture, and samples


class FiberRules(Rules):
    def screened(self, model: Unrolled, readings: Readings) -> tuple[Readings, list[Concern]]:
        # Most of a sparse waveform is noise, so the training's peaks set the least size too.
        peak = 3 * model.domain.measurement_rms[1] if model.domain else torch.inf
        readings, notes = without_placeholders(readings, peak * abs(model.receiver.gain))
        return readings, notes + cut_short(readings.y, -1)

    def assess(self, model: Unrolled, physics: Physics, estimate: Tensor, y: Tensor) -> Verdict:
        """Also seeks a delay, of which a little hides in the noise and yet spoils the estimate."""
        verdict, explained = super().assess(model, physics, estimate, y), physics(estimate)
        slope, residual = (explained.roll(1, -1) - explained.roll(-1, -1)) / 2, y - explained
        delay = inner_product(slope, residual) / squared_norm(slope)
        error = (mean_square(residual) / 2 / squared_norm(slope)).sqrt()
        sure = math.sqrt(_SURE**2 + 2 * math.log(len(y)))  # so a long file alarms no more often
        is_late = delay.abs() > (sure * error).clamp(min=_LEAST_DELAY)
        if not is_late.any():
            return verdict
        which = f" ({name_samples(is_late)})" if len(y) > 1 else ""
        late = (
            f"the data does not fit the model: it seems shifted in time{which}; "
            f"`paladmm calibrate --fit delay` can find by how much"
        )
        concern = Concern(late, Code.DOES_NOT_FIT, marked(is_late))
        return verdict._replace(concerns=[*verdict.concerns, concern])


RULES = FiberRules()
