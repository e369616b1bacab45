"""What a model is made of. `Model` adds the methods that users call."""

from typing import Any, Self

from torch import nn

from paladmm.base._devices import move
from paladmm.base._errors import InputError
from paladmm.models.error_bars._error_bars import ErrorBars
from paladmm.physics._base import as_physics
from paladmm.physics._settings import to_double, works_in_double
from paladmm.priors._base import Prior
from paladmm.solvers._iteration import Iteration
from paladmm.solvers.metric._geometry import Geometry

from ._domain import Domain
from ._migration import migrate_weights
from ._receiver import Receiver
from ._recorded_solves import RecordedSolves


class Unrolled(nn.Module):
    """A physics, a prior and an iteration with its schedule, and what their training has found."""

    def __init__(self, physics: Any, prior: Prior, schedule: Iteration) -> None:
        super().__init__()
        if not isinstance(prior, Prior):
            raise InputError(f"a prior must subclass paladmm.Prior; got {type(prior).__name__}")
        if not isinstance(schedule, Iteration):
            raise InputError(
                f"schedule must be an instance of paladmm.Schedule or of another "
                f"paladmm.Iteration; got {schedule!r}"
            )
        self.physics = as_physics(physics)
        self.prior = prior
        self.schedule = schedule
        self.receiver = Receiver()
        self.geometry: Geometry | None = None
        self.domain: Domain | None = None
        self.config: dict[str, Any] | None = None
        self.given_parts = {"physics", "prior", "iteration"}  # that no config has built
        self.error_bars: ErrorBars | None = None
        self.echoes: RecordedSolves = {}
        self._kept_in_eval: set[str] = set()
        if works_in_double(self.physics):
            to_double(prior)
            to_double(schedule)

    def train(self, mode: bool = True) -> Self:
        """Leaves in evaluation mode the physics, and whatever its owner has frozen."""
        if self.training:
            self._kept_in_eval = {name for name, part in self.named_modules() if not part.training}
        super().train(mode)
        self.physics.eval()
        for name, part in self.named_modules() if mode else ():
            if name in self._kept_in_eval:
                part.training = False
            if name.startswith(("prior", "schedule.")) and _has_only_fixed_weights(part):
                part.eval()
        return self

    def _load_from_state_dict(self, weights: Any, prefix: str, *others: Any) -> None:
        """Lets weights load into a part whether it is compiled or not, and whether it was."""
        migrate_weights(self, weights, prefix)
        own = {plain_name(name): name for name in self.state_dict(prefix=prefix)}
        for name in list(weights):
            weights[own.get(plain_name(name), name)] = weights.pop(name)
        super()._load_from_state_dict(weights, prefix, *others)

    def _apply(self, fn: Any, recurse: bool = True) -> Self:
        """Also moves those tensors of a user's physics that are no buffers."""
        super()._apply(fn, recurse)
        move(self.physics, self.schedule.like.device)
        return self


def _has_only_fixed_weights(part: nn.Module) -> bool:
    return {weight.requires_grad for weight in part.parameters()} == {False}


def plain_name(name: str) -> str:
    """Returns a weight's name as it is without torch.compile."""
    return name.replace("_orig_mod.", "")
