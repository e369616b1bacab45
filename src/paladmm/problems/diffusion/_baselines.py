"""Baselines that filter a picture, knowing nothing of the PDE."""

import itertools
import math
from collections.abc import Callable

from torch import Tensor

from paladmm.evaluation._choosing import baseline
from paladmm.evaluation._method import Context, Method
from paladmm.physics._base import Physics
from paladmm.priors._wavelet import Wavelet

from ._filters import Wiener, bilateral


def _measures_images(physics: Physics) -> bool:
    return physics.file_kind == "image"


def _filter(label: str, function: Callable[[Tensor], Tensor]) -> Method:
    return Method(label, lambda problem, _: [function(problem.y)])


@baseline(_measures_images, "images", swept=True)
def degraded(context: Context) -> Method:
    return _filter("Degraded", lambda y: y)


@baseline(_measures_images, "images")
def gauss(context: Context, sigma: float = 0.5) -> Method:
    return _filter("Gauss", lambda y: bilateral(y, sigma, math.inf))


@baseline(_measures_images, "images")
def bilateral_filter(
    context: Context, sigma_space: float = 1.0, sigma_range: float = 0.02
) -> Method:
    return _filter("Bilateral", lambda y: bilateral(y, sigma_space, sigma_range))


@baseline(_measures_images, "images")
def wavelet_threshold(context: Context, tau: float = 0.01) -> Method:
    return _filter("WT", lambda y: Wavelet().prox(y, y.new_tensor(tau)))


@baseline(_measures_images, "images", needs_truth=True, swept=True)
def wiener(context: Context, pairs: int = 4000) -> Method:
    batches = itertools.islice(context.data.training_stream(50, context.snr_db), -(-pairs // 50))
    return _filter("Wiener", Wiener((x, y) for x, y, *_ in batches if x is not None))
