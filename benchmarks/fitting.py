"""`fit` and `evolve` on a user's own problems."""

import statistics
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

import paladmm
from paladmm.evaluation._method import OURS
from paladmm.evaluation._simple import LBFGS, MEAN, RIDGE
from paladmm.physics._base import simulate

from . import own_problems
from .error_bars import shared_problems
from .measuring import in_new_process, ms, peak_megabytes, seconds, table
from .quiet_fit import timed_fit

_SIGNALS = 640
_HEADER = [
    *("Problem", "Ridge", "L-BFGS", "Quasi-Newton", "Ours", "Over L-BFGS"),
    *("Gradients", "Coverage, and in objects", "Time"),
]


class _Timed:
    """A physics that adds up the time of its forward and backward passes."""

    def __init__(self, physics: Any) -> None:
        self.snr_db, spent = physics.snr_db, [0.0]
        self.seconds = lambda: spent[0]

        def clock(sign: int) -> None:
            spent[0] += sign * time.perf_counter()

        def forward(x: Tensor) -> Tensor:
            x = x.view_as(x)
            clock(-1)
            try:
                y = physics.forward(x)
            finally:
                clock(+1)
            if y.requires_grad:
                y.register_hook(lambda _: clock(-1))
                x.register_hook(lambda _: clock(+1))
            return y

        self.forward = forward  # as functions, these are shared with the copies that fit makes


def _row(kind: Any, signals: np.ndarray) -> tuple[list[str], float]:
    """Returns a problem's cells, and its error over L-BFGS's."""
    known = {"points": kind.centres} if hasattr(kind, "centres") else {}
    if hasattr(kind, "conditions"):
        known = {"conditions": kind.conditions(len(signals))}
    run, duration = timed_fit(kind(), signals, **known)
    errors = {label: row["relative_mse"] for label, row in run.results.items()}
    ratio = errors[OURS] / errors[LBFGS]
    coverages = [run.metrics[f"test/{key}"] for key in ("coverage", "object_coverage")]
    cells = [
        kind.__name__,
        *(f"{errors[label] / errors[MEAN]:.3g}" for label in (RIDGE, LBFGS, "PA-LADMM", OURS)),
        f"{ratio:.3g}×",
        f"{run.results[OURS]['pde_solves'] // 2:g}",
        ", ".join(f"{share:.0%}" for share in coverages if share is not None),
        f"{duration / 60:.1f} min",
    ]
    return cells, ratio


def _table(problems: dict[Any, np.ndarray]) -> None:
    ratios = []

    def rows() -> Iterator[list[str]]:
        for kind, signals in problems.items():
            cells, ratio = _row(kind, signals)
            ratios.append(ratio)
            yield cells

    table("Error over the training mean's", _HEADER, rows())
    print(f"Geometric mean, over L-BFGS: {statistics.geometric_mean(ratios):.2g}×")


def _own(*kinds: Any) -> dict[Any, np.ndarray]:
    return {kind: own_problems.signals(kind(), _SIGNALS) for kind in kinds}


def _shared(name: str) -> dict[Any, np.ndarray]:
    """Returns the problems of a file in the test data folder, with their signals."""
    kinds = shared_problems(name).get("PROBLEMS", [])
    return {kind: shared_problems("own_problems")["signals"](kind, _SIGNALS, 0) for kind in kinds}


def fitting() -> None:
    _table(_own(*own_problems.PROBLEMS))


def fitting_one() -> None:
    """One row of `fitting`."""
    _table(_own(own_problems.Tissue))


def fitting_more() -> None:
    if problems := _shared("own_problems"):
        _table(problems)


def fitting_unusual() -> None:
    """Signals that are no smooth fields on a grid, waves, and known conditions."""
    _table(_shared("more_problems") | _own(own_problems.Heater, own_problems.Ripples))


