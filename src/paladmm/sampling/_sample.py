"""`paladmm.sample`."""

import importlib.util
from collections.abc import Mapping
from typing import Any

import torch
from tqdm import tqdm

from paladmm.base._concerns import Code, Concern, warn
from paladmm.base._errors import InputError, require_count
from paladmm.judging._fit import highest_chi2
from paladmm.physics._named import WHOLE
from paladmm.physics._weighted import misfit_over_noise, readings_in
from paladmm.posing._problem import Problem
from paladmm.posing._single import pose_single

from ._chains import run_chains
from ._draws import Draws, mixing, mixing_concerns
from ._target import Coordinates, Target
from ._warm_up import laplace_frame

_MOST_UNKNOWNS, _LEAST_GRADIENTS, _LEAST_DRAWS = 2000, 1000, 4
_MODE_SHARE = 0.1  # of the gradients, at most


def sample(
    physics: Any,
    y: Any,
    prior: Any,
    *,
    sigma: Any,
    mask: Any = None,
    gradients: int = 200_000,
    chains: int = 4,
    seed: int = 0,
    verbose: bool = True,
) -> Draws:
    """Draws from the posterior of x under Gaussian noise, with Pyro's NUTS and nothing to tune.

    It suits up to a few hundred real unknowns. A FitWarning tells of chains that have not mixed,
    and of draws that do not explain y. A posterior with several modes may be missed in silence,
    as all chains start near one. It needs `pip install 'paladmm[sampling]'`.

    Args:
        physics: takes a batch of signals, as everywhere. Where it raises or gives NaN, x counts
            as impossible.
        y: the readings, with no batch axis and NaN where one is missing; for `Sensors`, a dict.
        prior: a torch distribution whose draws have x's shape, or a dict of them.
        sigma: the noise's deviation, for all readings or for each.
        mask: True where a reading exists.
        gradients: the most to spend on everything, over all chains.
        verbose: show a progress bar, and print the result.
    """
    if importlib.util.find_spec("pyro") is None:
        raise InputError("sample needs Pyro: pip install 'paladmm[sampling]'")
    if sigma is None:
        raise InputError("sample needs sigma; paladmm.invert can estimate it")
    require_count("gradients", gradients, at_least=_LEAST_GRADIENTS)
    require_count("chains", chains, 2, gradients // 250)
    is_named = isinstance(prior, Mapping)
    bar = tqdm(
        total=gradients, desc="sampling", unit=" gradients", mininterval=1, disable=not verbose
    )
    with bar, torch.random.fork_rng(devices=[]), torch.inference_mode(False), torch.enable_grad():
        torch.default_generator.manual_seed(require_count("seed", seed, at_least=0))
        coordinates = Coordinates(prior if is_named else {WHOLE: prior})
        require_count("the number of unknowns", coordinates.size, at_most=_MOST_UNKNOWNS)
        typical = coordinates.signals(coordinates.draw(255).median(0, True).values)
        problem = pose_single(physics, y, mask, sigma, typical, is_named, bar.write)
        target = Target(problem, coordinates, bar.update)
        frame = laplace_frame(target, round(_MODE_SHARE * gradients))
        stretch = run_chains(target, frame, chains, gradients)
    u = stretch.u[1:].transpose(0, 1)
    if u.shape[1] < _LEAST_DRAWS:
        raise InputError(f"{gradients:,} gradients gave only {u.shape[1]} draws; give many more")
    rows = coordinates.signals(u.flatten(0, 1))
    x = {name: part.unflatten(0, u.shape[:2]) for name, part in rows.items()}
    figures = {name: mixing(part) for name, part in x.items()}
    r_hat, ess = ({name: pair[k] for name, pair in figures.items()} for k in range(2))
    concerns = mixing_concerns(
        r_hat, ess, stretch.divergences / u.shape[:2].numel(), target.failures
    )
    concerns += _misfit_concerns(problem, torch.cat([part[-1].flatten() for part in rows.values()]))
    found, r_hats, sizes = (parts if is_named else parts[WHOLE] for parts in (x, r_hat, ess))
    draws = Draws(found, r_hats, sizes, target.spent, stretch.divergences, concerns)
    if verbose:
        print(draws)
    warn(*concerns)
    return draws


@torch.no_grad()
def _misfit_concerns(problem: Problem, row: torch.Tensor) -> list[Concern]:
    """Objects to a draw whose χ² is far beyond chance: the posterior is then of a wrong model."""
    x = row.to(problem.x0).view_as(problem.x0)
    ratio = misfit_over_noise(problem.physics, x, problem.y).item()
    if ratio**2 <= highest_chi2(readings_in(problem.physics, problem.y).item()):
        return []
    text = (
        f"the draws miss y by {ratio:.3g} times the noise, so their spread is too small: check "
        f"sigma, the prior and the physics"
    )
    return [Concern(text, Code.DOES_NOT_FIT)]
