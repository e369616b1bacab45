"""The usual receivers. Each ends with the matched filter, and a gain fitted on validation data."""

from typing import Any

import torch
from torch import Tensor

from paladmm.base._batches import mean_square
from paladmm.evaluation._choosing import baseline
from paladmm.evaluation._method import Context, Method
from paladmm.physics._base import Physics
from paladmm.physics._settings import with_settings
from paladmm.solvers._interface import SOLVES_PER_GRADIENT
from paladmm.solvers.posing._problem import Problem

from ._physics import FiberLink

_NONLINEAR_SHARES = (0.7, 0.8, 0.85, 0.9, 0.95, 1.0, 1.05)
_TUNING_BLOCKS = 16


def _is_link(physics: Physics) -> bool:
    return isinstance(physics, FiberLink)


@torch.no_grad()
def _back_propagation(
    label: str, context: Context, shares: tuple[float, ...], **solver: int
) -> Method:
    """Returns back-propagation with the share of γ that does best."""
    link: Any = context.model.physics
    x, y, *_ = context.data.sample(_TUNING_BLOCKS)
    y, candidates = context.pose(y).y, []
    for share in shares if x is not None else [min(shares, key=lambda share: abs(share - 1))]:
        receiver, _ = with_settings(link, solver | {"gamma": share * link.gamma}).for_solver(y)
        found = receiver.initial_estimate(y)
        sent = found if x is None else x.to(found)
        gain = (sent.abs().square().sum() / (sent.conj() * found).sum()).item()  # unbiased
        candidates.append((mean_square(gain * found - sent).mean().item(), gain, receiver))
    _, gain, receiver = min(candidates, key=lambda candidate: candidate[0])

    def path(problem: Problem, _: Tensor | None) -> list[Tensor]:
        return [gain * receiver.initial_estimate(problem.y)]

    linear = {"pde_solves": 0, "FFTs a symbol": 2.0}  # one filter does it all
    return Method(label, path, costs=receiver.solve_costs() if any(shares) else linear)


@baseline(_is_link, "fiber links", swept=True)
def dispersion(context: Context) -> Method:
    return _back_propagation("Dispersion compensation", context, (0.0,), steps=1)


@baseline(_is_link, "fiber links")
def dbp_same_cost(context: Context) -> Method:
    """Returns back-propagation with as many FFTs as the model takes in all."""
    link: Any = context.model.physics
    solves = link.start_solves + SOLVES_PER_GRADIENT * context.model.schedule.iterations
    steps = (solves * (link.spans * link.steps + 1) - 1) // link.spans
    return _back_propagation("DBP, same FFTs", context, _NONLINEAR_SHARES, steps=steps)


@baseline(_is_link, "fiber links", swept=True)
def dbp_fine(context: Context, steps: int = 96, oversampling: int = 4) -> Method:
    solver = {"steps": steps, "oversampling": oversampling}
    return _back_propagation("DBP, fine steps", context, _NONLINEAR_SHARES, **solver)
