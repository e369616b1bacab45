"""A tank's metric depends on which readings it has, so tanks that differ are solved apart."""

from collections.abc import Callable

from torch import Tensor

from paladmm.models._model import Model, Rules, joined
from paladmm.solvers._solve import Result
from paladmm.solvers._unroll import Problem


class TankRules(Rules):
    def solve(self, model: Model, y: Tensor, solver: Callable[[Problem], Result]) -> Result:
        if (y.isnan() == y[:1].isnan()).all():
            return super().solve(model, y, solver)
        return joined([self.solve(model, one, solver) for one in y.split(1)], y.device)


RULES = TankRules()
