"""Learned intervals, the warnings' hit rates, and exact sampling."""

import os
import runpy
import statistics
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import paladmm
from paladmm.data._batch import Split, readings_of
from paladmm.data._factory import build_data
from paladmm.evaluation._error_bars import check_error_bars
from paladmm.models._bounding import bounds_for
from paladmm.models._solving import readings_for, solve_readings, with_physics
from paladmm.models._verdict import assess
from paladmm.physics._base import simulate
from paladmm.physics._settings import with_settings

from .measuring import table
from .quiet_fit import timed_fit

DATA = Path(os.environ.get("PALADMM_TEST_DATA", "../shared")).resolve()
_GRADIENTS, _SEEDS = 200_000, (0, 1, 2)
_CIFAR = {"source": "data/cifar10-train.npy", "test_source": "data/cifar10-test.npy"}
_FILES = {"images": _CIFAR, "photos": {"test_source": "data/cbsd68"}}
_TEST_DATA: dict[str, dict[str, Any]] = {
    "sparse": {"test_size": 1000},
    "photos": {"test_size": 12},
    "symbols": {"test_size": 64},
    "tanks": {"test_size": 96, "eval_batch_size": 8},
    "objects": {"test_size": 32},
    "materials": {"test_size": 24},
}


def shared_problems(name: str) -> dict[str, Any]:
    """The contents of a file of problems in the test data folder, or nothing if it is not there."""
    if not (path := DATA / "inputs" / f"{name}.py").is_file():
        print(f"\n{path} is not there, so its problems are left out.")
        return {}
    sys.path.insert(0, str(path.parent))
    return runpy.run_path(str(path))


def _scores(model: paladmm.Model, snr_db: float | None = None, **settings: Any) -> dict[str, Any]:
    given = model.config["data"]
    files = {key: str(DATA / path) for key, path in _FILES.get(given["kind"], {}).items()}
    given = given | _TEST_DATA.get(given["kind"], {}) | files | settings
    batches = list(build_data(given, model.physics, 0, True).batches(Split.TEST, snr_db))
    estimates = [solve_readings(model, readings_of(model, batch)).x for batch in batches]
    return check_error_bars(model, batches, estimates).summary


def _shipped_row(name: str) -> list[str]:
    model = paladmm.load(name)
    usual, given = _scores(model), model.config["data"]
    if "noise_levels" in given:
        ends = [_scores(model, noise_levels=[level] * 2) for level in given["noise_levels"][::-1]]
    else:
        ends = [_scores(model, snr_db) for snr_db in given["train_snr_db"] or ()]
    coverages = [f"{scores['coverage']:.1%}" for scores in (usual, *ends)] + ["", ""]
    regions = [f"{usual[key]:.1%}" for key in ("object_coverage", "edge_coverage")]
    score = usual["interval_score"] / usual["fixed_interval_score"]
    return [name, coverages[0], *regions, *coverages[1:3], f"{score:.2f}×"]


def intervals() -> None:
    names = os.environ.get("MODELS", "").split() or [
        *("fiber", "fiber_paper", "fiber_fast", "fiber_learned", "image_paper", "image_frame"),
        *("image_cnn", "photo", "impedance", "impedance_one_step", "scattering", "microwave"),
    ]
    header = ["Model", "Coverage", "In objects", "On edges", "At the most noise", "At the least"]
    header.append("Score over fixed widths'")
    table("90% intervals on test signals", header, map(_shipped_row, names))


def probabilities() -> None:
    def row(power: float) -> list[str]:
        model = paladmm.load("link")
        found = _scores(with_physics(model, with_settings(model.physics, {"power_dbm": power})))
        stated, observed = found["stated_errors"], found["observed_errors"]
        spread = f"{found['observed_errors_ci95']:.1g}"
        return [
            f"{power:g}",
            f"{stated:.3g}",
            f"{observed:.3g} ± {spread}",
            f"{stated / observed:.2f}×",
        ]

    header = ["dBm", "Stated", "Observed", "Ratio"]
    table("The link's symbol error rate", header, map(row, (8, 10, 12, 14, 15, 16)))


def _warned_and_covered(model: paladmm.Model, x: Tensor, snr_db: float) -> str:
    """As `interval` would, but with one solve for all the samples."""
    readings = readings_for(model, simulate(model.physics, x, snr_db, 1))
    scores = paladmm.IntervalScores()
    found = solve_readings(model, readings)
    scores.update(*bounds_for(model, found.x, readings, [0.9])[0], x)
    each = (
        paladmm.Result(found.x[k : k + 1], found.status[k : k + 1], found.iterations)
        for k in range(len(x))
    )
    warned = sum(
        bool(assess(model, *pair).concerns) for pair in zip(each, readings.each(), strict=True)
    )
    return f"{warned / len(x):.0%}, {scores.compute()['coverage']:.0%}"


