"""What differs between a model without a metric and one with. `kind_of` chooses between them."""

import dataclasses

from torch import Tensor

from paladmm.base._built_in import is_user_defined
from paladmm.physics._base import Physics
from paladmm.solvers._interface import UnrolledSolver
from paladmm.solvers._unrolling import IterationSolver
from paladmm.solvers.judging._trained import Faults
from paladmm.solvers.metric._geometry import Geometry
from paladmm.solvers.metric._rounds import MetricSolver
from paladmm.solvers.posing._problem import Scale

from ._scale import PlainScale
from ._unrolled import Unrolled
from ._usual import unusual_estimates
from .error_bars._predictors import MetricView, PlainView, View


@dataclasses.dataclass
class Kind:
    """The paper's kind of model, which iterates on x itself and knows at most an SNR."""

    model: Unrolled

    weighs_each_reading = False  # by a σ that it knows, so that one can be judged or left out
    is_surveyed = False  # whether its start and its shapes come from the training signals

    def takes_gaps(self) -> bool:
        """Whether readings may be missing. A built-in start and schedule count on all of them."""
        return is_user_defined(self.model.physics)

    def solver(self) -> UnrolledSolver:
        return IterationSolver(self.model.prior, self.model.schedule)

    def scale(self) -> Scale:
        return PlainScale(self.model.domain, self.model.schedule, self.takes_gaps())

    def view(self) -> View:
        clamp = (self.model.config or {}).get("evaluation", {}).get("clamp")
        return PlainView(self.scale(), self.model.physics, self.model.prior, clamp)

    def usual_sigma(self, physics: Physics, y: Tensor) -> Tensor | None:
        """Returns σ as it was in training, for each sample or each reading; or None."""
        domain = self.model.domain
        snr_db = domain.snr_db[0] if domain and domain.snr_db else physics.own_snr_db
        return None if snr_db is None else physics.noise_std(y, snr_db)

    def sensor_sigma(self, sensors: Physics, y: Tensor) -> Tensor:
        """Returns the same, or else each sensor's RMS, so that sensors can be compared."""
        sigma = self.usual_sigma(sensors, y)
        return sensors.noise_std(y, 0.0) if sigma is None else sigma

    def usual_bias(self, y: Tensor) -> Tensor | float:
        """Returns the mean of y − F(x) in training."""
        return 0.0

    def within_training_bounds(self, x: Tensor) -> Tensor:
        return x

    def unusual(self, physics: Physics, x: Tensor) -> Faults:
        """Returns the ways in which estimates are unlike those of the training."""
        return {}


@dataclasses.dataclass
class MetricKind(Kind):
    """The kind that `fit` trains, which has measured its signals, its physics and its noise."""

    geometry: Geometry
    solver_class: type[MetricSolver]

    is_surveyed = True

    def __post_init__(self) -> None:
        self.weighs_each_reading = self.geometry.weighs_each_reading

    def takes_gaps(self) -> bool:
        return True

    def solver(self) -> UnrolledSolver:
        model, geometry = self.model, self.geometry
        solver = self.solver_class(model.prior, model.schedule, geometry, geometry.plan)
        return solver if geometry.is_learned else solver.without_learning()

    def scale(self) -> Scale:
        return self.geometry

    def view(self) -> View:
        return MetricView(self.geometry)

    def usual_sigma(self, physics: Physics, y: Tensor) -> Tensor:
        return self.geometry.noise.of(physics, y)

    def usual_bias(self, y: Tensor) -> Tensor | float:
        return self.geometry.noise.mean_in(y)

    def within_training_bounds(self, x: Tensor) -> Tensor:
        return self.view().bounded(x)

    def unusual(self, physics: Physics, x: Tensor) -> Faults:
        assert self.model.domain is not None
        return unusual_estimates(self.model.domain, self.geometry, physics, x)