def fitting_facies() -> None:
    own, kind = shared_problems("own_problems"), shared_problems("published_problems").get("Facies")
    if kind is None:
        return
    run, duration = timed_fit(kind(), own["signals"](kind, 320, 0))
    minutes, x = duration / 60, torch.from_numpy(own["signals"](kind, 32, 1))
    found = run.model.solve(simulate(run.model.physics, x, kind.snr_db, 0)).x
    wrong = ((found > 7.5) != (x > 7.5)).float().mean((1, 2))
    print(f"Facies: {wrong.mean():.2%} ± {2 * wrong.std() / 32**0.5:.2%} wrong; {minutes:.1f} min")


def _cost_at(side: int, replays: int) -> tuple[float, float, float]:
    """With the same numbers of signals, and of samples in a step."""
    small = own_problems.Dye(16)
    timed_fit(small, own_problems.signals(small, 20), "training.replays=1")  # imports all it needs
    before, dye = peak_megabytes(), own_problems.Dye(side)
    fixed = ["training.stored=32", f"training.replays={replays}", "training.replay_size=2"]
    run, duration = timed_fit(timed := _Timed(dye), own_problems.signals(dye, 100), *fixed)
    rows = run.results
    ratio = rows[OURS]["relative_mse"] / rows[LBFGS]["relative_mse"]
    return duration - timed.seconds(), peak_megabytes() - before, ratio


def fitting_growth() -> None:
    def row(side: int, replays: int) -> list[str]:
        duration, peak, ratio = in_new_process(_cost_at, side, replays)
        costs = [f"{duration:.0f} s", f"{peak:.0f} MB", f"{ratio:.2g}×"]
        return [f"{side}×{side}", str(3 * replays), *costs]

    table(
        "A short fit with 10× the unknowns, and a longer one",
        ["Dye", "Steps", "Time outside the physics", "More memory", "Error over L-BFGS's"],
        (row(*case) for case in ((80, 70), (256, 70), (256, 300))),
    )


def _burgers(u: Tensor) -> Tensor:
    left, right = u.roll(1, -1), u.roll(-1, -1)
    return u + 0.1 * (left - 2 * u + right) - 0.05 * (right**2 - left**2)


def _reaction(u: Tensor) -> Tensor:
    around = u.roll(1, 1) + u.roll(-1, 1) + u.roll(1, 2) + u.roll(-1, 2)
    return u + 0.1 * (around - 4 * u) + 0.02 * u * (1 - u * u)


def _gradient(step: Any, shape: tuple[int, ...], steps: int, way: str) -> Callable[[], object]:
    def gradient() -> object:
        u = start = torch.rand(shape, requires_grad=True)
        if way == "loop":
            for _ in range(steps):
                u = step(u)
        else:
            u = paladmm.evolve(step, u, steps, compile=way == "compiled")
        return torch.autograd.grad(u.square().sum(), start)

    return gradient


def _memory(way: str) -> float:
    _gradient(_burgers, (32, 1024), 20, way)()
    before = peak_megabytes()
    _gradient(_burgers, (32, 1024), 2000, way)()
    return peak_megabytes() - before


def stepping() -> None:
    rows = []
    for name, step, shape, steps in (
        ("Burgers", _burgers, (32, 1024), 200),
        ("Burgers", _burgers, (32, 1024), 1000),
        ("2-D", _reaction, (32, 64, 64), 200),
    ):
        ways = ("compiled", "plain", "loop")
        compiled, plain, loop = seconds(*(_gradient(step, shape, steps, way) for way in ways))
        for way, ours in (("compiled", compiled), ("not compiled", plain)):
            rows.append(
                [f"{name}, {steps} steps, {way}", ms(ours), ms(loop), f"{loop / ours:.3g}×"]
            )
    ours, loop = (in_new_process(_memory, way) for way in ("plain", "loop"))
    rows.append(
        ["Memory at 2,000 steps", f"{ours:.0f} MB", f"{loop:.0f} MB", f"{ours / loop:.2g}×"]
    )
    table("A gradient through evolve", ["What", "Ours", "The plain loop", "Ratio"], rows)
