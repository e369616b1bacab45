"""What a model does differently for pictures."""

import dataclasses

from torch import Tensor

from paladmm.base._built_in import is_user_defined, name_of
from paladmm.base._concerns import Code, Concern
from paladmm.base._errors import InputError
from paladmm.models._screening import cut_short, without_placeholders
from paladmm.models._solving import Rules, Solve, as_received, scale_of
from paladmm.models._unrolled import Unrolled
from paladmm.physics._base import Physics
from paladmm.priors._base import Prior
from paladmm.solvers._iteration import follows_noise
from paladmm.solvers._loop import Result, concatenated
from paladmm.solvers.judging._verdict import Verdict
from paladmm.solvers.posing._readings import Readings

from ._noise import is_grey
from ._physics import PeronaMalik
from ._sharpness import looks_undiffused

_CAUTIOUS_SHARE = 0.6
_NEGATIVE = -0.02  # a mean, beyond what noise leaves on black
_BRIGHTEST = 10.0  # a float picture's highlights may lie above 1
_LOOKED_AT = 4  # pictures of a batch


class PictureRules(Rules):
    def check(self, model: Unrolled, y: Tensor) -> None:
        if y.ndim == 4 and model.domain is not None and len(model.domain.measurement_shape) == 3:
            counts = {1, 3, 4, model.domain.measurement_shape[0]}
            if y.shape[1] not in counts and y.shape[3] in counts:
                raise InputError(
                    f"y has shape {tuple(y.shape)}, which looks channels-last, but the model takes "
                    f"(B, C, H, W); pass y.permute(0, 3, 1, 2)"
                )

    def screened(self, model: Unrolled, readings: Readings) -> tuple[Readings, list[Concern]]:
        if is_user_defined(model.physics):
            return readings, []
        readings, notes = without_placeholders(readings, least_size=_BRIGHTEST)
        if (readings.y.flatten(1).mean(1) < _NEGATIVE).any():
            text = "the picture's values are negative, where 0 to 1 is expected: check their sign"
            notes.append(Concern(text, Code.INPUT))
        return readings, notes + cut_short(readings.y, -2)

    def assess(self, model: Unrolled, physics: Physics, estimate: Tensor, y: Tensor) -> Verdict:
        verdict, flow = super().assess(model, physics, estimate, y), model.physics
        if isinstance(flow, PeronaMalik) and any(
            looks_undiffused(picture, flow.kappa, flow.duration) for picture in y[:_LOOKED_AT]
        ):
            sharp = (
                f"the picture looks sharp already, so undoing a diffusion of T = {flow.duration:g} "
                f"will harm it"
            )
            return verdict._replace(concerns=[Concern(sharp, Code.UNUSUAL), *verdict.concerns])
        return verdict

    def solve(self, model: Unrolled, readings: Readings, solve: Solve) -> Result:
        physics, y, sigma = readings
        if model.physics.separate_channels and y.shape[1] == 3 and _takes_grey(model):
            grey = is_grey(y)
            if grey.all():  # a grey picture saved as RGB
                first = Readings(physics, y[:, :1], None if sigma is None else sigma[:, :1])
                result = self.solve(model, first, solve)
                return dataclasses.replace(result, x=result.x.repeat(1, 3, 1, 1))
            if grey.any():
                parts = [self.solve(model, one, solve) for one in readings.each()]
                return concatenated(parts, y.device)
        result = solve(readings)
        if model.domain and model.domain.white_noise and follows_noise(model.schedule):
            _hold_back(model, readings, result.x)
        return result


def _hold_back(model: Unrolled, readings: Readings, x: Tensor) -> None:
    """Moves x part of the way back to its start where the noise is not white, as it overshoots."""
    received = as_received(model, readings)
    for affected in received.physics.noise_concerns(received.y).values():
        if affected.any():
            x[affected] = (
                scale_of(model).start(received)[affected].lerp(x[affected], _CAUTIOUS_SHARE)
            )


def _takes_grey(model: Unrolled) -> bool:
    """Whether the solver takes one channel. A user's own prior or layers may count on three."""
    return name_of(type(model.schedule)) is not None and all(
        name_of(type(part)) not in (None, "Denoiser")
        for part in model.prior.modules()
        if isinstance(part, Prior)
    )


RULES = PictureRules()
