"""Whether a measurement is of the kind that a model was trained for."""

import dataclasses

import torch
from torch import Tensor

from paladmm.base._batches import marked, mean_square, name_samples
from paladmm.base._concerns import Code, Concern
from paladmm.base._errors import DivergenceError
from paladmm.models.error_bars._conformal import rarely_exceeded
from paladmm.models.error_bars._usual import distance_from_known, share_on_bounds, traits_of
from paladmm.physics._base import Physics
from paladmm.solvers._loop import Status
from paladmm.solvers.judging._verdict import Verdict
from paladmm.solvers.metric._geometry import Geometry

from ._domain import Domain

_TOO_NOISY = 1.1
_DEVIATIONS = 2.0  # over √(real values): about three standard deviations of a noise estimate
_TOO_QUIET = 0.6
_TOO_WELL_FITTED = 0.25  # without an estimate of the noise; a solver fits part of it
_TOO_LARGE = 2.0
_TOO_SMALL = 0.1
_TOO_DENSE = 1.2
_CALIBRATE = " (`paladmm calibrate` can fit the physics and the receiver)"
_ENOUGH_VALUES = 64  # with fewer, only a misfit far above the noise can be told
_FALSE_ALARMS = 0.01
_FEWEST_FOR_LIMITS, _FEWEST_TRAITS, _MOST_TRAITS = 16, 64, 384  # signals
_USUALLY_ON_BOUNDS = 0.05  # of the entries, for a model that has no limits of its own
_FAR_ABOVE, _FARTHEST_USUAL = 3.0, 10.0
_TOO_LARGE_MISFIT = (
    "the misfit is too large: it has more noise, another scale or another PDE" + _CALIBRATE
)


def assess_status(status: Tensor) -> list[Concern]:
    """Returns a warning if samples were rescued, and raises DivergenceError if any could not be."""
    if failed := name_samples(status == Status.DIVERGED):
        raise DivergenceError(
            f"{failed} diverged, even with a safe schedule; check that the measurement's scale "
            f"and physics are the model's"
        )
    if not (is_rescued := status == Status.RESCUED).any():
        return []
    text = f"{name_samples(is_rescued)} diverged and got a safe, less accurate schedule instead"
    return [Concern(text, Code.RESCUED, marked(is_rescued))]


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
        if y[0].numel() >= _ENOUGH_VALUES:
            faults |= _noise_faults(
                y, residual, physics.estimate_noise(y), least * minds_quiet, most
            )
        else:
            faults[_TOO_LARGE_MISFIT] = residual > _FAR_ABOVE * most
    if usual := domain.estimate_density:
        # An ℓ1 prior can fit another PDE's data well, by giving up sparsity.
        dense = (
            "the estimate is far less sparse than usual: it may be from another PDE" + _CALIBRATE
        )
        faults[dense] = _density(estimate) > _TOO_DENSE * usual

    return _verdict(summary, faults, len(y))


def _widest(groups: list[Tensor]) -> float:
    enough = (group for group in groups if len(group) >= _FEWEST_FOR_LIMITS)
    return max(rarely_exceeded(group, _FALSE_ALARMS) for group in enough)


