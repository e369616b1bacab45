"""`invert` and `sample` told no prior and no noise: their errors, and what intervals hold."""

import collections
import runpy
import statistics
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.linalg
import torch
from torch.distributions import LogNormal, Normal, constraints

import paladmm

from .measuring import table
from .yardsticks import CLASSIC, quiet_invert

_DRAWS, _FITS = 10, 200  # of the noise, for an equation and for two parameters


def _correlated(random: np.random.Generator, correlation: float, count: int) -> np.ndarray:
    lower = np.linalg.cholesky(scipy.linalg.toeplitz(correlation ** np.arange(count)))
    return lower @ random.normal(size=count)


def _covered(found: paladmm.Inversion, truth: np.ndarray) -> float:
    lower, upper = (end.numpy() for end in found.interval(0.9))
    return float(np.mean((lower <= truth) & (truth <= upper)))


def _on_an_equation(
    matrix: np.ndarray, x: np.ndarray, level: float, correlation: float
) -> np.ndarray:
    """Returns the errors of invert and of Tikhonov at each draw's best weight, and the coverage."""
    clean, steps, rows = matrix @ x, np.diff(np.eye(len(x)), axis=0), []
    random, transposed = np.random.default_rng(0), torch.from_numpy(matrix.T)
    for _ in range(_DRAWS):
        y = clean + level * np.mean(clean**2) ** 0.5 * _correlated(random, correlation, len(clean))
        found = quiet_invert(lambda v: v @ transposed, y, np.zeros(len(x)))
        rivals = (
            np.linalg.solve(matrix.T @ matrix + weight * steps.T @ steps, matrix.T @ y)
            for weight in np.logspace(-12, 4, 65)
        )
        best = min(np.mean((rival - x) ** 2) for rival in rivals)
        rows.append([np.mean((found.x.numpy() - x) ** 2), best, _covered(found, x)])
    return np.mean(rows, 0)


def inverting_equations() -> None:
    if not CLASSIC.is_file():
        print(f"\ninverting_equations is skipped, as {CLASSIC} is missing")
        return

    def rows() -> Iterator[list[str]]:
        ratios, shares = collections.defaultdict(list), collections.defaultdict(list)
        for equation in runpy.run_path(str(CLASSIC))["INTEGRAL_EQUATIONS"]:
            row = [equation.__name__]
            for correlation in (0, 0.85):
                ours, best, covered = np.transpose(
                    [_on_an_equation(*equation(), level, correlation) for level in (1e-2, 1e-3)]
                )
                ratios[correlation] += list(ours / best)
                shares[correlation] += list(covered)
                row += ["{:.2f}, {:.2f}".format(*ours / best), f"{covered.mean():.0%}"]
            yield row
        means = ((statistics.geometric_mean(ratios[k]), np.mean(shares[k])) for k in ratios)
        yield ["All", *(text for a, b in means for text in (f"{a:.2f}", f"{b:.0%}"))]

    header = ["Equation", "White, 1% and 0.1%", "Covered", "Correlated by 0.85", "Covered"]
    table("Integral equations: the mean square error over Tikhonov's at its best", header, rows())


def inverting_noise() -> None:
    times, truth = torch.linspace(0, 1, 100).double(), np.array([3, 2.0])

    def decay(p: torch.Tensor) -> torch.Tensor:
        return p[:, :1] * torch.exp(-p[:, 1:] * times)

    def row(name: str, correlation: float, power: int) -> list[str]:
        random, clean, rows = (
            np.random.default_rng(0),
            decay(torch.tensor(truth)[None])[0].numpy(),
            [],
        )
        for _ in range(_FITS):
            y = clean + 0.05 * clean**power * _correlated(random, correlation, len(clean))
            found, plain = (
                quiet_invert(decay, y, [1, 1.5], noise=kind) for kind in ("auto", "white")
            )
            growth = (found.std / plain.std).mean().item()
            rows.append(
                [_covered(found, truth), _covered(plain, truth), bool(found.concerns), growth]
            )
        *shares, growth = np.mean(rows, 0)
        return [name, *(f"{share:.0%}" for share in shares), f"{growth:.2f}×"]

    kinds = [("White", 0, 0), ("Correlated by 0.5", 0.5, 0), ("By 0.9", 0.9, 0), ("Relative", 0, 1)]
    header = [
        "Noise",
        "In the 90% interval",
        "If taken for white",
        "Warned of",
        "Bars, over white's",
    ]
    table("Two parameters of a decay, from 100 readings", header, (row(*kind) for kind in kinds))


class _PositiveNormal(Normal):
    """A Gaussian cut off at 0. Its density lacks only a constant."""

    support = constraints.positive


def sampling_pelts() -> None:
    if not CLASSIC.is_file():
        print(f"\nsampling_pelts is skipped, as {CLASSIC} is missing")
        return
    theirs = runpy.run_path(str(CLASSIC))
    prior: dict[str, Any] = dict.fromkeys(("birth", "death"), _PositiveNormal(1.0, 0.5))
    prior |= dict.fromkeys(("eaten", "fed"), _PositiveNormal(0.05, 0.05))
    prior |= dict.fromkeys(("hares", "lynxes"), LogNormal(float(np.log(10)), 1.0))

    def row(seed: int) -> list[str]:
        box, y, started = (
            paladmm.BlackBox(theirs["log_pelts"]),
            np.log(theirs["PELTS"]),
            time.perf_counter(),
        )
        sigma = LogNormal(-torch.ones(2), 1)
        draws = paladmm.sample(
            box, y, prior, sigma=sigma, gradients=20_000, seed=seed, verbose=False
        )
        parts = draws.x | {"sigma": draws.sigma}
        apart = max(
            np.abs((parts[name].mean((0, 1)).numpy() - mean) / deviation).max()
            for name, (mean, deviation) in theirs["PELTS_POSTERIOR"].items()
        )
        figures = (
            f"{apart:.2f}",
            f"{min(draws.ess.values()):.0f}",
            f"{time.perf_counter() - started:.0f} s",
        )
        return [str(seed), *figures, str(len(draws.concerns))]

    header = ["Seed", "Farthest mean, in deviations", "Least effective size", "Time", "Warnings"]
    table("The pelts at 20,000 gradients, against posteriordb", header, [row(0)])
