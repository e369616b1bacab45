"""Each sample's scores."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn
from torchmetrics.functional import mean_squared_error
from torchmetrics.functional.image import (
    peak_signal_noise_ratio,
    structural_similarity_index_measure,
)

from paladmm.base._batches import per_sample, real_rows, widened
from paladmm.base._errors import InputError
from paladmm.base._schema import validated
from paladmm.models._config import Evaluation
from paladmm.models._model import Model
from paladmm.models._solving import scale_of

from ._lpips import find_lpips
from ._means import Samples
from ._score import find_scores

Range = Sequence[float]  # lowest, highest

_SSIM_WINDOW = 7
_LPIPS_LEAST_SIDE = 31
_HIGHEST_PSNR = 140.0  # keeps that of a perfect estimate finite
_BLANK = 0.01  # of the data's range: about two grey levels of 255


def psnr(estimate: Tensor, truth: Tensor) -> Tensor:
    """Takes values from 0 to 1, as `ssim` and `lpips` do."""
    errors = (estimate - truth).abs().flatten(1)  # torchmetrics takes no complex values
    each = peak_signal_noise_ratio(errors, torch.zeros_like(errors), 1.0, reduction="none", dim=1)
    return each.clamp(max=_HIGHEST_PSNR)


def ssim(estimate: Tensor, truth: Tensor) -> Tensor:
    """Returns scikit-image's default SSIM: a 7×7 uniform window, with the borders dropped."""
    # scikit-image divides variances by N − 1 and torchmetrics by N; scaling k₂ makes up for it.
    k2 = 0.03 * math.sqrt(1 - 1 / _SSIM_WINDOW**2)
    # CUDA may run a float32 convolution in TF32, whose rounding is as large as SSIM's constants.
    pair = [widened(part) if part.is_cuda else part for part in (estimate, truth)]
    _, full = structural_similarity_index_measure(
        pair[0],
        pair[1],
        gaussian_kernel=False,
        kernel_size=_SSIM_WINDOW,
        data_range=1.0,
        k2=k2,
        return_full_image=True,
    )
    border = _SSIM_WINDOW // 2
    return full[..., border:-border, border:-border].flatten(1).mean(1).to(estimate.dtype)


def lpips(network: nn.Module, estimate: Tensor, truth: Tensor) -> Tensor:
    """Takes `find_lpips`' network, and grey or colour pictures."""
    pair = [image.float().expand(-1, 3, -1, -1) for image in (estimate, truth)]
    return network.to(truth.device)(*pair, normalize=True).flatten()


def range_of(model: Model, truths: Iterable[Tensor]) -> Range:
    """Returns the range of some clean signals. That of pictures is at least 0 to 1."""
    ends = [(0.0, x.abs().max()) if x.is_complex() else x.aminmax() for x in truths]
    return _usable(model, min(float(low) for low, _ in ends), max(float(high) for _, high in ends))


def training_range(model: Model, truth: Tensor) -> Range:
    """Returns the range of the model's training signals, or this batch's if it has noted none."""
    noted = model.domain and model.domain.signal_range
    return _usable(model, *noted) if noted else range_of(model, [truth])


def _usable(model: Model, low: float, high: float) -> Range:
    if model.physics.file_kind == "image":
        return min(low, 0.0), max(high, 1.0)
    return (low, high) if low < high else (low, low + (abs(low) or 1.0))


def check_range(stated: Range, found: Range) -> None:
    """Refuses a range in other units than the signals', in which all of them would be blank."""
    if not _BLANK < (found[1] - found[0]) / (stated[1] - stated[0]) < 1 / _BLANK:
        raise InputError(
            f"evaluation.data_range is {stated[0]:g} to {stated[1]:g}, but the signals as they are "
            f"read lie from {found[0]:.3g} to {found[1]:.3g}"
        )


def as_pictures(batch: Tensor, data_range: Range) -> Tensor:
    """Returns signals with this range as 0 to 1, and planes with an axis for the channel."""
    low, high = data_range
    scaled = (batch - low) / (high - low)
    return scaled[:, None] if batch.ndim == 3 else scaled


def or_start(estimate: Tensor, x0: Tensor, diverged: Tensor) -> Tensor:
    """Returns the estimates with x₀ for each diverged sample, which so stays in every mean."""
    return x0.where(per_sample(diverged, estimate), estimate)


