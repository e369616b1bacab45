"""How a metric is described."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from paladmm.base._built_in import SCORES, resolve
from paladmm.base._errors import require_choice
from paladmm.models._model import Model


class Score(NamedTuple):
    heading: str
    decimals: int | None = None  # None: three significant digits
    logarithmic: bool = False  # in plots
    per_sample: Callable[[Model, Tensor, Tensor], Tensor] | None = None  # of estimate and truth
    of_mean: Callable[[float], float | None] | None = None  # what is shown in the mean's place


_GENERAL = {
    "mse": Score("MSE", logarithmic=True),
    "psnr": Score("PSNR (dB)", 2),
    "ssim": Score("SSIM", 3),
    "lpips": Score("LPIPS", 4),
}


def find_score(name: str) -> Score:
    if name == "residual_rms":
        return Score("Residual RMS")
    require_choice("each of evaluation.metrics", name, [*_GENERAL, *SCORES])
    return _GENERAL[name] if name in _GENERAL else resolve(SCORES[name])
