"""The optimizer and the scheduler of its rates: our own by default, or any from the config."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from paladmm.base._errors import InputError, first_line, require_choice
from paladmm.base._recorded import as_plain
from paladmm.models._model import Model
from paladmm.models._parts import TARGET, UNSAVED, find_target, import_target, spec_of
from paladmm.priors._fields import FieldUNet
from paladmm.solvers._iteration import scheduled_weights

from ._muon import AdamMuon

_RATES = {"schedule": "lr", "prior": "prior_lr", "filters": "muon_lr"}
_TIMING = ("interval", "frequency", "monitor")  # Lightning's keys, beside a scheduler's own
_WARM_UP = 0.01
_COOL_DOWN = 0.6


class Factory:
    """Makes an optimizer or a scheduler. It is given as a spec, a class, or a partial of one."""

    def __init__(self, section: str, given: Any, trust: bool = True) -> None:
        self._section = section
        if isinstance(given, Mapping):
            self.spec = dict(given)
            self._kind = self._find(trust)
            self.arguments = {k: v for k, v in given.items() if k not in (TARGET, UNSAVED)}
        elif callable(given):
            is_partial = isinstance(given, functools.partial) and not given.args
            self._kind = given.func if is_partial else given
            self.arguments = dict(given.keywords) if is_partial else {}
            self.spec = self._recorded()
        else:
            raise InputError(f"{section} must be a class, or functools.partial of one; not built")
        if "lr" in self.arguments:
            raise InputError(f"{section}.lr cannot be set; the rates are training.lr and prior_lr")

    def _find(self, trust: bool) -> Any:
        if (target := self.spec.get(TARGET)) is None:
            raise InputError(f"{self._section}.{TARGET} must name a class, as from torch.optim")
        if isinstance(target, str) and target.startswith("torch.optim.") and ":" not in target:
            kind = import_target(target)
            trust = trust or (inspect.isclass(kind) and issubclass(kind, Optimizer | LRScheduler))
        return find_target(self._section, self.spec, trust)

    def _recorded(self) -> dict[str, Any]:
        kind, spec = self._kind, dict[str, Any]()
        if inspect.isclass(kind) and kind.__module__.startswith("torch.optim."):
            spec[TARGET] = f"{kind.__module__}.{kind.__name__}"
        else:
            spec |= {TARGET: spec_of(kind)[TARGET], UNSAVED: [TARGET]}
        for name, value in self.arguments.items():
            try:
                spec[name] = as_plain(value)
            except TypeError:
                spec[UNSAVED] = [name]
        return spec

    def is_a(self, kind: type) -> bool:
        return inspect.isclass(self._kind) and issubclass(self._kind, kind)

    def __call__(self, first: Any, **offered: Any) -> Any:
        """`offered` arguments are passed if the factory has parameters of those names."""
        known = inspect.signature(self._kind).parameters
        arguments = {name: value for name, value in offered.items() if name in known}
        arguments |= {k: v for k, v in self.arguments.items() if k not in _TIMING}
        try:
            return self._kind(first, **arguments)
        except (TypeError, ValueError, KeyError, RuntimeError) as error:
            raise InputError(f"{self._section}: {first_line(error)}") from error


def _is_hidden_filter(model: Model, name: str, weight: Tensor) -> bool:
    if isinstance(model.prior, FieldUNet):
        return name.startswith(("down", "up", "widen", "narrow"))
    return weight.ndim == 4 and "output" not in name.split(".")


def weight_groups(module: nn.Module, model: Model, rates: Mapping[str, Any]) -> list[dict]:
    """Returns the groups. An iteration's layers and a subclass's own weights join the prior's."""
    named = model.prior.named_parameters() if rates["muon_lr"] else ()
    filters = [weight for name, weight in named if _is_hidden_filter(model, name, weight)]
    schedule = scheduled_weights(model.schedule)
    in_model = set(model.parameters())
    layers = [*model.prior.parameters(), *model.schedule.parameters()]
    layers += [weight for weight in module.parameters() if weight not in in_model]
    taken = {*filters, *schedule}
    others = [weight for weight in dict.fromkeys(layers) if weight not in taken]
    if not any(weight.requires_grad for weight in (*schedule, *others, *filters)):
        raise InputError("nothing can be trained: the iteration and the prior have no weights")
    return [
        {"params": weights, "name": name} | dict.fromkeys(("lr", "peak_lr"), rates[_RATES[name]])
        for name, weights in {"schedule": schedule, "prior": others, "filters": filters}.items()
        if weights
    ]