class Scorer:
    """Scores estimates. It is no nn.Module, so no metric's weights are in a model's state.

    `trust` lets it import the metrics that the settings name. `metrics` stand in for those.
    """

    def __init__(
        self,
        settings: Evaluation,
        model: Model,
        trust: bool = False,
        metrics: Sequence[Any] | None = None,
    ) -> None:
        self.settings, self._model = settings, model
        self.scores = find_scores(settings.metrics if metrics is None else metrics, trust)
        self.names = list(self.scores)
        self.data_range: Range | None = settings.data_range
        self._lpips = find_lpips(settings.lpips_backbone) if "lpips" in self.names else None

    @classmethod
    def from_options(cls, model: Model, metrics: Sequence[Any], **options: Any) -> Self:
        """Takes a caller's metrics. Objects among them are left out of the `settings`."""
        given = metrics if isinstance(metrics, Sequence) else []
        named = [entry for entry in given if isinstance(entry, str | Mapping)] or ["mse"]
        return cls(validated(Evaluation, options | {"metrics": named}), model, True, metrics)

    def _mse(self, error: Tensor) -> Tensor:
        if scale_of(self._model).units is None:  # in SI units a square may not fit in float32
            error = widened(error.cpu())
        columns = error.abs().flatten(1).T
        each = mean_squared_error(columns, torch.zeros_like(columns), num_outputs=len(error))
        return each.view(-1) * (1 if self.settings.mse_per_entry else len(columns))

    def __call__(self, estimate: Tensor, truth: Tensor | None) -> Samples:
        """Returns each metric that can be computed for these samples."""
        if truth is None:
            return {}
        estimate = self._clamp(estimate, truth)
        found = self._picture_scores(estimate, truth)
        for name, score in self.scores.items():
            if score.per_sample is not None:
                found[name] = score.per_sample(self._model, estimate, truth)
        if "mse" in self.names:
            found["mse"] = self._mse(estimate - truth)
        return {name: found[name] for name in self.names if name in found}

    def _picture_scores(self, estimate: Tensor, truth: Tensor) -> Samples:
        if not self.uses_range:
            return {}
        data_range = self._range(truth)
        estimate, truth = as_pictures(estimate, data_range), as_pictures(truth, data_range)
        side = min(truth.shape[2:]) if truth.ndim == 4 and not truth.is_complex() else 0
        found = {}
        if "psnr" in self.names:
            found["psnr"] = psnr(estimate, truth).masked_fill(_is_blank(truth), math.nan)
        if "ssim" in self.names and side >= _SSIM_WINDOW:
            found["ssim"] = ssim(estimate, truth)
        if self._lpips is not None and side >= _LPIPS_LEAST_SIDE and truth.shape[1] in (1, 3):
            found["lpips"] = lpips(self._lpips, estimate, truth)
        return found

    def picture_score(self, name: str, estimate: Tensor, truth: Tensor) -> Tensor:
        """Returns each sample's "ssim" or "lpips" with a graph, for a loss."""
        estimate, truth = (as_pictures(part, self._range(truth)) for part in (estimate, truth))
        least = _SSIM_WINDOW if name == "ssim" else _LPIPS_LEAST_SIDE
        if truth.ndim != 4 or truth.is_complex() or min(truth.shape[2:]) < least:
            raise InputError(
                f"the loss {name} needs real pictures of {least} pixels a side or more"
            )
        if name == "ssim":
            return ssim(estimate, truth)
        self._lpips = self._lpips or find_lpips(self.settings.lpips_backbone)
        if self._lpips is None or truth.shape[1] not in (1, 3):
            raise InputError(
                "the loss lpips needs grey or RGB pictures, and AlexNet's weights: name their file "
                "as evaluation.lpips_backbone"
            )
        return lpips(self._lpips, estimate, truth)

    @property
    def uses_range(self) -> bool:
        return not {"psnr", "ssim", "lpips"}.isdisjoint(self.names)

    def _range(self, truth: Tensor) -> Range:
        return self.data_range or training_range(self._model, truth)

    def _clamp(self, estimate: Tensor, truth: Tensor) -> Tensor:
        """Widens the clamp where it would cut into the data's own range."""
        if self.settings.clamp is None or estimate.is_complex():
            return estimate
        (low, high), (least, most) = self.settings.clamp, self._range(truth)
        return estimate.clamp(min(low, least), max(high, most))


def _is_blank(truth: Tensor) -> Tensor:
    """A blank picture has nothing to restore. Its PSNR has no bound, and would decide the mean."""
    rows = real_rows(truth)
    if rows.shape[1] == 1:
        return torch.zeros_like(rows[:, 0], dtype=torch.bool)
    return rows.amax(1) - rows.amin(1) <= _BLANK
