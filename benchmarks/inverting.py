"""`invert`: its errors and intervals, its calls, its memory, and a field survey."""

import itertools
import os
import runpy
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.optimize
import torch
from scipy.ndimage import gaussian_filter
from torch import Tensor

import paladmm

from .measuring import in_new_process, peak_megabytes, table

DATA = Path(os.environ.get("PALADMM_TEST_DATA", "../shared")).resolve()
_FILES = [DATA / "inputs" / name for name in ("own_problems.py", "more_problems.py")]
_FIELDS, _SIGNALS = ("Sounding", "Furnace", "Darcy", "Plate"), 12
_OUTLIER = 50  # times σ


def _edges(problem: Any) -> np.ndarray | None:
    """Triangles that share two corners are neighbours."""
    if not hasattr(problem, "triangles"):
        return None
    corners = [set(map(int, triangle)) for triangle in problem.triangles]
    pairs = ((i, j) for i in range(len(corners)) for j in range(i))
    return np.array([(i, j) for i, j in pairs if len(corners[i] & corners[j]) == 2])


def _smooth_signals(kind: Any, layered: np.ndarray) -> np.ndarray:
    """Returns sums of random waves in log x, which vary about as much as the layered signals do."""
    random, logs, shape = np.random.default_rng(0), np.log(layered), layered.shape[1:]
    grid = np.indices(shape).reshape(len(shape), -1).T / max(shape)
    points = kind.centres / 2 if hasattr(kind, "centres") else grid
    waves = random.normal(size=(_SIGNALS, points.shape[1], 200))
    waves /= random.uniform(0.12, 0.3, (_SIGNALS, 1, 1))
    fields = np.cos(points @ waves + random.uniform(0, 2 * np.pi, (_SIGNALS, 1, 200))).sum(2) / 10
    return np.exp(logs.mean() + 0.7 * logs.std() * fields).reshape(-1, *shape).astype(np.float32)


def _is_at_an_edge(x: Tensor, edges: Any) -> np.ndarray:
    """Whether a cell differs from a neighbour by a fifth of the field's range, in log x."""
    logs, places = x.log().numpy().ravel(), np.arange(x.numel()).reshape(x.shape)
    if edges is None:
        ends = ([np.delete(places, end, k).ravel() for end in (0, -1)] for k in range(x.ndim))
        edges = np.hstack(list(ends)).T
    jumps = edges[np.abs(np.subtract(*logs[edges.T])) > np.ptp(logs) / 5]
    return np.isin(places.ravel(), jumps)


def _one_signal(problem: Any, x: Tensor, start: float, edges: Any) -> dict[str, float]:
    """Returns each method's mean square error of log x, and how the default's intervals do."""
    y = problem(x[None])[0]
    sigma = y.abs().square().mean().sqrt().item() * 10 ** (-problem.snr_db / 20)
    y = y + sigma * torch.randn_like(y)
    spoilt = y.flatten().clone()
    spoilt[torch.randperm(len(spoilt))[:2]] += _OUTLIER * sigma * torch.tensor([1, -1])

    def invert(y: Tensor = y, **options: Any) -> paladmm.Inversion:
        options |= {"positive": True, "edges": edges, "verbose": False}
        return paladmm.invert(problem, y, torch.full_like(x, start), **options)

    def error(found: paladmm.Inversion) -> float:
        return (found.x / x).log().square().mean().item()

    started, found = time.process_time(), invert()
    seconds, is_at_an_edge = time.process_time() - started, _is_at_an_edge(x, edges)
    lower, upper = ((end / x).log().numpy().ravel() for end in found.interval(0.9))
    is_covered = (lower <= 0) & (upper >= 0)
    return {prior: error(invert(prior=prior, noise="white")) for prior in ("smooth", "blocky")} | {
        "auto": error(found),
        "spoilt": error(invert(spoilt.view_as(y))),
        "covered": is_covered.mean(),
        "covered at edges": is_covered[is_at_an_edge].sum(),
        "at edges": is_at_an_edge.sum(),
        "score": np.mean(upper - lower + 20 * (lower.clip(0) - upper.clip(max=0))),
        "seconds": seconds,
    }


def inverting() -> None:
    if not all(path.is_file() for path in _FILES):
        print(f"\ninverting is skipped, as {DATA / 'inputs'} is missing")
        return
    sys.path.append(str(DATA / "inputs"))  # one file imports the other
    theirs = {name: value for path in _FILES for name, value in runpy.run_path(str(path)).items()}

    def rows() -> Iterator[list[str]]:
        ratios = []
        for name, truth in itertools.product(_FIELDS, ("layered", "smooth")):
            torch.manual_seed(0)
            kind, edges, usual = (
                theirs[name],
                _edges(theirs[name]),
                theirs["signals"](theirs[name], 64, 99),
            )
            is_layered, start = truth == "layered", float(np.exp(np.log(usual).mean()))
            signals = (
                theirs["signals"](kind, _SIGNALS, 0) if is_layered else _smooth_signals(kind, usual)
            )
            each = [_one_signal(kind(), x, start, edges) for x in torch.tensor(signals)]
            mean = {key: np.mean([one[key] for one in each]) for key in each[0]}
            better = min(("smooth", "blocky"), key=mean.__getitem__)
            ratios.append(mean["auto"] / mean[better])
            yield [
                f"{name}, {truth}",
                f"{mean[better]:.3g}, {better}",
                f"{ratios[-1]:.2f}×",
                f"{mean['spoilt'] / mean['auto']:.2f}×",
                f"{mean['covered']:.0%}",
                f"{mean['covered at edges'] / mean['at edges']:.0%}" if is_layered else "",
                f"{mean['score']:.3f}",
                f"{mean['seconds']:.1f} s",
            ]
        yield ["Geometric mean", "", f"{statistics.geometric_mean(ratios):.2f}×", *[""] * 5]

    header = ["Problem", "The better named prior", "The default", "With two outliers"]
    header += ["In the 90% interval", "At edges", "Interval score", "Time"]
    with warnings.catch_warnings(action="ignore", category=paladmm.FitWarning):
        table("invert: the mean square error of log x", header, rows())


