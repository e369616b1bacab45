"""Per-sample arithmetic on batches whose first axis is the sample."""

import torch
from torch import Tensor


def squared_norm(batch: Tensor) -> Tensor:
    """‖·‖² of each sample, real or complex."""
    parts = torch.view_as_real(batch.resolve_conj()) if batch.is_complex() else batch
    return parts.square().unsqueeze(-1).flatten(1).sum(1)


def mean_square(batch: Tensor) -> Tensor:
    return squared_norm(batch) / batch.shape[1:].numel()


def inner_product(first: Tensor, second: Tensor) -> Tensor:
    """Re⟨first, second⟩ of each sample."""
    return (first.conj() * second).real.flatten(1).sum(1)


def per_sample(values: Tensor, batch: Tensor) -> Tensor:
    """One value a sample, shaped to broadcast against `batch`."""
    return values.reshape(-1, *[1] * (batch.ndim - 1))


def seeded_noise(like: Tensor, seed: int) -> Tensor:
    """Unit-variance noise that leaves the global generator alone."""
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(like.shape, dtype=like.dtype, generator=generator).to(like.device)
