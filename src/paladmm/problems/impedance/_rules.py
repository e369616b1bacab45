"""What a model does differently for tanks."""

from paladmm.models._model import Model, Rules, Solve
from paladmm.posing._readings import Readings
from paladmm.solvers._loop import Result, concatenated

from ._solver import TankGeometry, TankSolver


class TankRules(Rules):
    geometry, metric_solver = TankGeometry, TankSolver

    def solve(self, model: Model, readings: Readings, solve: Solve) -> Result:
        """A tank's metric depends on the readings that it has, so unlike ones are solved apart."""
        gaps = readings.y.isnan()
        if (gaps == gaps[:1]).all():
            return solve(readings)
        each = (readings.subset(slice(k, k + 1)) for k in range(len(gaps)))
        return concatenated([solve(one) for one in each], gaps.device)


RULES = TankRules()
