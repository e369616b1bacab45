"""Whether a measurement is of the kind that a model without a metric was trained for."""

import dataclasses

import torch
from torch import Tensor

from paladmm.base._batches import mean_square
from paladmm.physics._base import Physics
from paladmm.solvers.judging._trained import CALIBRATE, noise_faults, verdict_of
from paladmm.solvers.judging._verdict import Verdict

from ._domain import Domain

_TOO_LARGE = 2.0
_TOO_SMALL = 0.1
_TOO_DENSE = 1.2


def describe_snr(snr_db: list[float] | None) -> str:
    if snr_db is None:
        return "an unknown SNR"
    return f"{snr_db[0]:g} dB" if snr_db[0] == snr_db[1] else f"{snr_db[0]:g} to {snr_db[1]:g} dB"


def _density(x: Tensor) -> Tensor:
    """Returns the mean modulus over the RMS: 1 for a constant signal, near 0 for a sparse one."""
    return x.abs().flatten(1).mean(1) / mean_square(x).sqrt().clamp(min=1e-30)


def with_density(domain: Domain, estimates: Tensor) -> Domain:
    """Returns the domain with the density of a trained model's usual estimates."""
    return dataclasses.replace(
        domain, estimate_density=_density(estimates).nan_to_num().max().item()
    )


@torch.no_grad()
def assess_fit(
    physics: Physics, domain: Domain, estimate: Tensor, y: Tensor, minds_quiet: bool = True
) -> Verdict:
    snr_db, (physics, y) = domain.snr_db, physics.for_solver(y)
    if snr_db is None and physics.own_snr_db is not None:
        snr_db = [round(physics.own_snr_db, 1)] * 2
    explained = physics(estimate)
    root_count = y[0].numel() ** 0.5
    residual = mean_square(explained - y).sqrt()
    summary = f"misfit {residual.mean() * root_count:.3g}"

    rms, (low, high) = mean_square(y).sqrt(), domain.measurement_rms
    scale = f"its scale is not the training data's (RMS {low:.2g} to {high:.2g})"
    faults = {scale: (rms > _TOO_LARGE * high) | (rms < _TOO_SMALL * low)}
    for name, (first, last) in (domain.settings or {}).items():
        if not first <= (value := getattr(physics, name, first)) <= last:
            outside = f"{name} is {value:g}, outside the {first:g} to {last:g} trained for"
            faults = {outside: torch.ones_like(rms, dtype=torch.bool)} | faults
    if domain.white_noise:
        faults |= physics.noise_concerns(y)
    if snr_db is not None:
        most, least = (physics.noise_std(explained, bound) for bound in snr_db)
        norms = dict.fromkeys(f"{sigma.mean() * root_count:.3g}" for sigma in (most, least))
        summary += f", against noise of {' to '.join(norms)} at {describe_snr(snr_db)}"
        faults |= noise_faults(y, residual, physics.estimate_noise(y), least * minds_quiet, most)
    if usual := domain.estimate_density:
        # An ℓ1 prior can fit another PDE's data well, by giving up sparsity.
        dense = f"the estimate is far less sparse than usual: it may be from another PDE{CALIBRATE}"
        faults[dense] = _density(estimate) > _TOO_DENSE * usual
    return verdict_of(summary, faults, {})
