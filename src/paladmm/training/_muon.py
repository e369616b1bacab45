"""Adam, with Muon's orthogonalised updates as an option for a CNN's hidden filters."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

_MOMENTUM = 0.9
_WEIGHT_DECAY = 0.05
_NEWTON_SCHULZ = (3.4445, -4.775, 2.0315)  # Muon's published coefficients


def _orthogonalise(updates: Tensor) -> Tensor:
    """Takes the updates of filters of one shape, stacked."""
    matrix = updates.flatten(2)
    matrix = matrix / (matrix.norm(dim=(1, 2), keepdim=True) + 1e-12)
    a, b, c = _NEWTON_SCHULZ
    for _ in range(5):
        gram = matrix @ matrix.mT
        matrix = matrix.baddbmm(gram.baddbmm(gram, gram, beta=b, alpha=c), matrix, beta=a)
    return matrix.view(updates.shape)


class AdamMuon(torch.optim.Adam):
    """Adam with Muon. torch's Muon takes no 4-D filters, and uses bfloat16, which CPUs emulate."""

    def step(self, closure: Callable[[], Any] | None = None) -> Any:  # type: ignore[override]
        loss = closure() if closure else None
        with torch.no_grad():
            for group in self.param_groups:
                filters = [w for w in group["params"] if group["muon"] and w.grad is not None]
                for shape in {weight.shape for weight in filters}:
                    self._muon_step([w for w in filters if w.shape == shape], group["lr"])
        super().step()
        return loss

    def _muon_step(self, weights: list[Any], lr: float) -> None:
        updates = _orthogonalise(torch.stack([self._with_momentum(weight) for weight in weights]))
        for weight, update in zip(weights, updates, strict=True):
            weight.mul_(1 - lr * _WEIGHT_DECAY).sub_(update, alpha=lr)
            weight.grad = None  # so that Adam passes over it

    def _with_momentum(self, weight: Any) -> Tensor:
        state = self.state[weight]
        state["step"] = state.get("step", torch.tensor(0.0)) + 1
        momentum = state.setdefault("momentum", torch.zeros_like(weight))
        momentum.lerp_(weight.grad, 1 - _MOMENTUM)
        return weight.grad.lerp(momentum, _MOMENTUM)