def trust_row(model: paladmm.Model, x: Tensor, snr_db: float) -> list[str]:
    """The shares that are warned of and covered, for three kinds of signal; then outliers."""
    halved, few = x.mean() + (x - x.mean()) / 2, x[:64]
    shares = [_warned_and_covered(model, v, snr_db) for v in (x, halved[:64], 1.3 * few)]
    y, random = simulate(model.physics, few, snr_db, 1), torch.Generator().manual_seed(0)
    size, sigma = y[0].numel(), model.physics.noise_std(y, snr_db)[:, None]
    places = torch.rand(len(y), size, generator=random).argsort(1)[:, : round(0.02 * size)]
    signs = torch.randn(places.shape, generator=random).sign()
    spoilt = y.flatten(1).scatter_add(1, places, (100 * sigma * signs).to(y)).view(y.shape)
    with warnings.catch_warnings(action="ignore"):
        found = model.solve(y).x, model.solve(spoilt).x, model.restore(spoilt, robust=True)
    clean, *errors = ((estimate - few).double().square().mean() for estimate in found)
    return [*shares, *(f"{error / clean:.3g}×" for error in errors)]


def trust() -> None:
    def rows(own: dict[str, Any]) -> Iterator[list[str]]:
        for kind in own.get("PROBLEMS", [])[:0:-1]:
            run, _ = timed_fit(kind(), own["signals"](kind, 640, 100))
            x = torch.from_numpy(own["signals"](kind, 200, 1))
            yield [kind.__name__, *trust_row(run.model, x, kind.snr_db)]

    header = ["Problem", "Usual", "Half the contrast", "1.3 times", "Outliers kept", "Left out"]
    table(
        "Warned of, and covered; then the error's growth",
        header,
        rows(shared_problems("own_problems")),
    )


def _plain_pyro(membrane: Any, seed: int) -> Tensor:
    """NUTS with a full mass matrix and Pyro's own warm-up, from the prior's centre."""
    from pyro.infer import NUTS

    y, calls, draws = membrane.measurement(), [0], []

    def potential(given: dict[str, Tensor]) -> Tensor:
        calls[0] += 1
        logs = given["logs"]
        misfit = ((membrane(logs.clamp(-30, 30).exp()[None]) - y) / membrane.sigma).square().sum()
        return (misfit + ((logs - membrane.log_mean) / membrane.log_deviation).square().sum()) / 2

    def guarded(given: dict[str, Tensor]) -> Tensor:
        try:
            return potential(given)
        except (ValueError, np.linalg.LinAlgError):
            return given["logs"].sum() * 0 + torch.inf

    torch.manual_seed(seed)
    kernel, warm_up = NUTS(potential_fn=guarded, full_mass=True, max_tree_depth=8), 300
    kernel.initial_params = point = {"logs": torch.full((8, 8), membrane.log_mean).double()}
    kernel.setup(warm_up)
    while calls[0] < _GRADIENTS:
        draws.append((point := kernel.sample(point))["logs"].exp())
    return torch.stack(draws[warm_up:])


def _ours(membrane: Any, seed: int) -> Tensor:
    prior = torch.distributions.LogNormal(
        torch.full((8, 8), membrane.log_mean), membrane.log_deviation
    )
    y = membrane.measurement()[0]
    options = {"gradients": _GRADIENTS, "seed": seed, "verbose": False}
    print(draws := paladmm.sample(membrane, y, prior, sigma=membrane.sigma, **options), flush=True)
    return draws.x.flatten(0, 1)


def sampling() -> None:
    if not (kind := shared_problems("published_problems").get("Membrane")):
        return
    published = np.loadtxt(kind.folder / "posterior-means.txt").ravel()

    def row(name: str, draw: Any) -> list[str]:
        means = (draw(kind(), seed).mean(0).flatten().numpy() for seed in _SEEDS)
        errors = [float(np.median(abs(found / published - 1))) for found in means]
        return [
            name,
            ", ".join(f"{error:.1%}" for error in errors),
            f"{statistics.median(errors):.1%}",
        ]

    rows = (row(*method) for method in (("sample", _ours), ("Plain Pyro", _plain_pyro)))
    table(
        "Membrane: the median error of 64 posterior means", ["Method", "Each seed", "Median"], rows
    )
