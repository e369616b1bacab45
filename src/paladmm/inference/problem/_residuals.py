"""The residuals of one measurement, as a function of u."""

import numpy as np
import torch
from torch import Tensor

from paladmm.base._batches import from_real_rows, real_rows
from paladmm.physics.black_box._solves import SOLVER_FAILURES, Troubles
from paladmm.solvers.judging._fit import names_of
from paladmm.solvers.posing._problem import Problem
from paladmm.solvers.posing._readings import Readings

from ._unknowns import Unknowns


class Residuals:
    """r(u) = w · (F(x) − y), as float64 numbers for the readings that exist."""

    def __init__(self, problem: Problem, unknowns: Unknowns, troubles: Troubles) -> None:
        self.problem, self.unknowns, self.physics = problem, unknowns, problem.unweighted
        weights = problem.weights_of_parts
        self.present = as_array(weights)[0] > 0
        self.weights, self.y = (as_array(part)[0, self.present] for part in (weights, problem.y))
        self.solves, self.troubles = 0, troubles

    def __call__(self, u: np.ndarray) -> np.ndarray:
        """Returns r, which is NaN where the physics fails."""
        try:
            return self.predicted(u[None])[0] - self.y
        except SOLVER_FAILURES as error:
            self.troubles.note(error)
            return np.full_like(self.y, np.nan)

    @property
    def epsilon(self) -> float:
        """The relative error of rounding, in the physics' precision."""
        return torch.finfo(self.problem.y.dtype).eps

    @property
    def rounding(self) -> float:
        """The least noise that can be told from the physics' own rounding."""
        return 10 * self.epsilon * float(np.median(np.abs(self.y)) or np.abs(self.y).max())

    @torch.no_grad()
    def predicted(self, us: np.ndarray) -> np.ndarray:
        """Returns w · F(x) for rows of u."""
        self.solves += 1
        return self.weighted(self.physics(self.signals(us)))

    def signals(self, us: np.ndarray) -> Tensor:
        """Returns the physics' input for rows of u."""
        x0, (lower, upper) = self.problem.x0, map(torch.from_numpy, self.unknowns.limits)
        rows = torch.from_numpy(self.unknowns.signal(us)).to(x0.real.dtype)
        # Rounding to float32 must not cross a bound either.
        rows = rows.where(rows <= upper, rows.nextafter(rows.new_tensor(-torch.inf)))
        rows = rows.where(rows >= lower, rows.nextafter(rows.new_tensor(torch.inf)))
        return from_real_rows(rows.to(x0.device), x0)

    def weighted(self, readings: Tensor) -> np.ndarray:
        return as_array(readings)[:, self.present] * self.weights

    def spread_out(self, values: np.ndarray) -> Tensor:
        """Returns rows of values for the readings that exist, shaped like y with 0 elsewhere."""
        rows = np.zeros((len(values), len(self.present)))
        rows[:, self.present] = values
        return shaped_like(self.problem.y, rows)

    def like_y(self, values: np.ndarray | float, elsewhere: np.ndarray | float = np.nan) -> Tensor:
        """Returns a value for each reading that exists, as a batch of one."""
        row = np.full(len(self.present), elsewhere, float)
        row[self.present] = values
        return shaped_like(self.problem.y, row[None])


def as_array(batch: Tensor) -> np.ndarray:
    return real_rows(batch).numpy(force=True).astype(np.float64)


def shaped_like(batch: Tensor, rows: np.ndarray) -> Tensor:
    """Undoes `as_array`."""
    return from_real_rows(torch.from_numpy(rows).to(batch.real.dtype).to(batch.device), batch)


def named(readings: Readings, is_marked: np.ndarray) -> list[str]:
    """Returns the names of the readings that have a marked real number."""
    return (
        names_of(readings, shaped_like(readings.y, is_marked[None]) != 0) if is_marked.any() else []
    )
