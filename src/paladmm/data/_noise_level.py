"""The noise of measurements that have no clean signals, measured on the whole set.

Each sample gives a rough σ: from the physics' `estimate_noise`, or from the residual of its
least-squares fit. These are pooled as one level or as one SNR, unless they differ by more than
the estimator's own scatter.
"""

import logging
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from paladmm.base._batches import nan_to_zero, per_sample, real_rows, root_mean_square, seeded_noise
from paladmm.base._errors import InputError
from paladmm.models._domain import Domain
from paladmm.models._scale import starting_point
from paladmm.physics._base import Physics
from paladmm.physics._weighted import weighted
from paladmm.solvers._ista import Fista
from paladmm.solvers._iteration import path_of
from paladmm.solvers._theorem import estimate_lipschitz

from ._batch import Batch, select

_log = logging.getLogger(__name__)

_CLEARLY_WRONG = math.log(1.12)  # 5% costs little, and 25% costs 3 dB
_CORRELATED = 0.2  # between neighbouring residuals, beyond what white noise leaves
_FIRST_LOOK, _MOST_STEPS = 16, 2048  # of the least-squares fit
_SETTLED = 0.015  # the change in σ when its steps are doubled
_NUDGE = 0.01  # of y's RMS
_FITTED_READINGS = 2**15  # enough to know σ to about 1%
_FEWEST_FITTED, _MOST_FITTED = 16, 512  # samples
_AT_ONCE = 2**20  # readings
_FEWEST_USABLE = 0.2  # the share of the samples that must show their noise
_UNEVEN = "the noise differs between the samples, and cannot be measured in all of them"
_IF_SURE = "if you are sure of it, give data.sigma and set data.check_noise=false"


class _Estimates(NamedTuple):
    """Each sample's σ, over the stated one if there is any; and its relative standard error."""

    factors: Tensor
    error: float
    correlation: float = 0.0


