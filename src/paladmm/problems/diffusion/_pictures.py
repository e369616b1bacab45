"""What a model does differently for pictures."""

import dataclasses
from collections.abc import Callable

from torch import Tensor

from paladmm.base._built_in import name_of
from paladmm.base._errors import InputError
from paladmm.models._model import Model, Rules, joined
from paladmm.priors._base import Prior
from paladmm.solvers._schedule import follows_noise
from paladmm.solvers._solve import Result
from paladmm.solvers._unroll import Problem

from ._noise import is_grey
from ._physics import PeronaMalik
from ._sharpness import looks_undiffused

_CAUTIOUS_SHARE = 0.6
_LOOKED_AT = 4  # pictures of a batch


class PictureRules(Rules):
    def check(self, model: Model, y: Tensor) -> None:
        if y.ndim == 4 and model.domain is not None and len(model.domain.measurement_shape) == 3:
            counts = {1, 3, 4, model.domain.measurement_shape[0]}
            if y.shape[1] not in counts and y.shape[3] in counts:
                raise InputError(
                    f"y has shape {tuple(y.shape)}, which looks channels-last, but the model takes "
                    f"(B, C, H, W); pass y.permute(0, 3, 1, 2)"
                )

    def concerns(self, model: Model, y: Tensor) -> list[str]:
        flow = model.physics
        if isinstance(flow, PeronaMalik) and any(
            looks_undiffused(picture, flow.kappa, flow.duration) for picture in y[:_LOOKED_AT]
        ):
            return [
                f"the picture looks sharp already, so undoing a diffusion of T = {flow.duration:g} "
                f"will harm it"
            ]
        return []

    def solve(self, model: Model, y: Tensor, solver: Callable[[Problem], Result]) -> Result:
        if model.physics.separate_channels and y.shape[1] == 3 and _takes_grey(model):
            grey = is_grey(y)
            if grey.all():  # a grey picture saved as RGB
                result = self.solve(model, y[:, :1], solver)
                return dataclasses.replace(result, x=result.x.repeat(1, 3, 1, 1))
            if grey.any():
                return joined([self.solve(model, one, solver) for one in y.split(1)], y.device)
        is_wary = model.domain and model.domain.white_noise and follows_noise(model.schedule)
        return super().solve(model, y, _with_caution(solver) if is_wary else solver)


def _with_caution(solver: Callable[[Problem], Result]) -> Callable[[Problem], Result]:
    """A solver that leans on white noise can overshoot without it. Part of its way is safe."""

    def solve(problem: Problem) -> Result:
        result = solver(problem)
        for affected in problem.physics.noise_concerns(problem.y).values():
            if affected.any():
                result.x[affected] = problem.x0[affected].lerp(result.x[affected], _CAUTIOUS_SHARE)
        return result

    return solve


def _takes_grey(model: Model) -> bool:
    """A user's own prior may count on three channels."""
    return all(
        name_of(type(part)) not in (None, "Denoiser")
        for part in model.prior.modules()
        if isinstance(part, Prior)
    )


RULES = PictureRules()
