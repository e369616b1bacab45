"""LPIPS on ImageNet's AlexNet, where its weights can be had."""

import functools
import logging
import os
import warnings
from pathlib import Path

import torch
from torch import Tensor, nn

from paladmm.base._errors import InputError, first_line
from paladmm.files._download import download

BACKBONE_VARIABLE = "PALADMM_LPIPS_BACKBONE"

_log = logging.getLogger(__name__)


def find_lpips(backbone: str | None) -> nn.Module | None:
    """Returns the metric, or None if no file is named and the weights cannot be downloaded."""
    return _build(backbone or os.environ.get(BACKBONE_VARIABLE) or None)


@functools.cache
def _build(path: str | None) -> nn.Module | None:
    weights = _from_torchvision() if path is None else _from_file(Path(path))
    if weights is None:
        return None
    import lpips

    with (
        warnings.catch_warnings(action="ignore"),
        torch.random.fork_rng(devices=[]),
        torch.inference_mode(False),
    ):
        metric = lpips.LPIPS(net="alex", pnet_rand=True, verbose=False).requires_grad_(False)
    # Every random weight is replaced. lpips calls torchvision's features.N sliceM.N.
    for name, parameter in metric.net.named_parameters():
        key = f"features.{name.partition('.')[2]}"
        if not isinstance(weights.get(key), Tensor) or weights[key].shape != parameter.shape:
            raise InputError(f"the LPIPS backbone {path} is not AlexNet: it lacks {key}")
        parameter.copy_(weights[key])
    return metric


def _from_file(path: Path) -> dict[str, Tensor]:
    if not path.is_file():
        raise InputError(f"the LPIPS backbone {path} does not exist")
    try:
        return dict(torch.load(path, map_location="cpu", weights_only=True))
    except Exception as error:
        raise InputError(f"the LPIPS backbone {path} is not a PyTorch state dict") from error


def _from_torchvision() -> dict[str, Tensor] | None:
    from torchvision.models import AlexNet_Weights

    url = AlexNet_Weights.IMAGENET1K_V1.url
    cached = Path(torch.hub.get_dir(), "checkpoints", url.rpartition("/")[2])
    try:
        download(url, cached, "sha256", cached.stem.rpartition("-")[2])  # as torchvision names it
        return _from_file(cached)
    except OSError as error:
        _log.warning(
            f"LPIPS is unavailable: AlexNet could not be downloaded ({first_line(error)}). Name "
            f"its weights file with evaluation.lpips_backbone=FILE or {BACKBONE_VARIABLE}."
        )
        return None
