"""What a model knows of the data that it was trained on."""

import contextlib
import dataclasses
import math

import torch
from torch import Tensor

from paladmm.base._batches import root_mean_square, seeded_noise
from paladmm.physics._base import Physics
from paladmm.solvers._unroll import Units

_RANDOM_START = 0.1  # of the signals' unit


@dataclasses.dataclass(frozen=True)
class Domain:
    """Shapes are of one sample; ranges are [lowest, highest]."""

    signal_shape: list[int]
    signal_complex: bool
    measurement_shape: list[int]
    measurement_complex: bool
    measurement_rms: list[float]
    snr_db: list[float] | None
    estimate_density: float | None = None  # the highest on validation data, once training is over
    units: list[float] | None = None  # of x and y, where the data is in the user's own
    double: bool = False  # whether it works in float64
    random_start: bool = False  # where the misfit has no gradient at zero
    start_gain: float = 1.0  # turns y into x's units, where y is the start
    settings: dict[str, list[float]] | None = None  # of the physics, where training varied them
    white_noise: bool = True  # whether it has seen no other kind
    sensors: dict[str, list[int]] | None = None  # whether each is complex, then its shape
    usual_misfit: float | None = None  # over the noise, the highest on validation data; in a metric


def domain_of(
    physics: Physics, x: Tensor | None, y: Tensor, signal_shape: list[int] | None
) -> Domain:
    """Judged from one batch, in the batch's own units."""
    y = y.nan_to_num(0, math.inf, -math.inf)
    signal = physics.initial_estimate(y) if x is None else x
    rms, gain = root_mean_square(y), 1.0
    if x is not None and x.shape == y.shape and physics.file_kind != "image" and rms.any():
        gain = (root_mean_square(x).nanmean() / rms.nanmean()).item()
    return Domain(
        signal_shape=signal_shape or list(signal.shape[1:]),
        signal_complex=signal.is_complex(),
        measurement_shape=list(y.shape[1:]),
        measurement_complex=y.is_complex(),
        measurement_rms=[rms.min().item(), rms.max().item()],
        snr_db=None,
        units=[_peak(signal), _peak(y)],
        start_gain=gain if 0 < gain < math.inf else 1.0,
        double=y.real.dtype == torch.float64,
    )


def with_start(physics: Physics, domain: Domain, y: Tensor) -> Domain:
    """Note whether a blank start would leave the solver stuck."""
    y = y.nan_to_num()
    x0 = starting_point(physics, domain, y[:2])
    if y[:2].any() and not x0.any() and physics.initial_estimate(y) is y:
        with contextlib.suppress(RuntimeError):  # a shape that does not fit is reported elsewhere
            slope = physics.gradient(x0, y[:2])
            return dataclasses.replace(domain, random_start=not slope.nan_to_num().any())
    return domain


def _peak(batch: Tensor) -> float:
    return batch.abs().nan_to_num(posinf=0).flatten(1).amax(1).median().item() or 1.0


def units_of(domain: Domain | None) -> Units | None:
    return None if domain is None else Units(*domain.units or ())


def starting_point(physics: Physics, domain: Domain | None, y: Tensor) -> Tensor:
    """The physics' initial estimate. Where that is y and y cannot stand for x, a blank one."""
    x0 = physics.initial_estimate(y)
    if x0 is not y or domain is None:
        return x0
    units = Units(*domain.units or ())
    dtype = y.dtype.to_complex() if domain.signal_complex else y.real.dtype
    if domain.random_start:
        pattern = seeded_noise(y.new_zeros(1, *domain.signal_shape, dtype=dtype), seed=0)
        return (_RANDOM_START * units.x * pattern).expand(len(y), *domain.signal_shape).clone()
    if domain.signal_shape != domain.measurement_shape:
        return y.new_zeros(len(y), *domain.signal_shape, dtype=dtype)
    x0 = y.to(dtype) if domain.signal_complex else y.real
    return x0 if domain.start_gain == 1 else x0 * domain.start_gain
