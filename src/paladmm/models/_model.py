"""An unrolled solver: a physics, a prior and an iteration, ready to restore."""

import dataclasses
import functools
from typing import Any

import torch
from torch import Tensor

from paladmm.base._batches import no_autocast
from paladmm.base._devices import in_eval_mode
from paladmm.base._errors import require_choice
from paladmm.physics._named import Packing
from paladmm.solvers._loop import Result
from paladmm.solvers.judging._verdict import warn_of, with_notes
from paladmm.solvers.posing._problem import pose
from paladmm.solvers.posing._readings import Readings

from ._bounding import bounds_for, intervals_of, probabilities_for, probabilities_of
from ._outliers import review_readings
from ._solving import (
    AUTOMATIC,
    as_received,
    readings_for,
    rules_for,
    scale_of,
    solve_readings,
    solver_of,
)
from ._unrolled import Unrolled
from ._verdict import assess, sensor_misfits


class Model(Unrolled):
    """An unrolled solver. `paladmm.load` gives a trained one.

    Attributes:
        schedule: the `Iteration` with its parameters. A `Schedule` is PA-LADMM's.
        receiver: a gain, phase and delay that are undone before solving; `calibrate` fits them.
        geometry: the coordinates and the metric that `fit` measured, or None.
        domain: what it was trained on, or None.
        config: the settings of the run that trained it, or None.
        error_bars: what `interval` or `probabilities` needs, or None.
        echoes: two made-up signals, with the readings that a user's physics gave in training.
    """

    def forward(self, y: Tensor) -> Tensor:
        return self.restore(y)

    def restore(
        self,
        y: Tensor,
        *,
        tile: int | None = AUTOMATIC,
        mask: Any = None,
        sigma: Any = None,
        conditions: Any = None,
        robust: bool | None = None,
    ) -> Any:
        """Returns the estimate of x for a batch of measurements; a dict, if the signals were dicts.

        A sample that diverges is solved again with a safe schedule, with a RuntimeWarning. If that
        fails too, this raises DivergenceError. Data that does not fit the model gets a FitWarning.

        Args:
            tile: large samples go in tiles, of about so many entries a side; None forbids that.
            mask: with your own physics, a reading is missing where this is False, or y is NaN.
            sigma: the noise's deviation, for all readings or for each, if it is not the usual one.
                A model without a metric uses only its ratios, to weigh the readings.
            conditions: a row for each sample, or one for all, if `fit` was given any.
            robust: by default, a model from `fit` searches the samples that fit badly for
                outliers, leaves those out, and names them in a warning. True searches every
                sample, with any model. False keeps the outliers.
        """
        readings = readings_for(self, y, mask, sigma, conditions=conditions)
        return self._as_signal(self._restored(readings, tile, robust)[0])

    def solve(
        self,
        y: Tensor,
        *,
        tile: int | None = AUTOMATIC,
        mask: Any = None,
        sigma: Any = None,
        conditions: Any = None,
    ) -> Result:
        """Returns the estimates with each sample's `Status`, and neither warns nor raises."""
        readings = readings_for(self, y, mask, sigma, conditions=conditions)
        readings, _ = rules_for(self.physics).screened(self, readings)
        with in_eval_mode(self):
            result = solve_readings(self, readings, tile)
            misfits = sensor_misfits(self, result.x, readings)
        return dataclasses.replace(result, x=self._as_signal(result.x), misfits=misfits)

    def unroll(
        self,
        y: Tensor,
        differentiation: str = "replay",
        *,
        mask: Any = None,
        sigma: Any = None,
        conditions: Any = None,
    ) -> list[Any]:
        """Returns x₁ … x_K, with a graph that leads to the model's weights.

        No sample is checked or rescued. A model from `fit` gives each round's last iterate.

        Args:
            differentiation: "replay" counts each PDE gradient as a constant, as the paper does.
                "exact" carries its dependence on x. The other arguments are `restore`'s.
        """
        require_choice("differentiation", differentiation, ("replay", "exact"))
        readings = readings_for(self, y, mask, sigma, conditions=conditions)
        with no_autocast(self.schedule.like):
            with torch.no_grad():
                problem = pose(as_received(self, readings), scale_of(self))
            solver = solver_of(self)
            if differentiation == "replay":
                path = solver.replay(problem, solver.store(problem))
            else:
                path = solver.exact(problem)
        return [self._as_signal(x) for x in path]

    def interval(
        self,
        y: Tensor,
        level: float = 0.9,
        *,
        tile: int | None = AUTOMATIC,
        mask: Any = None,
        sigma: Any = None,
        conditions: Any = None,
        robust: bool | None = None,
    ) -> tuple[Any, Any]:
        """Returns a lower and an upper bound for each entry of x, at a level from 0.5 to 0.99.

        The level is an average over the entries of signals like the training ones. It is no promise
        for one signal, and unlike signals often get no warning. For a complex x, the bounds' real
        and imaginary parts bound x's. The other arguments and the warnings are `restore`'s.
        """
        intervals_of(self).require(level)
        readings = readings_for(self, y, mask, sigma, conditions=conditions)
        ((lower, upper),) = bounds_for(self, *self._restored(readings, tile, robust), [level])
        return self._as_signal(lower), self._as_signal(upper)

    def probabilities(self, y: Tensor, *, tile: int | None = AUTOMATIC) -> Tensor:
        """Returns x's shape with one more axis: each symbol's probability of being each point.

        It is for a model with a `Constellation` prior, and has the order of that one's `points`.
        """
        probabilities_of(self)
        return probabilities_for(self, *self._restored(readings_for(self, y), tile, robust=None))

    def _restored(
        self, readings: Readings, tile: int | None, robust: bool | None
    ) -> tuple[Tensor, Readings]:
        """Returns the estimates and the readings that they rest on, and warns of any concern."""
        solve = functools.partial(solve_readings, tile=tile)
        readings, faults = rules_for(self.physics).screened(self, readings)
        with in_eval_mode(self):
            result = solve(self, readings)
            result, readings, notes = review_readings(self, result, readings, solve, robust)
            warn_of(with_notes(assess(self, result, readings), faults, notes))
        return result.x, readings

    def _as_signal(self, x: Tensor) -> Any:
        return Packing(self.domain.parts).unpack(x) if self.domain and self.domain.parts else x