def with_limits(
    domain: Domain,
    geometry: Geometry,
    seen: Tensor,
    held: Tensor,
    misfits: list[Tensor],
    residuals: list[Tensor],
) -> Domain:
    """Returns the domain with its warnings' limits, from estimates of training signals that were
    `seen` and of validation signals that were `held` out, and from each group's `misfits` and
    worst `residuals`. The wider limit counts: a few validation signals may miss a long tail."""
    if len(held) < _FEWEST_FOR_LIMITS:
        return domain
    limits = {"misfit": _widest(misfits), "residual": _widest(residuals)}
    limits["pressed"] = share_on_bounds(geometry, torch.cat([seen, held])).max().item()
    known, others = traits_of(geometry, seen).tensor_split([min(_MOST_TRAITS, len(seen) * 3 // 4)])
    if len(known) < _FEWEST_TRAITS or not geometry.has_usual_traits:
        return dataclasses.replace(domain, limits=limits, traits=None)
    distances = distance_from_known(torch.cat([others, traits_of(geometry, held)]), known)
    limits["strangeness"] = rarely_exceeded(distances, _FALSE_ALARMS / 2)
    return dataclasses.replace(domain, limits=limits, traits=known.tolist())


def unusual_estimates(domain: Domain, geometry: Geometry, x: Tensor) -> dict[str, Tensor]:
    """Returns the ways in which estimates are unlike the usual ones, each with its samples."""
    limits, shares = domain.limits or {}, share_on_bounds(geometry, x)
    on_bounds = (
        f"up to {shares.max():.1%} of the estimate lies on bounds that came from the training "
        f"signals, so the signal may lie beyond them"
    )
    faults = {on_bounds: shares > limits.get("pressed", _USUALLY_ON_BOUNDS)}
    if domain.traits and "strangeness" in limits:  # an older add-error-bars could drop it
        known = torch.tensor(domain.traits, dtype=torch.float64)
        unlike = "the estimate is unlike those of the training signals, so it may be far off"
        faults[unlike] = distance_from_known(traits_of(geometry, x), known) > limits["strangeness"]
    return faults


def assess_misfit(limit: float, ratios: Tensor, unusual: dict[str, Tensor]) -> Verdict:
    """Judges each sample's misfit over its noise. A learned estimate need not fit y closely."""
    far = (
        f"its misfit is up to {ratios.max():.3g} times the noise: it has more noise, another "
        f"scale or another PDE{_CALIBRATE}"
    )
    faults = {far: ~(ratios <= limit)}
    summary = f"misfit {ratios.mean():.3g} times the noise"
    return _with_unusual(_verdict(summary, faults, len(ratios)), unusual, len(ratios))


def assess_sensors(limit: float, ratios: dict[str, Tensor], unusual: dict[str, Tensor]) -> Verdict:
    """Judges each sensor's misfit, and names the worst: a broken one spoils the others' too."""
    table, names = torch.stack(list(ratios.values())).nan_to_num(0, torch.inf), list(ratios)
    worst, which = table.max(0)
    faults = {
        f"the misfit of the sensor {name} is up to {table[k].max():.3g} times its noise: if it is "
        f"broken, leave it out": (which == k) & (worst > limit)
        for k, name in enumerate(names)
    }
    each = ", ".join(f"{name} {ratio.nanmean():.3g}" for name, ratio in ratios.items())
    verdict = _verdict(f"misfit over noise: {each}", faults, len(worst))
    return _with_unusual(verdict, unusual, len(worst))


def _with_unusual(verdict: Verdict, unusual: dict[str, Tensor], total: int) -> Verdict:
    return verdict._replace(
        concerns=verdict.concerns + _verdict("", unusual, total, Code.UNUSUAL).concerns
    )


def misfit_limit(domain: Domain, has_own_sigma: bool) -> float:
    """Returns the highest usual misfit. The validation signals do not tell it for another σ."""
    rough = min(_FARTHEST_USUAL, max(2.0, 1.5 * (domain.usual_misfit or 0)))
    limit = domain.limits["misfit"] if domain.limits else rough
    return max(limit, rough) if has_own_sigma else limit


def _verdict(
    summary: str, faults: dict[str, Tensor], total: int, code: Code = Code.DOES_NOT_FIT
) -> Verdict:
    concerns, unexplained = [], torch.ones(total, dtype=torch.bool)
    for fault, affected in faults.items():  # the first cause found for a capture is the one given
        if samples := marked(affected.cpu() & unexplained):
            share = f" ({len(samples)} of {total} captures)" if total > 1 else ""
            concerns.append(
                Concern(f"the data does not fit the model: {fault}{share}", code, samples)
            )
        unexplained &= ~affected.cpu()
    return Verdict(summary + (f" (mean of {total} captures)" if total > 1 else ""), concerns)


def _noise_faults(
    y: Tensor, residual: Tensor, noise: Tensor | None, least: Tensor, most: Tensor
) -> dict[str, Tensor]:
    slack = _TOO_NOISY + _DEVIATIONS / (y[0].numel() * (1 + y.is_complex())) ** 0.5
    too_quiet = "it has much less noise than the model was trained for"
    if noise is None:
        return {
            _TOO_LARGE_MISFIT: residual > slack * most,
            too_quiet: residual < _TOO_WELL_FITTED * least,
        }
    return {
        "it has more noise than the model was trained for": noise > slack**2 * most,
        _TOO_LARGE_MISFIT: residual > slack * most,
        too_quiet: noise < _TOO_QUIET * least,
        f"the misfit is well above its noise: it may be from another PDE{_CALIBRATE}": (
            residual > slack * noise
        ),
    }
