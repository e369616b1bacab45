"""Error rates on hard decisions, and what follows from them."""

import math

import scipy.special
import torch
from torch import Tensor

from paladmm.evaluation._score import Score
from paladmm.models._model import Model

from ._constellation import constellation_of

_VARIANCE_FACTORS = (0.8, 1.0, 1.5, 2.5, 4.0, 8.0, 16.0, 32.0)


def _symbol_errors(model: Model, estimate: Tensor, truth: Tensor) -> Tensor:
    decide = constellation_of(model).decide
    return (decide(estimate) != decide(truth)).flatten(1).float().mean(1)


def _bit_errors(model: Model, estimate: Tensor, truth: Tensor) -> Tensor:
    bits = constellation_of(model).bits
    return (bits(estimate) != bits(truth)).flatten(1).float().mean(1)


def _q_factor(bit_errors: float) -> float | None:
    if not 0 < bit_errors < 0.5:
        return None
    return 20 * math.log10(math.sqrt(2) * scipy.special.erfcinv(2 * bit_errors))


def _gmi(model: Model, estimate: Tensor, truth: Tensor) -> Tensor:
    """Returns what a bit-wise decoder achieves that assumes the best Gaussian errors."""
    constellation = constellation_of(model)
    labels = constellation.labels().to(truth.real)
    prior = truth.real.new_tensor(constellation.probabilities)
    apart = (estimate.flatten(1)[..., None] - truth.new_tensor(constellation.points)).abs().square()
    sent = labels[constellation.decide(truth).flatten(1)]
    variance = (estimate - truth).abs().square().flatten(1).mean(1).clamp(min=1e-12)[:, None, None]
    entropies = []
    for factor in _VARIANCE_FACTORS:
        posterior = (prior.log() - apart / (factor * variance)).softmax(-1)
        right = sent * (posterior @ labels) + (1 - sent) * (posterior @ (1 - labels))
        entropies.append(-right.clamp(min=1e-37).log2().sum(2).mean(1))
    return (-(prior * prior.log2()).sum() - torch.stack(entropies).amin(0)).clamp(min=0)


SYMBOL_ERRORS = Score("SER", logarithmic=True, per_sample=_symbol_errors)
BIT_ERRORS = Score("BER", logarithmic=True, per_sample=_bit_errors)
Q_FACTOR = Score("Q² (dB)", 2, per_sample=_bit_errors, of_mean=_q_factor, higher_is_better=True)
GMI = Score("GMI (bits)", 3, per_sample=_gmi, higher_is_better=True)
