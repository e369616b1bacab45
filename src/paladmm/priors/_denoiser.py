"""Any denoiser as a prior (plug and play)."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from paladmm.base._batches import takes_arrays
from paladmm.base._errors import InputError

from ._base import Prior


class Denoiser(Prior):
    """Calls `denoiser(v, sigma)` with σ = √τ, which is how deepinv's denoisers are called.

    σ is a 0-d tensor, or has one value a sample if the schedule follows the noise level. The
    denoiser's own weights stay fixed unless `trainable` is set.
    """

    def __init__(
        self, denoiser: Callable[[Tensor, Tensor], Tensor], trainable: bool = False
    ) -> None:
        super().__init__()
        if not callable(denoiser):
            raise InputError(f"denoiser must be callable as denoiser(v, sigma), got {denoiser!r}")
        self.denoiser = denoiser
        self._trainable = trainable
        if not trainable:
            self.requires_grad_(False).eval()

    def train(self, mode: bool = True) -> "Denoiser":
        nn.Module.train(self, mode and self._trainable)
        return self

    @takes_arrays
    def prox(self, v: Tensor, tau: Tensor) -> Tensor:
        sigma = torch.as_tensor(tau).sqrt()
        return self.denoiser(v, sigma.flatten() if sigma.ndim else sigma)
