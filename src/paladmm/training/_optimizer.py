"""Adam, with Muon's orthogonalised updates as an option for a CNN's hidden filters."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from paladmm.models._model import Model
from paladmm.priors._fields import FieldUNet

_RATES = {"schedule": "lr", "prior": "prior_lr", "filters": "muon_lr"}
_MOMENTUM = 0.9
_WEIGHT_DECAY = 0.05
_NEWTON_SCHULZ = (3.4445, -4.775, 2.0315)  # Muon's published coefficients
_WARM_UP = 0.01
_COOL_DOWN = 0.6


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


def _is_hidden_filter(model: Model, name: str, weight: Tensor) -> bool:
    if isinstance(model.prior, FieldUNet):
        return name.startswith(("down", "up", "widen", "narrow"))
    return weight.ndim == 4 and "output" not in name.split(".")


def build_optimizer(model: Model, rates: Mapping[str, Any]) -> AdamMuon:
    filters: list[Tensor] = []
    others: list[Tensor] = []
    for name, weight in model.prior.named_parameters():
        is_filter = rates["muon_lr"] and _is_hidden_filter(model, name, weight)
        (filters if is_filter else others).append(weight)
    groups = {"schedule": list(model.schedule.parameters()), "prior": others, "filters": filters}
    return AdamMuon(
        [
            {"params": weights, "muon": name == "filters", "name": name}
            | dict.fromkeys(("lr", "peak_lr"), rates[_RATES[name]])
            for name, weights in groups.items()
            if weights
        ]
    )


def rates_in(checkpoint: Mapping[str, Any]) -> dict[str, float]:
    """Returns the hyperparameters that a saved optimizer was running at."""
    states = checkpoint.get("optimizer_states", [])
    groups = (group for state in states for group in state["param_groups"] if "peak_lr" in group)
    return {_RATES[group["name"]]: group["peak_lr"] for group in groups if "name" in group}


def decay_factor(step: int, steps: int) -> float:
    """Returns a short linear rise, a plateau, then a linear fall towards 0."""
    return min(1.0, (step + 1) / (_WARM_UP * steps), (steps - step) / (_COOL_DOWN * steps))


class StepDecay(torch.optim.lr_scheduler.LRScheduler):
    """The rates' rise and fall. It saves no state, so a run that is made longer stretches it.

    The rates are read from the hyperparameters at each step, as Lightning's Tuner sets them there.
    """

    def __init__(
        self, optimizer: torch.optim.Optimizer, rates: Mapping[str, Any], step: Callable[[], int]
    ) -> None:
        self._rates, self._step, self._planned = rates, step, 0
        super().__init__(optimizer)

    def get_lr(self) -> list[Any]:
        factor, groups = 1.0, self.optimizer.param_groups
        if self._rates["decay"] and self._planned:
            factor = max(0.0, decay_factor(self._step(), self._planned))
        for group in groups:
            group["peak_lr"] = (
                self._rates.get(_RATES.get(group.get("name", ""), "")) or group["peak_lr"]
            )
        return [group["peak_lr"] * factor for group in groups]

    def plan(self, steps: float) -> None:
        self._planned = int(steps) if 0 < steps < float("inf") else 0
        for group, lr in zip(self.optimizer.param_groups, self.get_lr(), strict=True):
            group["lr"] = lr

    def state_dict(self) -> dict[str, Any]:
        return {}