_TIMES = np.linspace(0, 1e-3, 80)
_SMALL = {
    "A ringing circuit": (
        lambda p: (
            p[0] * np.exp(-_TIMES / p[1]) * np.cos(p[2] * _TIMES + p[3]) + p[4] + p[5] * _TIMES
        ),
        [2e-6, 4e-4, 1.4e4, 0.5, 1e-7, 3e-4],
        [1.3, 0.7, 1.1, 0.8, 2, 0.5],
    ),
    "Arrhenius' law": (
        lambda p: p[0] * np.exp(-p[1] / (1.38e-23 * (300 + 1e5 * _TIMES))) + p[2],
        [1e9, 5e-20, 2e3],
        [3, 1.1, 0.5],
    ),
}


def _against_scipy(model: Any, truth: list[float], off: list[float]) -> list[str]:
    start, clean, calls = np.multiply(truth, off), model(truth), []
    y = clean + 0.01 * clean.std() * np.random.default_rng(0).normal(size=len(clean))

    def counted(p: np.ndarray) -> np.ndarray:
        calls.append(p)
        return model(p)

    # SciPy gets its parameters and residuals scaled by hand, which it needs.
    theirs = scipy.optimize.least_squares(
        lambda q: (counted(q * start) - y) / y.std(), 0 * start + 1
    )
    variance, their_calls = 2 * theirs.cost / (len(y) - len(start)), len(calls)
    errors = start * (variance * np.linalg.inv(theirs.jac.T @ theirs.jac).diagonal()) ** 0.5
    ours = paladmm.invert(paladmm.BlackBox(counted), y, start, verbose=False)
    return [
        f"{np.abs((ours.x.numpy() - start * theirs.x) / errors).max():.2g}",
        f"{np.abs(ours.std.numpy() / errors - 1).max():.2%}",
        f"{len(calls) - their_calls} and {their_calls}",
        f"{len(calls) / their_calls - 1:.3g}×",
    ]


def inverting_box() -> None:
    table(
        "invert on a black box in SI units, against SciPy's least_squares",
        ["Model", "Estimates apart, in errors", "Errors apart", "Calls", "Ratio"],
        ([name, *_against_scipy(*case)] for name, case in _SMALL.items()),
    )


def _on_a_grid(side: int) -> tuple[float, ...]:
    """Returns the seconds, the added megabytes, the relative error and the coverage."""
    torch.manual_seed(0)
    field = gaussian_filter(np.random.default_rng(0).normal(size=(side, side)), side / 12)
    x = torch.tensor(np.exp(0.6 * np.tanh(4 * field / field.std()))).float()
    squares = torch.fft.fftfreq(side)[:, None] ** 2 + torch.fft.rfftfreq(side) ** 2

    def blur(u: Tensor) -> Tensor:
        return torch.fft.irfft2(torch.fft.rfft2(u.sqrt()) * torch.exp(-120 * squares))

    y, invert = blur(x) + 0.005 * torch.randn_like(x), paladmm.invert
    before, started = peak_megabytes(), time.process_time()
    found = invert(blur, y, torch.ones_like(x), positive=True, verbose=False)
    seconds, (lower, upper) = time.process_time() - started, found.interval(0.9)
    error = ((found.x / x).log().square().mean() / x.log().var()).item()
    coverage = ((lower <= x) & (x <= upper)).double().mean().item()
    return seconds, peak_megabytes() - before, error, coverage


def inverting_growth() -> None:
    def row(side: int) -> list[str]:
        seconds, megabytes, error, coverage = in_new_process(_on_a_grid, side)
        figures = f"{seconds:.0f} s", f"{megabytes:.0f} MB", f"{error:.2g}", f"{coverage:.0%}"
        return [f"{side}×{side}", *figures]

    header = ["Grid", "Time", "Added memory", "Relative error", "In the 90% interval"]
    table("invert without a Jacobian", header, map(row, (64, 128, 256)))


def inverting_survey() -> None:
    files = sorted((DATA / "data" / "resistivity").glob("*.dat"))
    files += sorted((DATA / "data" / "resistivity").glob("*.xzr"))
    if not files:
        print(f"\ninverting_survey is skipped, as {DATA / 'data' / 'resistivity'} is missing")
        return
    example = Path(__file__).parents[1] / "examples" / "with_pygimli.py"
    print("\ninvert on a resistivity survey", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([sys.executable, example, *files], cwd=folder, check=True)
