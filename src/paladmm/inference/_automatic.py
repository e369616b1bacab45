"""`solve(..., "auto")`: the solver of `invert`, for each sample of a batch."""

import collections
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field

import torch
from torch import Tensor

from paladmm.base._batches import norm, real_rows
from paladmm.physics._named import WHOLE
from paladmm.posing._problem import Problem, pose
from paladmm.posing._single import NoiseScale
from paladmm.priors._base import Prior
from paladmm.solvers._interface import Solver, Step
from paladmm.solvers._step import Parameters, State

from ._gauss_newton import GaussNewtonSolver, Iterate
from ._jacobian import Residuals
from ._quasi_newton import affordable_probes
from ._unknowns import FEW, find_unknowns

ITERATIONS = 100
_UNRELATED = 1e3  # a ratio among a few starting values, past which they share no unit


def affords_jacobians(x0: Tensor, y: Tensor, iterations: int) -> bool:
    """Whether J has so few rows or columns that `AutomaticSolver` is worth its cost."""
    sizes = [real_rows(part[:1]).numel() for part in (x0, y)]
    return x0.ndim <= 4 and min(sizes) <= affordable_probes(iterations) and sizes[0] <= 1024


@dataclass
class AutomaticSolver(Solver):
    """Runs Gauss-Newton on each sample. One that has ended stays as it is from then on."""

    prior: Prior
    count: int = ITERATIONS
    outliers: dict[int, Tensor] = field(default_factory=dict)  # of the last problem's samples

    @property
    def iterations(self) -> int:
        return self.count

    def steps(self, problem: Problem) -> Iterator[Step]:
        paths = [list(self._path(problem, row)) for row in range(len(problem.y))]
        for k in itertools.count():
            x, weights = zip(*(path[min(k, len(path) - 1)] for path in paths), strict=True)
            lam = problem.x0.real.new_tensor(weights)
            yield Step(State.at(torch.cat(x)), Parameters(lam, lam, 0 * lam, lam))

    def distance(self, state: State, previous: State) -> Tensor:
        """Returns 0 once a sample's own solver has ended, and until then a long way."""
        return norm(state.x - previous.x).sign() * torch.finfo(state.x.real.dtype).max

    def diverged(self, problem: Problem, x: Tensor) -> Tensor:
        return ~x.isfinite().flatten(1).all(1)

    def _path(self, problem: Problem, row: int) -> Iterator[tuple[Tensor, float]]:
        """Yields one sample's iterates, each with the weight of its prior."""
        x0, readings = problem.x0[row : row + 1], problem.readings.subset(slice(row, row + 1))
        if not (x0.isfinite().all() and readings.y.isfinite().any()) or readings.y.isinf().any():
            yield x0 * torch.nan, 0.0
            return
        unknowns, sizes = find_unknowns({WHOLE: x0}, {WHOLE: self.prior}), x0[x0 != 0].abs()
        if x0.numel() <= FEW and len(sizes) and sizes.max() > _UNRELATED * sizes.min():
            unknowns.parts[0].prior = None
        sample, last = pose(readings, NoiseScale(x0)), collections.deque[Iterate](maxlen=1)
        solver = GaussNewtonSolver(unknowns, observe=last.append)
        for step in itertools.islice(solver.steps(sample), self.count):
            yield step.state.x, last[0].weights.get(WHOLE, 0.0)
        wild = Residuals(sample, unknowns).spread_out(1.0 * last[0].readings.is_wild[None])
        self.outliers[row] = wild != 0
