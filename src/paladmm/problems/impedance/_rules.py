"""What a model does differently for tanks."""

from paladmm.models._model import Model, Rules, Solve
from paladmm.posing._readings import Readings
from paladmm.solvers._loop import Result, concatenated

from ._solver import TankGeometry, TankSolver


class TankRules(Rules):
    geometry, metric_solver = TankGeometry, TankSolver

    def solve(self, model: Model, readings: Readings, solve: Solve) -> Result:
        """Solves unlike tanks apart, as a tank's metric depends on its gaps and its σ."""
        _, y, sigma = readings
        if all((part == part[:1]).all() for part in (y.isnan(), sigma) if part is not None):
            return solve(readings)
        return concatenated([solve(one) for one in readings.each()], y.device)


RULES = TankRules()
