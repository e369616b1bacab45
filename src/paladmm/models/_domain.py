"""What a model knows of the data that it was trained on."""

import dataclasses
import math

import torch
from torch import Tensor

from paladmm.base._batches import root_mean_square
from paladmm.base._errors import InputError
from paladmm.physics._base import Physics


@dataclasses.dataclass(frozen=True)
class Domain:
    """What a model was trained on. Shapes are of one sample; ranges are [lowest, highest]."""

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
    parts: dict[str, list[int]] | None = None  # of a dict signal, described as the sensors are
    conditions: list[int] | None = None  # the shape of a sample's, where the physics takes any
    limits: dict[str, float] | None = None  # beyond which an estimate gets a warning; in a metric
    traits: list[list[float]] | None = None  # of usual estimates; in a metric
    condition_names: list[str] | None = None  # where `fit` was given a table with headings
    signal_range: list[float] | None = None  # of the clean signals; of their modulus, if complex

    def condition_columns(self, headings: list[str]) -> list[int]:
        """Returns where each trained condition stands among a table's headings."""
        assert self.condition_names is not None
        given, wanted = (
            [name.strip().casefold() for name in names]
            for names in (headings, self.condition_names)
        )
        if any(given.count(name) != 1 for name in wanted):
            raise InputError(
                f"the conditions are headed {', '.join(headings)}, but the model was trained with "
                f"{', '.join(self.condition_names)}"
            )
        return [given.index(name) for name in wanted]


def domain_of(
    physics: Physics, x: Tensor | None, y: Tensor, signal_shape: list[int] | None
) -> Domain:
    """Returns the domain of one batch, in the batch's own units."""
    y = y.where(~y.isnan(), 0)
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
        signal_range=None if x is None else _range_of(x),
    )


def continued(old: Domain | None, new: Domain) -> Domain:
    """Returns the new data's domain, with what a trained solver's weights count on from the old."""
    if old is None:
        return new
    kept = ["units", "double", "random_start", "start_gain", "sensors", "parts", "conditions"]
    if new.signal_range is None and new.measurement_shape == old.measurement_shape:
        kept += ["signal_shape", "signal_complex"]  # measurements alone do not tell them
    return dataclasses.replace(new, **{name: getattr(old, name) for name in kept})


def _range_of(x: Tensor) -> list[float]:
    return [0.0, x.abs().max().item()] if x.is_complex() else [x.min().item(), x.max().item()]


def _peak(batch: Tensor) -> float:
    return batch.abs().nan_to_num(posinf=0).flatten(1).amax(1).median().item() or 1.0
