"""Training losses, one value a sample: ours by name, the user's own, and weighted sums."""

import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from paladmm.base._batches import mean_square, squared_norm
from paladmm.base._errors import InputError, first_line, require_number, suggest
from paladmm.data._batch import Batch
from paladmm.data._recorrupting import ALPHA, as_given, fingerprints
from paladmm.evaluation._metrics import Scorer
from paladmm.models._config import names_code
from paladmm.models._model import Model
from paladmm.models._parts import TARGET, find_target, spec_of
from paladmm.models._solving import fields_of
from paladmm.physics._base import misfit
from paladmm.physics._weighted import weighted
from paladmm.solvers.metric._coordinates import Fields
from paladmm.solvers.posing._problem import Problem, Units

WITHOUT_SIGNALS = ("r2r", "measurement")
_OBJECT = " (an object)"


class Case(NamedTuple):
    """What estimates are scored against. Under r2r, only the `problem` has the added noise."""

    model: Model
    problem: Problem
    batch: Batch
    scorer: Scorer

    @property
    def x(self) -> Tensor:
        assert self.batch.x is not None
        return self.batch.x


# Each takes estimates of shape (iterates, samples, ...), and gives (iterates, samples).
Term = Callable[[Case, Tensor], Tensor]


def _of_errors(size: Callable[[Tensor], Tensor], case: Case, estimates: Tensor) -> Tensor:
    return size((estimates - case.x).flatten(0, 1)).view(estimates.shape[:2])


def _mse(case: Case, estimates: Tensor) -> Tensor:
    return _of_errors(squared_norm, case, estimates)


def _l1(case: Case, estimates: Tensor) -> Tensor:
    return _of_errors(lambda errors: errors.abs().flatten(1).mean(1), case, estimates)


def _log_mse(case: Case, estimates: Tensor) -> Tensor:
    unit = (case.problem.units or Units()).x
    relative = _of_errors(lambda errors: mean_square(errors / unit), case, estimates)
    return (relative + 1e-12).log() + 2 * math.log(unit)


def _mse_over_noise(case: Case, estimates: Tensor) -> Tensor:
    if (sigma := case.batch.sigma) is None:
        raise InputError("the loss mse_over_noise needs batches of (x, y, sigma)")
    sigma = sigma if sigma.ndim == 1 else mean_square(sigma).sqrt()
    sigma = sigma.where(sigma > 0, torch.inf)  # a noiseless sample has no weight
    return _mse(case, estimates) / sigma.square()


def _each(function: Callable[[Case, Tensor], Tensor]) -> Term:
    return lambda case, estimates: torch.stack([function(case, x) for x in estimates])


def _log_ratio(case: Case, estimate: Tensor) -> Tensor:
    return (mean_square((case.model.prior.feasible(estimate) / case.x).log()) + 1e-12).log()


def loss_in_fields(name: str, fields: Fields, estimate: Tensor, truth: Tensor) -> Tensor:
    warped = mean_square(fields.of(estimate) - fields.of(truth))
    # In the user's units alone, a quantity that spans decades would count only where it is large.
    return warped if name == "fields" else fields.relative_error(estimate, truth).lerp(warped, 0.3)


def _in_fields(name: str) -> Term:
    return _each(
        lambda case, x: loss_in_fields(name, fields_of(case.model, f"the loss {name}"), x, case.x)
    )


def _r2r(case: Case, estimate: Tensor) -> Tensor:
    """Returns an unbiased estimate of ‖(F(x̂) − F(x)) / σ‖²."""
    noisier = case.problem.readings
    physics, y, sigma = as_given(case.model, case.batch, case.problem)
    assert sigma is not None
    sigma = sigma.where(sigma > 0, torch.inf)  # a noiseless reading has no weight
    target, count = (
        y - (noisier.y - y) / ALPHA**2,
        (~y.isnan() & sigma.isfinite()).flatten(1).sum(1),
    )
    if sigma[0].numel() == 1 and not y.isnan().any():  # which keeps to the physics' own gradient
        squares = 2 * misfit(physics, estimate, target) / sigma.flatten().square()
    else:
        physics, target = weighted(physics, target, sigma)
        squares = 2 * misfit(physics, estimate, target)
    return squares - count * (1 + 1 / ALPHA**2)


