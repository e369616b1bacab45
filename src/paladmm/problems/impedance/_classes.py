"""The challenge's three classes, and its score."""

import numpy as np
import scipy.ndimage
import torch
from torch import Tensor
from torch.nn.functional import interpolate

SIDE = 256
_THRESHOLD = 0.42  # of the contrast: about half that of plastic or metal
_LEAST_PEAK = 0.55  # a patch that stays below this is an artefact
_WINDOW, _REACH = 80.0, 160  # the Gaussian's deviation, and where it is cut, in pixels
_C1, _C2 = 1e-4, 9e-4


def contrast_of(x: Tensor) -> Tensor:
    return (x - 1) / (x + 1)


def conductivity_of(contrast: Tensor) -> Tensor:
    return (1 + contrast) / (1 - contrast)


def as_classes(x: Tensor) -> Tensor:
    fine = interpolate(contrast_of(x.cpu())[:, None], SIDE, mode="bicubic")[:, 0]
    classes = [_objects(-plane) + 2 * _objects(plane) for plane in fine.numpy(force=True)]
    return torch.from_numpy(np.stack(classes)).to(x.device, torch.uint8)


def _objects(contrast: np.ndarray) -> np.ndarray:
    patches, _ = scipy.ndimage.label(contrast > _THRESHOLD)
    return np.isin(patches, np.unique(patches[contrast > _LEAST_PEAK]))


def challenge_score(found: Tensor, truth: Tensor) -> Tensor:
    """Returns the mean SSIM of the masks of classes 1 and 2, for each pair of maps. 1 is best."""
    apart = torch.arange(SIDE)[:, None] - torch.arange(SIDE)
    window = torch.exp(-apart.square() / (2 * _WINDOW**2)) * (apart.abs() <= _REACH)
    window = window / window.sum(1, keepdim=True)
    first, second = (torch.stack([c.cpu() == 1, c.cpu() == 2], 1).float() for c in (found, truth))
    a, b, both = (window @ mask @ window.T for mask in (first, second, first * second))
    means = (2 * a * b + _C1) / (a**2 + b**2 + _C1)
    spreads = (2 * (both - a * b) + _C2) / (a - a**2 + b - b**2 + _C2)  # a mask is its own square
    return (means * spreads).mean((1, 2, 3))
