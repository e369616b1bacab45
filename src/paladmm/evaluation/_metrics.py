"""Per-sample scores, and their means with 95% intervals."""

import math
from typing import Any

import scipy.special
import torch
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.functional.image import structural_similarity_index_measure

from paladmm.base._batches import mean_square, per_sample, squared_norm, widened
from paladmm.models._config import Evaluation
from paladmm.models._model import Model
from paladmm.models._solving import scale_of

from ._lpips import find_lpips
from ._score import find_score

Summary = dict[str, float | None]

_SSIM_WINDOW = 7
_LPIPS_LEAST_SIDE = 31
_LEAST_ERROR = 1e-14  # keeps the PSNR of a perfect estimate finite


def psnr(estimate: Tensor, truth: Tensor) -> Tensor:
    return -10 * mean_square(estimate - truth).clamp(min=_LEAST_ERROR).log10()


def ssim(estimate: Tensor, truth: Tensor) -> Tensor:
    """Returns scikit-image's default SSIM: a 7×7 uniform window, with the borders dropped."""
    # scikit-image divides variances by N − 1 and torchmetrics by N; scaling k₂ makes up for it.
    k2 = 0.03 * math.sqrt(1 - 1 / _SSIM_WINDOW**2)
    _, full = structural_similarity_index_measure(
        estimate,
        truth,
        gaussian_kernel=False,
        kernel_size=_SSIM_WINDOW,
        data_range=1.0,
        k2=k2,
        return_full_image=True,
    )
    border = _SSIM_WINDOW // 2
    return full[..., border:-border, border:-border].flatten(1).mean(1)


def or_start(estimate: Tensor, x0: Tensor, diverged: Tensor) -> Tensor:
    """Returns the estimates with x₀ for each diverged sample, which so stays in every mean."""
    return x0.where(per_sample(diverged, estimate), estimate)


class Scorer:
    """Scores estimates. It is no nn.Module, so the LPIPS backbone is in no model's state."""

    def __init__(self, settings: Evaluation, model: Model) -> None:
        self.settings, self._model = settings, model
        self._scores = {name: find_score(name) for name in settings.metrics}
        self.names: list[str] = list(settings.metrics)
        self._lpips = find_lpips(settings.lpips_backbone) if "lpips" in self.names else None

    def mse(self, estimate: Tensor, truth: Tensor) -> Tensor:
        error = self._clamp(estimate) - truth
        # In SI units a square may not fit in float32.
        if self._model and scale_of(self._model).units is None:
            error = widened(error.cpu())
        return mean_square(error) if self.settings.mse_per_entry else squared_norm(error)

    def __call__(self, estimate: Tensor, truth: Tensor | None) -> dict[str, Tensor]:
        """Returns each metric that can be computed for these samples."""
        if truth is None:
            return {}
        estimate = self._clamp(estimate)
        side = min(truth.shape[2:]) if truth.ndim == 4 and not truth.is_complex() else 0
        scores = {}
        if "psnr" in self.names:
            scores["psnr"] = psnr(estimate, truth)
        if "ssim" in self.names and side >= _SSIM_WINDOW:
            scores["ssim"] = ssim(estimate, truth)
        if self._lpips is not None and side >= _LPIPS_LEAST_SIDE and truth.shape[1] in (1, 3):
            pair = [2 * image.float().expand(-1, 3, -1, -1) - 1 for image in (estimate, truth)]
            scores["lpips"] = self._lpips.to(truth.device)(*pair).flatten()
        for name, score in self._scores.items():
            if score.per_sample is not None:
                scores[name] = score.per_sample(self._model, estimate, truth)
        if "mse" in self.names:
            scores["mse"] = self.mse(estimate, truth)
        return scores

    def finish(self, summary: Summary) -> Summary:
        """Turns the means and intervals of scores that are functions of a mean into their own."""
        for name, score in self._scores.items():
            if score.of_mean is not None and (mean := summary[name]) is not None:
                value, width = score.of_mean(mean), summary[f"{name}_ci95"]
                end = None if width is None else score.of_mean(mean + width)
                summary[name] = value
                summary[f"{name}_ci95"] = None if None in (value, end) else abs(end - value)  # type: ignore[operator]
        return summary

    def _clamp(self, estimate: Tensor) -> Tensor:
        clamp = self.settings.clamp
        return estimate if clamp is None or estimate.is_complex() else estimate.clamp(*clamp)


def _gather(state: Tensor, group: Any = None) -> list[Tensor]:
    """Returns each rank's state. They travel as objects, since NCCL takes no CPU tensor."""
    states: list[Any] = [None] * torch.distributed.get_world_size(group)
    torch.distributed.all_gather_object(states, state, group)
    return states


class SampleMeans(Metric):
    """The means of named per-sample scores over all batches and ranks, and the diverged count.

    The sums are float64, which Apple's MPS lacks, so they stay on the CPU until ranks share them.
    """

    full_state_update = False
    moments: Tensor
    diverged: Tensor

    def __init__(self, names: list[str]) -> None:
        super().__init__(dist_sync_fn=_gather)
        self._names = names
        self.add_state("moments", torch.zeros(len(names), 3, dtype=torch.float64), "sum")
        self.add_state("diverged", torch.tensor(0), "sum")

    def _apply(self, *arguments: Any, **keywords: Any) -> Any:
        return self

    def update(self, scores: dict[str, Tensor], diverged: Tensor) -> None:
        for name, values in scores.items():
            sums = (values.detach().cpu().double()[:, None] ** torch.arange(3)).sum(0)
            self.moments[self._names.index(name)] += sums
        self.diverged += diverged.sum().cpu()

    def compute(self) -> Any:
        summary: Summary = {}
        for name, (count, total, squares) in zip(self._names, self.moments.tolist(), strict=True):
            summary[name] = total / count if count else None
            summary[f"{name}_ci95"] = None
            if count > 1:
                variance = max(0.0, squares - total**2 / count) / (count - 1)
                quantile = float(scipy.special.stdtrit(count - 1, 0.975))
                summary[f"{name}_ci95"] = quantile * math.sqrt(variance / count)
        return summary | {"diverged": int(self.diverged)}
