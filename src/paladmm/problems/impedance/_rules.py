"""What a model does differently for tanks."""

from paladmm.models._solving import Rules
from paladmm.posing._readings import Readings

from ._solver import TankGeometry, TankSolver


class TankRules(Rules):
    geometry, metric_solver = TankGeometry, TankSolver

    def go_together(self, readings: Readings) -> bool:
        """Keeps unlike tanks apart, as a tank's metric depends on its gaps and its σ."""
        _, y, sigma = readings
        return all((part == part[:1]).all() for part in (y.isnan(), sigma) if part is not None)


RULES = TankRules()
