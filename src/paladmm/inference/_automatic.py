"""`solve(..., "auto")` on small problems: the search of `invert`, for each sample."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from paladmm.base._batches import norm, real_rows
from paladmm.base._concerns import Code, Concern
from paladmm.physics._named import WHOLE
from paladmm.physics.black_box._solves import Troubles
from paladmm.priors._base import Prior
from paladmm.solvers._interface import Solver, Step
from paladmm.solvers._step import Parameters, State
from paladmm.solvers.metric._quasi_newton import affordable_probes
from paladmm.solvers.posing._problem import Problem

from .posterior._concerns import estimate_concerns
from .problem._unknowns import find_unknowns
from .search._choosing import Options
from .search._refitting import estimate
from .search._stops import Stop

AUTO_ITERATIONS = 100


def affords_jacobians(x0: Tensor, y: Tensor, iterations: int) -> bool:
    """Whether J has so few rows or columns that `AutomaticSolver` is worth its cost."""
    sizes = [real_rows(part[:1]).numel() for part in (x0, y)]
    return x0.ndim <= 4 and min(sizes) <= affordable_probes(iterations) and sizes[0] <= 1024


@dataclass
class AutomaticSolver(Solver):
    """Yields each sample's search, and stays where that has ended. The findings are concerns."""

    prior: Prior
    count: int = AUTO_ITERATIONS
    must_converge: bool = False

    @property
    def iterations(self) -> int:
        return self.count

    def steps(self, problem: Problem) -> Iterator[Step]:
        searches = [self._search(problem, row) for row in range(len(problem.y))]
        concerns = [one.of_sample(row) for row, (_, own) in enumerate(searches) for one in own]
        for k in itertools.count():
            x, weights = zip(*(path[min(k, len(path) - 1)] for path, _ in searches), strict=True)
            weight = problem.x0.real.new_tensor(weights)
            parameters = Parameters(weight, weight, 0 * weight, weight)
            yield Step(State.at(torch.cat(x)), parameters, findings=concerns)

    def distance(self, state: State, previous: State) -> Tensor:
        """Returns 0 once a sample's own search has ended, and until then a long way."""
        return norm(state.x - previous.x).sign() * torch.finfo(state.x.real.dtype).max

    def diverged(self, problem: Problem, x: Tensor) -> Tensor:
        """Returns the samples with NaN. No step that raises the cost is ever taken."""
        return ~x.isfinite().flatten(1).all(1)

    def _search(
        self, problem: Problem, row: int
    ) -> tuple[list[tuple[Tensor, float]], list[Concern]]:
        """Returns one sample's iterates with their weights, and its concerns."""
        x0, readings = problem.x0[row : row + 1], problem.readings.subset(slice(row, row + 1))
        if not (x0.isfinite().all() and readings.y.isfinite().any()) or readings.y.isinf().any():
            return [(x0 * torch.nan, 0.0)], []
        unknowns = find_unknowns({WHOLE: x0}, {WHOLE: self.prior})
        outcome = estimate(readings, x0, unknowns, Options(iterations=self.count), Troubles())
        path, previous = [], x0
        for iterate in outcome.path:
            x = outcome.residuals.signals(iterate.u[None])
            # A step that stays would be taken for the end.
            if iterate is outcome.path[-1] or not torch.equal(x, previous):
                path.append((previous := x, iterate.weights.get(WHOLE, 0.0)))
        unsaid = [Code.UNCHECKED_READING]
        # A set number of iterations is what was asked for, unless there is a tolerance too.
        if outcome.stop == Stop.ITERATIONS and not self.must_converge:
            unsaid.append(Code.NOT_CONVERGED)
        return path, [one for one in estimate_concerns(outcome) if one.code not in unsaid]
