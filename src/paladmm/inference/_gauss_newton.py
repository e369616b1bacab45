"""The solver of `invert`, and of `solve(..., "auto")` on small problems."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from paladmm.base._batches import norm, real_rows
from paladmm.base._concerns import Code
from paladmm.physics._named import WHOLE
from paladmm.physics._solves import Troubles
from paladmm.posing._problem import Problem, pose
from paladmm.posing._single import NoiseScale
from paladmm.priors._base import Prior
from paladmm.priors._bounds import Bounds
from paladmm.solvers._interface import Solver, Step
from paladmm.solvers._step import Parameters, State

from ._concerns import estimate_concerns
from ._quasi_newton import affordable_probes
from ._residuals import Residuals
from ._search import Search, Settings
from ._stops import Stop
from ._unknowns import Unknowns, find_unknowns

AUTO_ITERATIONS = 100


def affords_jacobians(x0: Tensor, y: Tensor, iterations: int) -> bool:
    """Whether J has so few rows or columns that `AutomaticSolver` is worth its cost."""
    sizes = [real_rows(part[:1]).numel() for part in (x0, y)]
    return x0.ndim <= 4 and min(sizes) <= affordable_probes(iterations) and sizes[0] <= 1024


class GaussNewtonSolver(Solver):
    """Searches one measurement. The last step comes twice, and the findings are the `Outcome`."""

    def __init__(self, unknowns: Unknowns, settings: Settings) -> None:
        self.prior: Prior = Bounds()  # the unknowns hold the priors
        self._unknowns, self._settings = unknowns, settings

    @property
    def iterations(self) -> int:
        return 2**31  # the search keeps its own count

    def steps(self, problem: Problem) -> Iterator[Step]:
        residuals = Residuals(problem, self._unknowns, self._settings.troubles or Troubles())
        outcome = Search(residuals, self._settings).run()
        previous, end = problem.x0, outcome.path[-1]
        for iterate in [*outcome.path, end]:
            x = residuals.signals(iterate.u[None])
            if iterate is not end and torch.equal(x, previous):
                continue  # a step that stays would be taken for the end
            weight = problem.x0.real.new_tensor([iterate.weights.get(WHOLE, 0.0)])
            parameters = Parameters(weight, weight, 0 * weight, weight)
            yield Step(State.at(previous := x), parameters, findings=outcome)

    def distance(self, state: State, previous: State) -> Tensor:
        """Returns 0 once a sample's own search has ended, and until then a long way."""
        return norm(state.x - previous.x).sign() * torch.finfo(state.x.real.dtype).max

    def diverged(self, problem: Problem, x: Tensor) -> Tensor:
        """Returns the samples with NaN. No step that raises the cost is ever taken."""
        return ~x.isfinite().flatten(1).all(1)


@dataclass
class AutomaticSolver(GaussNewtonSolver):
    """Searches each sample, which stays as it is once it has ended. The findings are concerns."""

    prior: Prior
    count: int = AUTO_ITERATIONS
    must_converge: bool = False

    @property
    def iterations(self) -> int:
        return self.count

    def steps(self, problem: Problem) -> Iterator[Step]:
        paths = [self._path(problem, row) for row in range(len(problem.y))]
        concerns = [
            concern.of_sample(row)
            for row, path in enumerate(paths)
            for concern in path[-1].findings
        ]
        for k in itertools.count():
            steps = [path[min(k, len(path) - 1)] for path in paths]
            weights = torch.cat([step.parameters.lam for step in steps if step.parameters])
            parameters = Parameters(weights, weights, 0 * weights, weights)
            yield Step(
                State.at(torch.cat([step.state.x for step in steps])), parameters, findings=concerns
            )

    def _path(self, problem: Problem, row: int) -> list[Step]:
        """Returns one sample's steps. Their findings are its concerns, which hold no Jacobian."""
        x0, readings = problem.x0[row : row + 1], problem.readings.subset(slice(row, row + 1))
        if not (x0.isfinite().all() and readings.y.isfinite().any()) or readings.y.isinf().any():
            return [
                Step(State.at(x0 * torch.nan), Parameters(*[x0.real.new_zeros(1)] * 4), findings=[])
            ]
        unknowns = find_unknowns({WHOLE: x0}, {WHOLE: self.prior})
        solver = GaussNewtonSolver(unknowns, Settings(iterations=self.count))
        steps = list(solver.steps(pose(readings, NoiseScale(x0))))
        outcome = steps[-1].findings
        # A set number of iterations is what was asked for, unless there is a tolerance too.
        is_cut_short = outcome.stop == Stop.ITERATIONS and not self.must_converge
        unsaid = [Code.UNCHECKED_READING] + [Code.NOT_CONVERGED] * is_cut_short
        concerns = [concern for concern in estimate_concerns(outcome) if concern.code not in unsaid]
        return [step._replace(findings=concerns) for step in steps]