def build_optimizer(groups: list[dict], factory: Factory | None) -> Optimizer:
    if factory is None:
        return AdamMuon([group | {"muon": group["name"] == "filters"} for group in groups])
    if factory.is_a(torch.optim.LBFGS):  # it has one rate for all weights
        groups = [groups[0] | {"params": [w for group in groups for w in group["params"]]}]
    if not isinstance(optimizer := factory(groups, lr=groups[0]["lr"]), Optimizer):
        raise InputError("optimizer must make a torch.optim.Optimizer")
    return optimizer


def build_scheduler(optimizer: Optimizer, factory: Factory) -> dict[str, Any]:
    """Returns the scheduler with when to step it, as `configure_optimizers` takes them."""
    if not isinstance(scheduler := factory(optimizer), LRScheduler):
        raise InputError("scheduler must make a torch.optim.lr_scheduler.LRScheduler")
    timing = {key: factory.arguments[key] for key in _TIMING if key in factory.arguments}
    require_choice("scheduler.interval", timing.get("interval", "epoch"), ("epoch", "step"))
    watched = {"monitor": "val/loss"} if isinstance(scheduler, ReduceLROnPlateau) else {}
    return {"scheduler": scheduler} | watched | timing


def rates_in(checkpoint: Mapping[str, Any]) -> dict[str, float]:
    """Returns the hyperparameters that a saved optimizer was running at."""
    states = checkpoint.get("optimizer_states", [])
    groups = (group for state in states for group in state["param_groups"] if "peak_lr" in group)
    return {_RATES[group["name"]]: group["peak_lr"] for group in groups if "name" in group}


def decay_factor(step: int, steps: int) -> float:
    """Returns a short linear rise, a plateau, then a linear fall towards 0."""
    return min(1.0, (step + 1) / (_WARM_UP * steps), (steps - step) / (_COOL_DOWN * steps))


class StepDecay(LRScheduler):
    """The rates' rise and fall. It saves no state, so a run that is made longer stretches it.

    The rates are read from the hyperparameters at each step, as Lightning's Tuner sets them there.
    A group whose rate anyone else has set is theirs from then on.
    """

    def __init__(
        self, optimizer: Optimizer, rates: Mapping[str, Any], step: Callable[[], int]
    ) -> None:
        self._rates, self._step, self._planned = rates, step, 0
        super().__init__(optimizer)

    def get_lr(self) -> list[Any]:
        factor, groups = 1.0, self.optimizer.param_groups
        if self._rates["decay"] and self._planned:
            factor = max(0.0, decay_factor(self._step(), self._planned))
        ours = [group for group in groups if "peak_lr" in group]  # a callback may add its own
        peaks = [self._rates.get(_RATES.get(g.get("name", ""), "")) or g["peak_lr"] for g in ours]
        is_tuned = peaks != [group["peak_lr"] for group in ours]
        for group, peak in zip(ours, peaks, strict=True):
            if is_tuned or group["lr"] == group.get("decayed_lr", group["lr"]):
                group["peak_lr"], group["lr"] = peak, peak * factor
                group["decayed_lr"] = group["lr"]
            else:
                group["decayed_lr"] = None
        return [group["lr"] for group in groups]

    def plan(self, steps: float) -> None:
        self._planned = int(steps) if 0 < steps < float("inf") else 0
        self.get_lr()

    def state_dict(self) -> dict[str, Any]:
        return {}
