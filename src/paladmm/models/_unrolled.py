"""What a model is made of. `Model` adds the methods that users call."""

from typing import Any, Self

from torch import nn

from paladmm.base._devices import move
from paladmm.base._errors import InputError
from paladmm.metric._geometry import Geometry
from paladmm.physics._base import as_physics
from paladmm.physics._settings import to_double, works_in_double
from paladmm.priors._base import Prior
from paladmm.solvers._schedule import Schedule
from paladmm.uncertainty._error_bars import ErrorBars

from ._config import SavedConfig
from ._domain import Domain
from ._receiver import Receiver
from ._recorded_solves import RecordedSolves


class Unrolled(nn.Module):
    """A physics, a prior and a schedule, with what their training has found."""

    def __init__(self, physics: Any, prior: Prior, schedule: Schedule) -> None:
        super().__init__()
        if not isinstance(prior, Prior):
            raise InputError(f"a prior must subclass paladmm.Prior; got {type(prior).__name__}")
        self.physics = as_physics(physics)
        self.prior = prior
        self.schedule = schedule
        self.receiver = Receiver()
        self.geometry: Geometry | None = None
        self.domain: Domain | None = None
        self.config: SavedConfig | None = None
        self.error_bars: ErrorBars | None = None
        self.echoes: RecordedSolves = {}
        if works_in_double(self.physics):
            to_double(prior)
            to_double(schedule)

    def _apply(self, fn: Any, recurse: bool = True) -> Self:
        """Also moves those tensors of a user's physics that are no buffers."""
        super()._apply(fn, recurse)
        move(self.physics, self.schedule.log_l_x.device)
        return self
