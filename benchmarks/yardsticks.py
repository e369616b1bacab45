"""`invert` beside SciPy and published fits; its speed, its sizes and tomography."""

import collections
import itertools
import runpy
import time
import timeit
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.optimize
import scipy.signal
import torch

import paladmm

from .inverting import DATA
from .measuring import in_new_process, ms, peak_megabytes, table
from .surveys import Aquifer, FewAngles, Refraction

CLASSIC = DATA / "inputs" / "classic_problems.py"
Fit = tuple[np.ndarray, np.ndarray, bool]  # the estimate, its errors, and whether it claims success


def quiet_invert(*given: Any, **options: Any) -> paladmm.Inversion:
    with warnings.catch_warnings(action="ignore", category=paladmm.FitWarning):
        return paladmm.invert(*given, verbose=False, **options)


def _ours(**options: Any) -> Callable[..., Fit]:
    def fit(model: Any, y: np.ndarray, start: np.ndarray) -> Fit:
        found = quiet_invert(paladmm.BlackBox(model), y, start, **options)
        return found.x.numpy(), found.std.numpy(), found.status == paladmm.Status.CONVERGED

    return fit


def _scipys(is_tuned: bool) -> Callable[..., Fit]:
    def fit(model: Any, y: np.ndarray, start: np.ndarray) -> Fit:
        tuned = {"x_scale": abs(start), "diff_step": 1e-7, "ftol": 1e-12, "gtol": None}
        options = tuned | {"xtol": 1e-12, "max_nfev": 5000} if is_tuned else {}
        with np.errstate(all="ignore"):
            found = scipy.optimize.least_squares(lambda b: model(b) - y, start, **options)
            sizes = np.linalg.norm(found.jac, axis=0).clip(1e-300)
            errors = np.linalg.norm(np.linalg.pinv(found.jac / sizes), axis=1) / sizes
        return found.x, errors * (2 * found.cost / (len(y) - len(start))) ** 0.5, found.success

    return fit


def _on_nist(fit: Callable[..., Fit], regressions: list[Any]) -> list[str]:
    counts = collections.Counter[str]()
    for case in regressions:

        def model(b: np.ndarray, case: Any = case) -> np.ndarray:
            counts["calls"] += 1
            return case.model(b)

        for start in case.starts:
            x, errors, is_claimed = fit(model, case.y, start)
            apart, least = np.abs(x - case.certified), 1e-7 * np.abs(case.certified)
            is_near = (apart <= np.maximum(0.1 * case.errors, least)).all()
            counts["estimate"] += bool(is_near)
            counts["right"] += bool(is_near and (np.abs(errors / case.errors - 1) < 0.05).all())
            counts["false"] += bool(
                is_claimed and (apart > np.maximum(3 * case.errors, least)).any()
            )
    return [f"{counts[key]:,}" for key in ("estimate", "right", "false", "calls")]


def inverting_nist() -> None:
    if not CLASSIC.is_file():
        print(f"\ninverting_nist is skipped, as {CLASSIC} is missing")
        return
    regressions = list(runpy.run_path(str(CLASSIC))["regressions"]())
    methods = {
        "invert, by default": _ours(),
        "invert, with prior=None and robust=False": _ours(prior=None, robust=False),
        "SciPy's least_squares, by default": _scipys(False),
        "The same, scaled by the start and with tight tolerances": _scipys(True),
    }
    table(
        "NIST's 27 regressions, from both starts",
        ["Method", "Estimates, of 54", "With their errors", "Claims success 3 errors off", "Calls"],
        ([name, *_on_nist(fit, regressions)] for name, fit in methods.items()),
    )


def _in_any_order(test: Any) -> list[str]:
    wells, fits = np.unique(test.well), []
    for order in itertools.permutations(wells):
        rows = np.concatenate([np.flatnonzero(test.well == well) for well in order])
        box = paladmm.BlackBox(lambda p, rows=rows: test.model(p)[rows])
        fits.append(quiet_invert(box, test.y[rows], test.start))
    x = np.array([found.x.numpy() for found in fits])
    return [
        str(len(fits)),
        f"{np.abs(x / test.published - 1).max():.2%}",
        f"{(np.abs(x - test.published) / fits[0].std.numpy()).max():.2f}",
        f"{(np.ptp(x, axis=0) / test.published).max():.1g}",
    ]


