"""`paladmm.sample`."""

import importlib.util
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from paladmm.base._batches import off_the_cpu, on_device_of
from paladmm.base._concerns import Code, Concern, warn
from paladmm.base._errors import InputError, require_count
from paladmm.inference.noise._noise_kinds import stated_noise
from paladmm.inference.posterior._concerns import rough_concerns
from paladmm.inference.problem._single import pose_single
from paladmm.physics._named import WHOLE
from paladmm.physics.black_box._solves import Troubles, again_if_stale
from paladmm.solvers.judging._fit import above_the_noise

from ._chains import run_chains
from ._draws import Draws
from ._likelihood import Likelihood, without_priors
from ._mixing import mixing, mixing_concerns
from ._target import Coordinates, Target
from ._warm_up import laplace_frame

_MOST_UNKNOWNS, _LEAST_GRADIENTS, _LEAST_DRAWS = 2000, 1000, 4
_MODE_SHARE = 0.15  # of the gradients, at most


@again_if_stale
def sample(
    physics: Any,
    y: Any,
    prior: Any,
    *,
    sigma: Any = None,
    noise: Any = "white",
    mask: Any = None,
    gradients: int = 200_000,
    chains: int = 4,
    seed: int = 0,
    verbose: bool = True,
) -> Draws:
    """Draws from the posterior of x, with Pyro's NUTS and nothing to tune.

    It suits up to a few hundred real unknowns. A FitWarning tells of chains that have not mixed,
    of draws that do not explain y, and of another mode if a descent from the prior has found
    one. It needs `pip install 'paladmm[sampling]'`.

    Args:
        physics: takes a batch of signals, as everywhere. Where it raises or gives NaN, x counts
            as impossible.
        y: the readings, with no batch axis and NaN where one is missing; for `Sensors`, a dict.
        prior: a torch distribution whose draws have x's shape, or a dict of them.
        sigma: the noise's deviation, for all readings or for each; or a torch distribution of
            it, whose shape broadcasts against y. Under relative noise it is a share of F(x).
        noise: as for `invert`, but not "auto". "correlated" with no number is drawn too.
        mask: True where a reading exists.
        gradients: the most to spend on everything, over all chains.
        verbose: show a progress bar, and print the result.
    """
    if importlib.util.find_spec("pyro") is None:
        raise InputError("sample needs Pyro: pip install 'paladmm[sampling]'")
    sigma, noise_priors = without_priors(sigma)
    kinds, sigma = stated_noise(noise, sigma, physics, y)
    if sigma is None:
        raise InputError(
            "sample needs sigma, as numbers or a prior; paladmm.invert can estimate it"
        )
    if any(kind.is_auto for kind in kinds.values()):
        raise InputError('sample needs the kind of noise; paladmm.invert finds it with "auto"')
    require_count("gradients", gradients, at_least=_LEAST_GRADIENTS)
    require_count("chains", chains, 2, gradients // 250)
    is_named = isinstance(prior, Mapping)
    bar = tqdm(
        total=gradients, desc="sampling", unit=" gradients", mininterval=1, disable=not verbose
    )
    with bar, torch.random.fork_rng(devices=[]), torch.inference_mode(False), torch.enable_grad():
        torch.default_generator.manual_seed(require_count("seed", seed, at_least=0))
        of_x = Coordinates(prior if is_named else {WHOLE: prior})
        require_count("the number of unknowns", of_x.size, at_most=_MOST_UNKNOWNS)
        like = torch.zeros(0).double() if (like := off_the_cpu(y)) is None else like
        typical = of_x.parts(of_x.draw(255).median(0, True).values)
        typical = {name: on_device_of(like, part) for name, part in typical.items()}
        problem = pose_single(
            physics, y, mask, sigma, typical, is_named, bar.write, troubles := Troubles()
        )
        target = Target(
            problem, of_x, Likelihood(problem, kinds, noise_priors), bar.update, troubles
        )
        frame, rivals = laplace_frame(target, round(_MODE_SHARE * gradients))
        stretch = run_chains(target, frame, chains, gradients)
        with troubles.confirming():
            misfit_concerns = _misfit_concerns(target, stretch.u[-1, -1])
    u = stretch.u[1:].transpose(0, 1)
    if u.shape[1] < _LEAST_DRAWS:
        raise InputError(f"{gradients:,} gradients gave only {u.shape[1]} draws; give many more")
    x, settings = of_x.parts(u[..., : of_x.size]), target.of_noise.parts(u[..., of_x.size :])
    figures = {key: mixing(part) for key, part in (x | settings).items()}
    r_hat, ess = (torch.cat([pair[k].flatten() for pair in figures.values()]) for k in range(2))
    share = stretch.divergences / u.shape[:2].numel()
    concerns = mixing_concerns(r_hat, ess, share, target.failures, troubles.first)
    concerns += rough_concerns(troubles)
    concerns += misfit_concerns + _rival_concerns(of_x, u, rivals)

    def for_user(parts: dict[str, Tensor], whole: str | None) -> Any:
        parts = {name: on_device_of(like, part) for name, part in parts.items()}
        return parts or None if whole is None else parts.get(whole, parts or None)

    whole = None if is_named else WHOLE
    draws = Draws(
        for_user(x, whole),
        r_hat=for_user({name: figures[name][0] for name in x}, whole),
        ess=for_user({name: figures[name][1] for name in x}, whole),
        gradients=target.spent,
        divergences=stretch.divergences,
        concerns=concerns,
        **{
            kind: for_user(
                {name: part for (own, name), part in settings.items() if own == kind}, ""
            )
            for kind in ("sigma", "correlation")
        },
    )
    if verbose:
        print(draws)
    warn(*concerns)
    return draws


def _misfit_concerns(target: Target, u: Tensor) -> list[Concern]:
    """Objects to a draw whose χ² is far beyond chance: the posterior is then of a wrong model."""
    if (cause := above_the_noise(*target.chi2(u))) is None:
        return []
    text = f"the draws miss y: {cause}. Their spread is too small; check sigma, prior and physics"
    return [Concern(text, Code.DOES_NOT_FIT)]


def _rival_concerns(of_x: Coordinates, u: Tensor, rivals: list[Tensor]) -> list[Concern]:
    """Tells of a mode about as high as the chains', which lies beyond all their draws."""
    draws = u.flatten(0, 1)
    lowest, highest, margin = draws.amin(0), draws.amax(0), draws.std(0)
    for rival in rivals:
        if ((rival < lowest - margin) | (rival > highest + margin)).any():
            parts = of_x.parts(rival[: of_x.size]).items()
            place = ", ".join(
                f"{k} = {np.array2string(v.numpy(), precision=4, threshold=8)}" for k, v in parts
            )
            text = f"the posterior has another mode that the draws leave out, near {place}"
            return [Concern(f"{text}; a narrower prior samples one at a time", Code.RIVAL_MODE)]
    return []