class NoiseLevel:
    """Measures the noise of a set of measurements, and then gives σ for any batch of them.

    Where the set has a stated σ, this only checks it.
    """

    def __init__(self, physics: Physics, domain: Domain, whole: Batch) -> None:
        self._physics, self._domain = physics, domain
        _require_white(physics, whole.y)
        count = min(max(_FITTED_READINGS // whole.y[0].numel(), _FEWEST_FITTED), _MOST_FITTED)
        some = select(whole, slice(None, None, -(-len(whole.y) // count)))
        found = _by_the_physics(physics, whole)
        self._has_estimator = found is not None
        if found is None or _has_spare_readings(domain):
            _log.info(f"Fitting {len(some.y)} measurements, to judge their noise by the residuals")
            fitted = _by_residuals(physics, domain, some)
            if fitted is not None and abs(fitted.correlation) > _CORRELATED:
                raise InputError(
                    f"the noise is not independent from reading to reading, as r2r needs: "
                    f"neighbouring residuals have a correlation of {fitted.correlation:.2f}. The "
                    f"readings were filtered, or the physics' settings are off; {_IF_SURE}"
                )
            found, whole = (fitted, some) if found is None else (found, whole)
        if found is not None:
            self._pool(found, whole)
        elif whole.sigma is None:
            raise InputError(
                "the noise cannot be measured: the physics has no estimate_noise(y), and a fit "
                "leaves no steady residual; state it as data.sigma or data.snr_db, to within 5%"
            )

    def __call__(self, batch: Batch) -> Tensor:
        pooled = self._level * self._shape(batch.y)
        if not self._own_share:
            return pooled
        shares = _shares(batch)
        if self._has_estimator:
            parts = [_by_the_physics(self._physics, share) for share in shares]
        else:
            parts = [_by_residuals(self._physics, self._domain, share) for share in shares]
        if None in parts:
            raise InputError(f"{_UNEVEN}; {_IF_SURE}")
        own = torch.cat([part.factors for part in parts if part is not None])
        return (pooled * (own / pooled) ** self._own_share).where(own > 0, pooled)

    def describe(self) -> str:
        if self._own_share:
            return "it differs from sample to sample"
        return "one SNR for all samples" if self._is_one_snr else "one level for all samples"

    def _shape(self, y: Tensor) -> Tensor:
        size = _size(y)
        return size if self._is_one_snr else torch.ones_like(size)

    def _pool(self, found: _Estimates, batch: Batch) -> None:
        usable = found.factors > 0
        if not usable.any() or usable.float().mean() < _FEWEST_USABLE:
            raise InputError(
                f"hardly any sample shows independent noise, as r2r needs. It was filtered, "
                f"resampled, clipped or compressed as in a JPEG, or the signal's own detail hides "
                f"it; {_IF_SURE}"
            )
        logs, sizes = found.factors[usable].log(), _size(batch.y)[usable].log()
        self._is_one_snr = batch.sigma is None and _spread(logs - sizes) < _spread(logs)
        logs = logs - sizes if self._is_one_snr else logs
        self._level, spread = logs.median().exp().item(), _spread(logs)
        # The share of the spread that is real. Under a half, a sample's own σ is the worse guess.
        share = 1 - (found.error / spread) ** 2 if spread > 0 else 0.0
        self._own_share = share if share > 0.5 else 0.0
        if batch.sigma is None:
            if self._own_share and usable.float().mean() < 1 - _FEWEST_USABLE:
                raise InputError(f"{_UNEVEN}; {_IF_SURE}")
            return
        chance = 3 * 1.25 * found.error / len(logs) ** 0.5  # three standard errors of a median
        if abs(math.log(self._level)) > _CLEARLY_WRONG + chance:
            fault = f"the measurements have {self._level:.3g} times the stated noise"
        elif spread * self._own_share**0.5 > 2 * _CLEARLY_WRONG + chance:
            fault = "the noise differs between the samples in a way that the stated one does not"
        else:
            return
        raise InputError(
            f"{fault}, and r2r needs it to a few percent. Leave data.sigma and data.snr_db out, "
            f"to have it measured; {_IF_SURE}"
        )


def _size(y: Tensor) -> Tensor:
    present = (~y.isnan()).flatten(1).float().mean(1)
    return root_mean_square(nan_to_zero(y)) / present.sqrt()


def _spread(values: Tensor) -> float:
    quartiles = values.quantile(values.new_tensor([0.25, 0.75]))
    return quartiles.diff().item() / 1.349  # the deviation, if they are normal


def _shares(batch: Batch) -> Iterator[Batch]:
    size = max(1, _AT_ONCE // batch.y[0].numel())
    return (select(batch, slice(start, start + size)) for start in range(0, len(batch.y), size))


def _has_spare_readings(domain: Domain) -> bool:
    readings = math.prod(domain.measurement_shape) * (1 + domain.measurement_complex)
    return readings > math.prod(domain.signal_shape) * (1 + domain.signal_complex)


def _require_white(physics: Physics, y: Tensor) -> None:
    y = nan_to_zero(y[:: -(-y.numel() // _AT_ONCE)])
    causes = dict(physics.noise_concerns(y))
    if y.ndim > 2 and y.shape[1] > 1:
        same = "its channels are copies of each other, as in a grey picture saved as RGB"
        causes[same] = (y[:, 1:] == y[:, :1]).flatten(1).all(1)
    for cause, affected in causes.items():
        if 2 * affected.sum() > len(y):
            raise InputError(
                f"r2r needs noise that is independent from reading to reading, but in most "
                f"samples {cause.partition(', so ')[0]}; {_IF_SURE}"
            )


def _by_the_physics(physics: Physics, batch: Batch) -> _Estimates | None:
    """Calibrates `estimate_noise` on noise alone, which also shows its scatter."""
    if batch.y.isnan().any():
        return None
    found, of_noise = [], []
    for seed, (_, y, sigma, _, own, _) in enumerate(_shares(batch)):
        sigma = torch.ones_like(y.real) if sigma is None else sigma
        if (estimate := (own or physics).estimate_noise(y)) is None:
            return None
        usual = root_mean_square(sigma)
        found.append((estimate / usual).where((own or physics).shows_noise(y), 0))
        pure: Any = (own or physics).estimate_noise(sigma * seeded_noise(y, seed))
        of_noise.append(pure / usual)
    reference = torch.cat(of_noise)
    return _Estimates(torch.cat(found) / reference.median(), _spread(reference.log()))


@torch.no_grad()
def _by_residuals(physics: Physics, domain: Domain, batch: Batch) -> _Estimates | None:
    """Fits each sample by least squares, until the σ that its residual gives stops changing.

    A twin of each sample has some added noise. The share of that which its residual keeps gives
    the degrees of freedom, whatever the rank of the physics and however far the fit has come.
    """
    physics, y = batch.physics or physics, batch.y
    sigma = torch.ones_like(y.real) if batch.sigma is None else batch.sigma
    nudge = per_sample(_NUDGE * _size(y / sigma), y) * seeded_noise(y, seed=0)
    nudge = nudge.where(~y.isnan(), 0)
    twin = y + nudge * sigma.nan_to_num(posinf=0)
    paths = [_residuals(physics, domain, readings, batch.sigma) for readings in (y, twin)]
    counts, earlier = (~y.isnan()).flatten(1).sum(1), math.nan
    for residual, of_twin in zip(*paths, strict=True):
        kept = of_twin - residual
        fitted = counts * (1 - (root_mean_square(kept) / root_mean_square(nudge)) ** 2)
        freedom = counts - (fitted.nanmean() if fitted.isfinite().all() else fitted.nanmedian())
        if not freedom.median() >= 1:
            return None
        degrees = freedom.clamp(min=1) * (1 + y.is_complex())
        factors = root_mean_square(residual) * (y[0].numel() / freedom).sqrt()
        factors = (factors / (1 - 2 / (9 * degrees)) ** 1.5).nan_to_num()  # χ's median is below 1
        if abs((level := factors.median().item()) - earlier) <= _SETTLED * level:
            correlation = _neighbours(residual) - _neighbours(kept)
            return _Estimates(factors, (2 * degrees.median().item()) ** -0.5, correlation)
        earlier = level
    return None


def _residuals(
    physics: Physics, domain: Domain, y: Tensor, sigma: Tensor | None
) -> Iterator[Tensor]:
    """Yields the residuals of Nesterov's method, each time that its steps have doubled."""
    x0 = starting_point(physics, domain, nan_to_zero(y))
    if sigma is not None or y.isnan().any():
        physics, y = weighted(physics, y, sigma)
    if not 0 < (lipschitz := estimate_lipschitz(physics, x0, y, iterations=10)) < math.inf:
        return
    # It is rounded, so that a sample and its twin take the same steps.
    rate = 10 ** (round(10 * math.log10(1 / lipschitz)) / 10)
    descent = Fista(_MOST_STEPS, rate=rate, beta=[k / (k + 3) for k in range(_MOST_STEPS)])
    path = path_of(descent, x0, lambda x: physics.gradient(x, y), lambda v, tau: v)
    for steps, x in enumerate(tqdm(path, "fitting", _MOST_STEPS, leave=False, disable=None), 1):
        if steps >= _FIRST_LOOK and steps.bit_count() == 1:
            yield physics(x) - y


def _neighbours(residuals: Tensor) -> float:
    """Returns the usual correlation between a reading and the next along the last axis."""
    products = real_rows(residuals[..., 1:]) * real_rows(residuals[..., :-1])
    return (products.sum(1) / real_rows(residuals).square().sum(1)).nanmedian().item()