def inverting_wells() -> None:
    if not (path := CLASSIC.with_name("wells.py")).is_file():
        print(f"\ninverting_wells is skipped, as {path} is missing")
        return
    theirs = runpy.run_path(str(path))
    table(
        "Real aquifer tests, with their wells in every order",
        ["Test", "Orders", "Off the published fit", "In standard errors", "Between orders"],
        ([name, *_in_any_order(theirs[name]())] for name in ("texas_hill", "dawsonville")),
    )


def _cpu_seconds(call: Callable[[], object], repeats: int) -> float:
    return min(timeit.repeat(call, timer=time.process_time, repeat=repeats, number=1))


def _against_least_squares(count: int, kind: str) -> list[str]:
    times, random = torch.linspace(0, 5, count, dtype=torch.float64), np.random.default_rng(0)

    def decay(p: torch.Tensor) -> torch.Tensor:
        return p[:, :1] * torch.exp(-p[:, 1:2] * times) + p[:, 2:]

    correlation = 0.8 if kind == "Correlated" else 0.0
    noise = scipy.signal.lfilter([0.01], [1, -correlation], random.normal(size=count))
    y, start = 2 * np.exp(-times.numpy()) + 0.3 + noise, np.array([1, 1.5, 0.1])
    if kind == "With outliers":
        y[7 :: count // 5] += 1
    calls = (
        lambda: quiet_invert(decay, y, start),
        lambda: quiet_invert(decay, y, start, prior=None, robust=False),
        lambda: scipy.optimize.least_squares(
            lambda p: decay(torch.tensor(p)[None])[0].numpy() - y, start
        ),
    )
    ours, plain, scipys = (_cpu_seconds(call, 5 if count < 10**5 else 1) for call in calls)
    return [f"{count:,}", kind, ms(ours), f"{ours / plain:.1f}×", f"{ours / scipys:.1f}×"]


def inverting_speed() -> None:
    cases = itertools.product((1000, 30_000, 10**6), ("White", "Correlated", "With outliers"))
    table(
        "Three parameters by invert's defaults, in CPU time",
        [
            "Readings",
            "Noise",
            "Time",
            "Over prior=None, robust=False",
            "Over SciPy's least_squares",
        ],
        itertools.starmap(_against_least_squares, cases),
    )


def _on_a_line(cells: int) -> tuple[float, np.ndarray, np.ndarray]:
    places = (np.arange(cells) + 0.5) / cells
    kernel = np.exp(-((np.linspace(0, 1, 40)[:, None] - places) ** 2) / 0.002) / cells
    y = kernel @ np.sin(7 * places) + 1e-3 * np.random.default_rng(0).normal(size=40)
    matrix, times = torch.from_numpy(kernel.T), []
    for _ in range(2):
        started = time.process_time()
        found = quiet_invert(lambda x: x @ matrix, y, np.zeros(cells))
        times.append(time.process_time() - started)
    return min(times), found.std.numpy()[:5000], found.resolution.numpy()[:5000]


def _with_an_adjoint(side: int) -> list[str]:
    aquifer, before, started = Aquifer(side), peak_megabytes(), time.process_time()
    box = paladmm.BlackBox(aquifer.heads, aquifer.jacobian)
    found = quiet_invert(box, aquifer.y, np.ones((side, side)), positive=True, sigma=aquifer.sigma)
    figures = f"{time.process_time() - started:.0f} s", f"{peak_megabytes() - before:.0f} MB"
    counts = map(str, (aquifer.solves, aquifer.products))
    return [f"{side}×{side}", found.status.name, f"{found.chi2:.2f}", *counts, *figures]


def inverting_sizes() -> None:
    (seconds, *first), (other_seconds, *second) = map(_on_a_line, (5000, 5001))
    apart = [f"{np.abs(b / a - 1).max():.2%}" for a, b in zip(first, second, strict=True)]
    table(
        "invert on 40 readings of 5,001 unknowns, against 5,000",
        ["std apart, at most", "Resolution apart", "Time", "Ratio"],
        [[*apart, f"{other_seconds:.2g} s", f"{other_seconds / seconds:.2f}×"]],
    )
    table(
        "invert on 200 readings of an aquifer, whose Jacobian is a LinearOperator",
        ["Grid", "Status", "χ²", "Solves", "Products", "Time", "Added memory"],
        (in_new_process(_with_an_adjoint, side) for side in (100, 181, 256)),
    )


def _by_total_variation(scan: FewAngles, weight: float) -> np.ndarray:
    def cost(flat: np.ndarray) -> tuple[float, np.ndarray]:
        x, residual = flat.reshape(scan.truth.shape), (scan.matrix @ flat - scan.y) / scan.sigma
        down, right = (np.diff(x, axis=k, append=x.take([-1], k)) for k in (0, 1))
        sizes = np.sqrt(down**2 + right**2 + 1e-4)
        slope = sum(np.diff(d / sizes, axis=k, prepend=0) for k, d in enumerate((down, right)))
        gradient = scan.matrix.T @ residual / scan.sigma - weight * np.ravel(slope)
        return residual @ residual / 2 + weight * sizes.sum(), gradient

    start, bounds = np.zeros(scan.truth.size), scipy.optimize.Bounds(0, 1)
    found = scipy.optimize.minimize(cost, start, jac=True, bounds=bounds, options={"maxiter": 1000})
    return found.x.reshape(scan.truth.shape)


def _few_angles(name: str, scan: FewAngles) -> list[str]:
    def scores(x: np.ndarray) -> tuple[float, float]:
        matthews = np.corrcoef(x.ravel() > 0.5, scan.truth.ravel() > 0.5)[0, 1]
        return float(np.sqrt(np.mean((x - scan.truth) ** 2))), matthews

    box = paladmm.BlackBox(lambda x: scan.matrix @ x.ravel(), lambda x: scan.matrix)
    started = time.process_time()
    found = quiet_invert(box, scan.y, np.full(scan.truth.shape, 0.5), prior="blocky", bounds=(0, 1))
    seconds, started = time.process_time() - started, time.process_time()
    rivals = [_by_total_variation(scan, weight) for weight in 2.0 ** np.arange(-2, 8)]
    each = (time.process_time() - started) / len(rivals)

    def discrepancy(x: np.ndarray) -> float:
        return abs(np.log(np.mean((scan.matrix @ x.ravel() - scan.y) ** 2) / scan.sigma**2))

    estimates = found.x.numpy(), min(rivals, key=discrepancy), min(rivals, key=scores)
    figures = ["{:.3f}, {:.3f}".format(*scores(x)) for x in estimates]
    return [name, found.status.name, *figures, f"{seconds:.0f} s", f"{each:.1f} s"]


def _refraction(seed: int) -> list[str]:
    survey = Refraction(seed)
    box = paladmm.BlackBox(survey.times, survey.jacobian)
    found = quiet_invert(box, survey.y, survey.start, positive=True, sigma=survey.sigma)
    return [str(seed), found.status.name, str(found.iterations), f"{found.chi2:.2f}"]


def inverting_tomography() -> None:
    def rows() -> Iterator[list[str]]:
        yield _few_angles("12 angles over 180°", FewAngles(12, 180, seed=1))
        yield _few_angles("21 angles over 60°", FewAngles(21, 60, seed=2))
        yield _few_angles("21 over 90°, with beam hardening", FewAngles(21, 90, 3, hardening=0.1))

    header = ["Scan", "Status", "invert", "TV at χ² = 1", "TV at its best", "Time", "One TV solve"]
    table('"blocky" within bounds at 64×64: RMS error, and Matthews correlation', header, rows())
    header = ["Ground", "Status", "Jacobians", "χ²"]
    table("invert on a refraction survey, by shortest paths", header, map(_refraction, range(3)))
