"""How a schedule's iterations are divided into rounds."""

from typing import NamedTuple

from paladmm.base._errors import InputError
from paladmm.solvers._step import Parameters

_FIRST_SHARE = 2  # the first round takes so many times the gradients of a later one
LEARNED_PULL = 40.0  # ρ/L_x of the learned iterations before training; that of the last is more


class Round(NamedTuple):
    """Which iterations of the schedule call the PDE solver, and which follow without it."""

    solving: range
    learned: range


def plan_rounds(iterations: int, rounds: int, linear: int) -> list[Round]:
    gradients = iterations - rounds * linear
    if gradients < rounds:
        raise InputError(
            f"solver.iterations is {iterations}, but {rounds} rounds with {linear} linear "
            f"iterations each need at least {rounds * (linear + 1)}"
        )
    later = max(1, gradients // (rounds - 1 + _FIRST_SHARE))
    plan, start = [], 0
    for count in [gradients - (rounds - 1) * later, *[later] * (rounds - 1)]:
        middle = start + count
        plan.append(Round(range(start, middle), range(middle, start := middle + linear)))
    return plan


def gaussian_plan(gradients: int) -> list[Round]:
    """Returns a plan of one round, with nothing learned."""
    return [Round(range(gradients), range(0))]


def gaussian_only(plan: list[Round]) -> list[Round]:
    """Returns a plan with as many PDE gradients as `plan`, and no learned iterations."""
    return gaussian_plan(sum(len(part.solving) for part in plan))


def starting_parameters(plan: list[Round]) -> dict[str, list[float]]:
    """Returns the Gaussian iterations' parameters, and the learned ones' before training."""
    rows: list[tuple[float, ...]] = []
    for number, (solving, learned) in enumerate(plan):
        precision = 3.0 if number else 1.0
        rows += [(1.0, precision, precision, precision)] * len(solving)
        rows += [(16 / LEARNED_PULL, 16.0, 16.0, 1.0)] * (len(learned) - 1)
        rows += [(0.05, 50.0, 50.0, 1.0)] * bool(learned)
    return dict(zip(Parameters._fields, map(list, zip(*rows, strict=True)), strict=False))
