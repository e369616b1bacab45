"""The scale of a model without a metric: the one form of what its `Domain` notes of sizes."""

import contextlib
import dataclasses
import math

import torch
from torch import Tensor

from paladmm.base._batches import nan_to_zero, per_sample, seeded_noise
from paladmm.base._errors import InputError
from paladmm.physics._base import Physics
from paladmm.physics._weighted import weighted
from paladmm.priors._base import SideInformation
from paladmm.solvers._iteration import Iteration, side_information
from paladmm.solvers._theorem import estimate_lipschitz
from paladmm.solvers.posing._problem import Scale, Units
from paladmm.solvers.posing._readings import Readings

from ._domain import Domain

_RANDOM_START = 0.1  # of the signals' unit


class PlainScale(Scale):
    """One unit for x and one for y. They size the start, the prior, the loss and a divergence."""

    def __init__(self, domain: Domain | None, schedule: Iteration, takes_gaps: bool) -> None:
        self._domain, self._schedule, self._takes_gaps = domain, schedule, takes_gaps
        self.units = units_of(domain)

    def weigh(self, readings: Readings) -> tuple[Physics, Tensor]:
        """Weighs by the ratios of σ alone, as the schedule expects a misfit of the usual size."""
        if (sigma := readings.sigma) is not None and readings.arrangement.layout:
            raise InputError("sigma for Sensors needs a model from paladmm.fit")
        physics, y = readings.physics.for_solver(readings.y)
        if sigma is not None:
            sigma = sigma / per_sample(sigma.flatten(1).amin(1), sigma)
            sigma = None if (sigma == 1).all() else sigma
        if sigma is not None and sigma.shape != y.shape:
            raise InputError("this physics weighs its own readings; sigma needs solver=metric")
        has_weights = sigma is not None or (self._takes_gaps and bool(y.isnan().any()))
        return weighted(physics, y, sigma) if has_weights else (physics, y)

    def start(self, readings: Readings) -> Tensor:
        physics, y = self._filled(readings)
        return starting_point(physics, self._domain, y)

    def side_information(self, readings: Readings) -> SideInformation:
        return side_information(self._schedule, *self._filled(readings), (self.units or Units()).x)

    def _filled(self, readings: Readings) -> tuple[Physics, Tensor]:
        physics, y = readings.physics.for_solver(readings.y)
        return physics, nan_to_zero(y) if self._takes_gaps else y


def units_of(domain: Domain | None) -> Units | None:
    return None if domain is None else Units(*domain.units or ())


def starting_point(physics: Physics, domain: Domain | None, y: Tensor) -> Tensor:
    """Returns the physics' initial estimate; if it has none, y in x's units, zeros or noise."""
    x0 = physics.initial_estimate(y)
    if x0 is not y or domain is None:
        return x0
    shape = domain.signal_shape
    dtype = y.dtype.to_complex() if domain.signal_complex else y.real.dtype
    if domain.random_start:
        pattern = seeded_noise(y.new_zeros(1, *shape, dtype=dtype), seed=0)
        size = _RANDOM_START * Units(*domain.units or ()).x
        return (size * pattern).expand(len(y), *shape).clone()
    if shape != domain.measurement_shape:
        return y.new_zeros(len(y), *shape, dtype=dtype)
    x0 = y.to(dtype) if domain.signal_complex else y.real
    return x0 if domain.start_gain == 1 else x0 * domain.start_gain


def _with_signals_unit(physics: Physics, domain: Domain, y: Tensor) -> Domain:
    """Where there are no signals, the physics' gain tells their size, to a power of ten."""
    with contextlib.suppress(RuntimeError):  # a shape that does not fit is reported elsewhere
        x0 = torch.zeros_like(starting_point(physics, domain, y))
        if 0 < (lipschitz := estimate_lipschitz(physics, x0, y, iterations=5)) < math.inf:
            factor = 0.1 ** int(math.log10(lipschitz / 2) / 2)
            x_unit, y_unit = Units(*domain.units or ())
            return dataclasses.replace(domain, units=[factor * x_unit, y_unit], start_gain=factor)
    return domain


def with_start(physics: Physics, domain: Domain, y: Tensor) -> Domain:
    """Returns the domain, with a random start if a blank one would leave the solver stuck."""
    y = nan_to_zero(y)
    if domain.signal_range is None and physics.initial_estimate(y) is y:
        domain = _with_signals_unit(physics, domain, y[:2])
    x0 = starting_point(physics, domain, y[:2])
    if y[:2].any() and not x0.any() and physics.initial_estimate(y) is y:
        with contextlib.suppress(RuntimeError):  # a shape that does not fit is reported elsewhere
            slope = physics.gradient(x0, y[:2])
            return dataclasses.replace(domain, random_start=not nan_to_zero(slope).any())
    return domain
