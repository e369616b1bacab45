"""BiCGSTAB for (I − Gχ)u = b in PyTorch: the definition, for any device and precision."""

import torch
from torch import Tensor


def couple(spectrum: Tensor, currents: Tensor) -> Tensor:
    """Applies G: returns the field within the grid that currents (…, F, S, N, N) radiate."""
    pixels, period = currents.shape[-1], spectrum.shape[-2:]
    product = torch.fft.fft2(currents, s=period) * spectrum[:, None]
    return torch.fft.ifft2(product)[..., :pixels, :pixels]


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first.conj() * second).sum((-2, -1), keepdim=True)


def _ratio(above: Tensor, below: Tensor, active: Tensor) -> Tensor:
    return (above / below).where(active & (below != 0), 0)


def solve(
    spectrum: Tensor, contrast: Tensor, b: Tensor, start: Tensor, tolerance: float, limit: int
) -> tuple[Tensor, Tensor]:
    """Returns the fields, and each one's residual relative to its b. `contrast` is (B, N, N)."""

    def apply(u: Tensor) -> Tensor:
        return u - couple(spectrum, contrast[:, None, None] * u)

    u, r = start, b - apply(start)
    shadow, p, rho = r, r, _dot(r, r)
    goal = _dot(b, b).real.clamp(min=torch.finfo(b.real.dtype).tiny)
    for _ in range(limit):
        active = _dot(r, r).real > tolerance**2 * goal
        if not active.any():
            break
        v = apply(p)
        alpha = _ratio(rho, _dot(shadow, v), active)
        s = r - alpha * v
        t = apply(s)
        omega = _ratio(_dot(t, s), _dot(t, t), active)
        u, r = u + alpha * p + omega * s, s - omega * t
        earlier, rho = rho, _dot(shadow, r)
        p = r + _ratio(rho * alpha, earlier * omega, active) * (p - omega * v)
    return u, (_dot(r, r).real / goal).sqrt()[..., 0, 0]
