"""What the entries of `evaluation.metrics` stand for: our own scores, and the user's metrics."""

import copy
import functools
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torchmetrics import Metric

from paladmm.base._built_in import SCORES, resolve
from paladmm.base._errors import InputError, first_line, require_choice
from paladmm.models._config import metric_names, names_code
from paladmm.models._model import Model
from paladmm.models._parts import TARGET, call_with, find_target
from paladmm.models._solving import fields_of


class Score(NamedTuple):
    heading: str
    decimals: int | None = None  # None: three significant digits
    logarithmic: bool = False  # in plots
    per_sample: Callable[[Model, Tensor, Tensor], Tensor] | None = None  # of estimate and truth
    of_mean: Callable[[float], float | None] | None = None  # what is shown in the mean's place
    higher_is_better: bool | None = False  # None: it ranks no methods


def _relative_error(model: Model, estimate: Tensor, truth: Tensor) -> Tensor:
    return fields_of(model, "the metric relative_mse").relative_error(estimate, truth)


_GENERAL = {
    "relative_mse": Score("MSE over variance", logarithmic=True, per_sample=_relative_error),
    "mse": Score("MSE", logarithmic=True),
    "psnr": Score("PSNR (dB)", 2, higher_is_better=True),
    "ssim": Score("SSIM", 3, higher_is_better=True),
    "lpips": Score("LPIPS", 4),
}

# What is scored with no truth. The estimated error needs σ, and then ranks the methods.
ESTIMATED = {"estimated_error": Score("Estimated MSE of F(x̂)")}
WITHOUT_TRUTH = {"residual_rms": Score("Residual RMS", logarithmic=True, higher_is_better=None)}


def find_scores(metrics: Sequence[Any], trust: bool) -> dict[str, Score]:
    """Returns the scores by their keys in the logs. Each of `metrics` is a name, spec or object."""
    if isinstance(metrics, str) or not isinstance(metrics, Sequence) or not metrics:
        raise InputError(f"metrics must be a list of names or metrics, got {metrics!r}")
    return {
        name: _find_score(name, entry, trust)
        for name, entry in zip(metric_names(metrics), metrics, strict=True)
    }


def _find_score(name: str, entry: Any, trust: bool) -> Score:
    if isinstance(entry, str) and not names_code(entry):
        require_choice("each of evaluation.metrics", entry, [*_GENERAL, *SCORES])
        return _GENERAL[entry] if entry in _GENERAL else resolve(SCORES[entry])
    if isinstance(entry, str | Mapping):
        key, spec = (
            f"evaluation.metrics.{name}",
            {TARGET: entry} if isinstance(entry, str) else entry,
        )
        entry = find_target(key, spec, trust)
        if inspect.isclass(entry) or len(spec) > 1:
            entry = call_with(key, entry, spec, trust)
    if inspect.isclass(entry) or not callable(entry):
        raise InputError(
            f"the metric {name} must be a torchmetrics.Metric object, or a function of the "
            f"estimates and the truths; got {entry!r}"
        )
    direction = getattr(entry, "higher_is_better", None)
    if isinstance(entry, Metric):
        entry = functools.partial(_sample_by_sample, _kept_local(entry))
    return Score(
        name,
        per_sample=functools.partial(_checked, name, entry, direction),
        higher_is_better=direction,
    )


def _checked(
    name: str, function: Any, direction: bool | None, model: Model, estimate: Tensor, truth: Tensor
) -> Tensor:
    try:
        values = torch.as_tensor(function(estimate, truth))
    except (RuntimeError, ValueError, TypeError, IndexError) as error:
        kind = "complex" if truth.is_complex() else "real"
        raise InputError(
            f"the metric {name} fails on {kind} signals of shape {tuple(truth.shape[1:])}: "
            f"{first_line(error)}"
        ) from error
    if values.numel() != len(truth) or values.is_complex():
        raise InputError(f"the metric {name} must give one real number for each sample")
    # An infinitely good score, such as a perfect estimate's PSNR, would decide the mean alone.
    is_unbounded = values == (math.inf if direction else -math.inf)
    return torch.where(is_unbounded, math.nan, values).flatten()


def _kept_local(given: Metric) -> Metric:
    """Returns a copy that never waits for other ranks, which may hold fewer samples."""
    metric = copy.deepcopy(given)
    for part in metric.modules():
        if isinstance(part, Metric):
            part.distributed_available_fn = bool  # called with nothing, it gives False
    return metric


def _sample_by_sample(metric: Metric, estimate: Tensor, truth: Tensor) -> Tensor:
    metric, values = metric.to(truth.device), []
    for pair in zip(estimate.contiguous().split(1), truth.contiguous().split(1), strict=True):
        metric.reset()
        metric.update(*pair)
        values.append(torch.as_tensor(metric.compute()))
    return torch.stack(values)
