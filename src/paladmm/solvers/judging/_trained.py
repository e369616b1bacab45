"""What it means that a trained model's estimate does not fit its data.

A learned estimate need not fit y closely, so these limits come from the model's training.
"""

import torch
from torch import Tensor

from paladmm.base._batches import marked
from paladmm.base._concerns import Code, Concern

from ._fit import FAR_ABOVE
from ._verdict import Verdict

Faults = dict[str, Tensor]  # each cause in words, with a mask of the samples that have it

CALIBRATE = " (`paladmm calibrate` can fit the physics and the receiver)"
_CAUSES = "it has more noise, another scale or another PDE" + CALIBRATE
_TOO_NOISY = 1.1
_DEVIATIONS = 2.0  # over √(real values): about three standard deviations of a noise estimate
_TOO_QUIET = 0.6
_TOO_WELL_FITTED = 0.25  # without an estimate of the noise; a solver fits part of it
_ENOUGH_VALUES = 64  # with fewer, only a misfit far above the noise can be told


def noise_faults(
    y: Tensor, residual: Tensor, noise: Tensor | None, least: Tensor, most: Tensor
) -> Faults:
    """Judges each sample's RMS residual, and its noise if y shows that, by the trained range."""
    too_large = f"the misfit is too large: {_CAUSES}"
    too_quiet = "it has much less noise than the model was trained for"
    if y[0].numel() < _ENOUGH_VALUES:
        return {too_large: residual > FAR_ABOVE * most}
    slack = _TOO_NOISY + _DEVIATIONS / (y[0].numel() * (1 + y.is_complex())) ** 0.5
    if noise is None:
        return {too_large: residual > slack * most, too_quiet: residual < _TOO_WELL_FITTED * least}
    above_its_noise = f"the misfit is well above its noise: it may be from another PDE{CALIBRATE}"
    return {
        "it has more noise than the model was trained for": noise > slack**2 * most,
        too_large: residual > slack * most,
        too_quiet: noise < _TOO_QUIET * least,
        above_its_noise: residual > slack * noise,
    }


def judge_misfits(ratios: Tensor, limit: float, unusual: Faults) -> Verdict:
    """Judges each sample's misfit over its noise."""
    far = f"its misfit is up to {ratios.max():.3g} times the noise: {_CAUSES}"
    summary = f"misfit {ratios.mean():.3g} times the noise"
    return verdict_of(summary, {far: ~(ratios <= limit)}, unusual)


def judge_sensors(ratios: dict[str, Tensor], limit: float, unusual: Faults) -> Verdict:
    """Judges each sensor's misfit, and names the worst: a broken one spoils the others' too."""
    table = torch.stack(list(ratios.values())).nan_to_num(0, torch.inf)
    worst, which = table.max(0)
    faults = {
        f"the misfit of the sensor {name} is up to {table[k].max():.3g} times its noise: if it is "
        f"broken, leave it out": (which == k) & (worst > limit)
        for k, name in enumerate(ratios)
    }
    each = ", ".join(f"{name} {ratio.nanmean():.3g}" for name, ratio in ratios.items())
    return verdict_of(f"misfit over noise: {each}", faults, unusual)


def verdict_of(summary: str, faults: Faults, unusual: Faults) -> Verdict:
    """Of the `faults`, and likewise of what is `unusual`, a sample is given only its first."""
    total, concerns = len(next(iter(faults.values()))), []
    for code, causes in ((Code.DOES_NOT_FIT, faults), (Code.UNUSUAL, unusual)):
        unexplained = torch.ones(total, dtype=torch.bool)
        for cause, affected in causes.items():
            if samples := marked(affected.cpu() & unexplained):
                share = f" ({len(samples)} of {total} captures)" if total > 1 else ""
                text = f"the data does not fit the model: {cause}{share}"
                concerns.append(Concern(text, code, samples))
            unexplained &= ~affected.cpu()
    return Verdict(summary + (f" (mean of {total} captures)" if total > 1 else ""), concerns)
