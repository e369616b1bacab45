"""The Kuopio Tomography Challenge. FOLDER holds training/ and evaluation/level1 to level7.

python tools/kuopio.py tune FOLDER             the baselines' options, on simulations and four tanks
python tools/kuopio.py training FOLDER [MODEL] every method on the training tanks, at all levels
python tools/kuopio.py gaps FOLDER [MODEL]     the same, with other electrodes missing
python tools/kuopio.py evaluation FOLDER       the shipped model on the 21 targets, with a picture
"""

import itertools
import sys
import tempfile
import time
from collections.abc import Iterator
from operator import itemgetter
from pathlib import Path

import numpy as np
import scipy.io
import torch
from matplotlib.figure import Figure
from torch import Tensor

import paladmm
from paladmm.base._built_in import BASELINES, resolve
from paladmm.models._solving import pose_for, solver_of, with_physics
from paladmm.problems.impedance._baselines import _scaled
from paladmm.problems.impedance._classes import (
    as_classes,
    challenge_score,
    contrast_of,
)
from paladmm.problems.impedance._data import missing_readings
from paladmm.problems.impedance._figures import draw_tank, missing_electrodes
from paladmm.problems.impedance._files import read_scan, write_scan
from paladmm.solvers import _loop
from paladmm.solvers.posing._problem import Problem
from paladmm.training.experiments._compose import compose_config

task, folder = sys.argv[1], Path(sys.argv[2])
model = paladmm.load(sys.argv[3] if sys.argv[3:] else "impedance")
config = compose_config(["experiment=impedance"])
context = paladmm.Context(model, paladmm.TankDataModule(model.physics), config, None)
LEVELS = [np.arange(count) for count in range(0, 14, 2)]  # the electrodes that each lacks
GAINS = (0.7, 0.85, 1.0, 1.2, 1.5)
GRIDS = {
    "linear_step": {"precision": (10, 30, 100, 300, 1000, 3000)},
    "untrained": {"precision": (3, 10, 30, 100, 300)},
    "gauss_newton_tv": {"lam": (0.003, 0.01, 0.04, 0.15, 0.6)},
}


def truth_in(path: Path) -> Tensor:
    return torch.from_numpy(scipy.io.loadmat(path)["truth"])[None]


def training_tanks(gaps: list[np.ndarray], dead: bool = False) -> Iterator[tuple[Problem, Tensor]]:
    """Through files, as the noise is found from what is left. `dead` ones spoil the reference."""
    for number, electrodes in itertools.product(range(1, 5), gaps):
        scan = read_scan(folder / f"training/data{number}.mat", folder / "training/ref.mat")
        gone = missing_readings(scan, electrodes)
        scan.voltages[:, gone], scan.water[gone & dead] = np.nan, np.nan
        with tempfile.TemporaryDirectory() as scratch:
            write_scan(path := Path(scratch, "tank.npz"), scan)
            tank, y = model.physics.read_measurement(path)
        yield pose_for(model, y, tank), truth_in(folder / f"training/true{number}.mat")


@torch.no_grad()
def estimates(method: paladmm.Method, cases: list[tuple[Problem, Tensor]]) -> Tensor:
    return torch.cat([list(method.path(problem, None))[-1] for problem, _ in cases])


def scores(found: Tensor, cases: list[tuple[Problem, Tensor]]) -> Tensor:
    return challenge_score(as_classes(found), torch.cat([truth for _, truth in cases]))


def tune() -> None:
    cases = list(training_tanks(LEVELS))
    real = len(cases)
    for first in range(0, 448, 32):
        batch = context.data.batch(paladmm.Split.VAL, range(first, first + 2))
        cases.append((pose_for(model, batch.y, batch.physics), as_classes(batch.x)))
    for name, grid in GRIDS.items():
        results = []
        for values in itertools.product(*grid.values()):
            options = dict(zip(grid, values, strict=True))
            found = contrast_of(
                estimates(resolve(BASELINES[name])(context, gain=1, **options), cases)
            )
            for gain in GAINS:
                score = 21 * scores(_scaled(found, gain), cases)
                results.append((score.mean(), score[:real].mean(), options | {"gain": gain}))
        for column, tanks in enumerate(("all tanks", "the real ones alone")):
            best = max(results, key=itemgetter(column))
            print(f"{name}, for {tanks}: {best[column]:.2f} with {best[2]}", flush=True)


def compare(cases: list[tuple[Problem, Tensor]]) -> None:
    chosen = config.evaluation.baselines.items()
    methods = [
        resolve(BASELINES[k])(context, **v) for k, v in chosen if v is not None and not sys.argv[3:]
    ]
    solver = solver_of(model)
    ours = paladmm.Method(solver.title, lambda problem, _: _loop.estimates(solver, problem))
    for method in [*methods, ours]:
        table = scores(estimates(method, cases), cases).view(4, -1)
        gaps, tanks = (" ".join(f"{v:.3f}" for v in table.mean(axis)) for axis in (0, 1))
        print(f"{method.label}: {21 * table.mean():.2f} of 21; gaps {gaps}; tanks {tanks}")


def training() -> None:
    compare(list(training_tanks(LEVELS)))


def other_gaps() -> None:
    """Runs of 6 and 12 on the three other sides, then 2, 4 and 6 at random, twice each."""
    random = np.random.default_rng(0)
    runs = [(first + np.arange(count)) % 32 for count in (6, 12) for first in (8, 16, 24)]
    scattered = [random.choice(32, count, replace=False) for count in (2, 2, 4, 4, 6, 6)]
    compare(list(training_tanks(runs + scattered, dead=True)))


def evaluation() -> None:
    figure, total, seconds = Figure((12.6, 11.2), layout="constrained"), 0.0, []
    axes = figure.subplots(6, 7, subplot_kw={"xticks": [], "yticks": [], "frame_on": False})
    for level in range(1, 8):
        own = []
        for number in range(1, 4):
            started, place = time.perf_counter(), folder / f"evaluation/level{level}"
            tank, y = model.physics.read_measurement(place / f"data{number}.mat")
            found = as_classes(with_physics(model, tank).restore(y))
            seconds.append(time.perf_counter() - started)
            own.append(
                challenge_score(found, truth := truth_in(place / f"true{number}.mat")).item()
            )
            for axis, classes in zip(
                axes[2 * number - 2 : 2 * number, level - 1], (truth, found), strict=True
            ):
                draw_tank(
                    axis, tank, np.array([0, -0.8, 0.8])[classes[0]], missing_electrodes(tank, y[0])
                )
            axis.set_xlabel(f"{own[-1]:.2f}", labelpad=0)
        axes[0, level - 1].set_title(f"Level {level}")
        print(f"Level {level}: {sum(own):.2f} ({', '.join(f'{score:.3f}' for score in own)})")
        total += sum(own)
    for row, axis in enumerate(axes[:, 0]):
        axis.set_ylabel("Ours" if row % 2 else "Truth")
    figure.savefig(Path(__file__).parents[1] / "docs" / "kuopio.png", dpi=72)
    print(f"Total: {total:.2f}. A tank takes {np.median(seconds):.2f} s, with reading its files.")


{"tune": tune, "training": training, "gaps": other_gaps, "evaluation": evaluation}[task]()
