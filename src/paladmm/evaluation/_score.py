"""How a metric is described."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from paladmm.base._built_in import SCORES, resolve
from paladmm.base._errors import require_choice
from paladmm.models._model import Model
from paladmm.models._solving import fields_of


class Score(NamedTuple):
    heading: str
    decimals: int | None = None  # None: three significant digits
    logarithmic: bool = False  # in plots
    per_sample: Callable[[Model, Tensor, Tensor], Tensor] | None = None  # of estimate and truth
    of_mean: Callable[[float], float | None] | None = None  # what is shown in the mean's place
    higher_is_better: bool = False


def _relative_error(model: Model, estimate: Tensor, truth: Tensor) -> Tensor:
    return fields_of(model, "the metric relative_mse").relative_error(estimate, truth)


_GENERAL = {
    "relative_mse": Score("MSE over variance", logarithmic=True, per_sample=_relative_error),
    "mse": Score("MSE", logarithmic=True),
    "psnr": Score("PSNR (dB)", 2, higher_is_better=True),
    "ssim": Score("SSIM", 3, higher_is_better=True),
    "lpips": Score("LPIPS", 4),
}


_NOT_FOR_CHOOSING = {
    "residual_rms": Score("Residual RMS"),
    "coverage": Score("Coverage", 3),
    "object_coverage": Score("In objects", 3),
    "edge_coverage": Score("On edges", 3),
    "interval_width": Score("Mean width"),
    "interval_score": Score("Interval score"),
    "stated_errors": Score("Stated error rate"),
    "observed_errors": Score("Observed error rate"),
    "log_loss": Score("Log loss (bits)"),
}


def find_score(name: str) -> Score:
    if name in _NOT_FOR_CHOOSING:
        return _NOT_FOR_CHOOSING[name]
    require_choice("each of evaluation.metrics", name, [*_GENERAL, *SCORES])
    return _GENERAL[name] if name in _GENERAL else resolve(SCORES[name])