_TERMS: dict[str, Term] = {
    "mse": _mse,
    "l1": _l1,
    "log_mse": _log_mse,
    "mse_over_noise": _mse_over_noise,
    "log_ratio": _each(_log_ratio),
    "ssim": _each(lambda case, x: 1 - case.scorer.picture_score("ssim", x, case.x)),
    "lpips": _each(lambda case, x: case.scorer.picture_score("lpips", x, case.x)),
    "relative": _in_fields("relative"),
    "fields": _in_fields("fields"),
    "measurement": _each(lambda case, x: misfit(case.problem.physics, x, case.problem.y)),
    "r2r": _each(_r2r),
}


def _name_of(function: Any) -> str:
    """Only a function is whole in its name. An object has arguments too."""
    return spec_of(function)[TARGET] + ("" if inspect.isroutine(function) else _OBJECT)


def _users_term(name: str, function: Any) -> Term:
    function = function() if inspect.isclass(function) else function
    if not callable(function):
        raise InputError(f"a loss is a name, or a function of the estimate and x; got {function!r}")

    def checked(case: Case, estimate: Tensor) -> Tensor:
        if isinstance(function, nn.Module):
            function.to(estimate.device)
        try:
            values = function(estimate, case.x)
            if isinstance(values, Tensor) and not values.ndim:  # a batch's mean, as in torch.nn
                values = torch.stack(list(map(function, estimate.split(1), case.x.split(1))))
        except (RuntimeError, TypeError, ValueError, IndexError) as error:
            raise InputError(f"the loss {name} fails: {first_line(error)}") from error
        if not isinstance(values, Tensor) or values.numel() != len(estimate) or values.is_complex():
            raise InputError(f"the loss {name} must give a tensor with one real value a sample")
        if estimate.requires_grad and not values.requires_grad:
            raise InputError(f"autograd cannot follow the loss {name}, as it detaches the estimate")
        return values.flatten()

    return _each(checked)


class Loss:
    """A name, a function, or a dict from such to their weights.

    Attributes:
        weights: of each term by its name. A function's is that of its code.
        saved: what a config records.
    """

    def __init__(self, given: Any, trust: bool = True) -> None:
        self.weights: dict[str, float] = {}
        self._terms: list[Term] = []
        for entry, weight in (given if isinstance(given, Mapping) else {given: 1.0}).items():
            name = entry if isinstance(entry, str) else _name_of(entry)
            while name in self.weights:  # two lambdas
                name += "_"
            self.weights[name] = float(require_number(f"the weight of {name}", weight, above=0))
            if isinstance(entry, str) and not names_code(name):
                if name not in _TERMS:
                    raise InputError(f"unknown training.loss {name!r}; {suggest(name, _TERMS)}")
                self._terms.append(_TERMS[name])
            elif isinstance(entry, str):
                if _OBJECT in name:
                    raise InputError(f"the loss was {name}, which was not saved; give it as loss=")
                self._terms.append(_users_term(name, find_target("loss", {TARGET: name}, trust)))
            else:
                self._terms.append(_users_term(name, entry))
        if not self._terms:
            raise InputError("a sum of losses needs at least one term")
        self.saved = self.weights if isinstance(given, Mapping) else name
        self.recorrupts = "r2r" in self.weights

    def require_signals(self, batch: Batch) -> None:
        needy = [name for name in self.weights if name not in WITHOUT_SIGNALS]
        if batch.x is None and needy:
            raise InputError(f"the loss {needy[0]} needs clean signals; without them use r2r")

    def __call__(self, case: Case, path: list[Tensor], alpha: float = 0.0) -> Tensor:
        """Returns the last iterate's loss, plus α times those of the earlier ones."""
        self.require_signals(case.batch)
        estimates = torch.stack(path if alpha else path[-1:])
        if self.recorrupts and len(estimates) > 2:
            # Each iterate would cost PDE solves, so one stands for all the earlier ones.
            earlier = len(estimates) - 1
            drawn = [key % earlier for key in fingerprints(case.problem.readings.y)]
            estimates = torch.stack([estimates[drawn, range(len(drawn))], estimates[-1]])
            alpha *= earlier
        pairs = zip(self._terms, self.weights.values(), strict=True)
        losses: Any = sum(weight * term(case, estimates) for term, weight in pairs)
        return losses[-1] + alpha * losses[:-1].sum(0)

    def unit(self, units: Units | None) -> float:
        """Returns what it is divided by, so that Adam's ε and the clipping ignore the units."""
        x, y = units or Units()
        sizes = {"mse": x**2, "l1": x, "measurement": y**2, "mse_over_noise": (x / y) ** 2}
        total = sum(weight * sizes.get(name, 1.0) for name, weight in self.weights.items())
        return total / sum(self.weights.values())
