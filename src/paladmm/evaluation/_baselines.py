"""The methods that `evaluation.baselines` can name. A function's arguments are its options."""

import inspect
import itertools
import math
from collections.abc import Callable, Collection, Iterator
from typing import Any

import torch
from torch import Tensor

from paladmm._batches import squared_norm
from paladmm._config import Evaluation
from paladmm._errors import InputError, require_count, require_number, suggest
from paladmm._parts import build_part
from paladmm.data._base import Split
from paladmm.physics._base import Physics
from paladmm.priors._base import L1, Prior
from paladmm.priors._wavelet import Wavelet
from paladmm.solvers._baselines import admm, gradient_descent
from paladmm.solvers._schedule import Schedule
from paladmm.solvers._step import Parameters
from paladmm.solvers._theorem import estimate_lipschitz
from paladmm.solvers._unroll import Problem, iterates

from . import _fiber_baselines as fiber
from ._filters import Wiener, bilateral
from ._method import SOLVES_PER_GRADIENT, Context, Method


def _filter(label: str, function: Callable[[Tensor], Tensor]) -> Method:
    return Method(label, lambda problem, _: [function(problem.y)])


def degraded(context: Context) -> Method:
    return _filter("Degraded", lambda y: y)


def gauss(context: Context, sigma: float = 0.5) -> Method:
    return _filter("Gauss", lambda y: bilateral(y, sigma, math.inf))


def bilateral_filter(
    context: Context, sigma_space: float = 1.0, sigma_range: float = 0.02
) -> Method:
    return _filter("Bilateral", lambda y: bilateral(y, sigma_space, sigma_range))


def wavelet_threshold(context: Context, tau: float = 0.01) -> Method:
    return _filter("WT", lambda y: Wavelet().prox(y, torch.tensor(tau)))


def wiener(context: Context, pairs: int = 4000) -> Method:
    batches = itertools.islice(context.data.training_stream(50, context.snr_db), -(-pairs // 50))
    return _filter("Wiener", Wiener((x, y) for x, y, _, _ in batches if x is not None))


def gd(context: Context, step: float | None = None, iterations: int | None = None) -> Method:
    """Without a `step`, the one that does best on validation data."""
    count = iterations or context.model.schedule.iterations
    size = step or _best_step(context, count)
    return Method(
        "GD",
        lambda problem, _: gradient_descent(problem.gradient, problem.x0, size, count),
        SOLVES_PER_GRADIENT,
    )


@torch.no_grad()
def _best_step(context: Context, iterations: int) -> float:
    x, y, _, _ = context.data.sample(256)
    problem = context.model._problem(y)
    unit = 2 / estimate_lipschitz(problem.physics, problem.x0, y)
    if x is None:
        return unit

    def error(step: float) -> float:
        *_, estimate = gradient_descent(problem.gradient, problem.x0, step, iterations)
        return squared_norm(estimate - x).mean().nan_to_num(math.inf).item()

    return min((unit * 2 ** (power / 2) for power in range(-12, 6)), key=error)


def pa_ladmm(
    context: Context,
    l_x: float | None = None,
    l_z: float | None = None,
    rho: float | None = None,
    lam: float | None = None,
    iterations: int | None = None,
    prior: dict[str, Any] | None = None,
) -> Method:
    """Untrained. What is not given is taken from where the model's training started."""
    start: Any = context.config.solver
    values = l_x or start.l_x, l_z or start.l_z, rho or start.rho, lam or start.lam
    schedule = Schedule(*values, iterations=iterations or start.iterations)
    regulariser = _untrained_prior(context, prior)

    def path(problem: Problem, _: Tensor | None) -> Iterator[Tensor]:
        return iterates(problem._replace(prior=regulariser, schedule=schedule, level=None))

    return Method("PA-LADMM", path, SOLVES_PER_GRADIENT)


def _untrained_prior(context: Context, spec: dict[str, Any] | None) -> Prior:
    if spec is not None:
        return build_part("evaluation.baselines.pa_ladmm.prior", spec, trust=False)
    if not any(weight.requires_grad for weight in context.model.prior.parameters()):
        return context.model.prior
    # The model was built from this spec, so it has already been found trustworthy.
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(context.config.seed)
        return build_part("prior", context.config.prior, trust=True)


def standard_admm(
    context: Context, l_x: float = 50.0, rho: float = 10.0, lam: float = 1.0, inner: int = 5
) -> Method:
    parameters = Parameters(*torch.tensor([l_x, rho, rho, lam], dtype=torch.float32))
    count = context.model.schedule.iterations
    return Method(
        f"ADMM ({inner} inner steps)",
        lambda problem, _: admm(problem.gradient, L1().prox, problem.x0, parameters, count, inner),
        inner * SOLVES_PER_GRADIENT,
    )


# name: (builder, the medium it needs)
_BASELINES: dict[str, tuple[Callable[..., Method], str | None]] = {
    "degraded": (degraded, "image"),
    "gauss": (gauss, "image"),
    "bilateral": (bilateral_filter, "image"),
    "wt": (wavelet_threshold, "image"),
    "wiener": (wiener, "image"),
    "gd": (gd, None),
    "pa_ladmm": (pa_ladmm, None),
    "admm": (standard_admm, None),
    "dbp": (fiber.dbp, "waveform"),
    "dbp_least_squares": (fiber.dbp_least_squares, "waveform"),
    "pa_ista_published": (fiber.pa_ista_published, "waveform"),
    "pa_ista": (fiber.pa_ista, "waveform"),
    "oracle_support": (fiber.oracle_support, "waveform"),
    "oracle_modulus": (fiber.oracle_modulus, "waveform"),
}

# These have nothing that was tuned for one SNR, so a sweep is fair to them.
SWEPT = ("degraded", "wiener", "dbp_least_squares", "oracle_support", "oracle_modulus")

_NEED_TRUTH = ("wiener", "pa_ista_published", "pa_ista", "oracle_support", "oracle_modulus")


def _chosen(settings: Evaluation) -> dict[str, dict[str, Any]]:
    return {name: options for name, options in settings.baselines.items() if options is not None}


def check_baselines(settings: Evaluation, physics: Physics) -> None:
    for name, options in _chosen(settings).items():
        key = f"evaluation.baselines.{name}"
        if name not in _BASELINES:
            raise InputError(f"unknown key {key}; {suggest(name, _BASELINES)}")
        builder, medium = _BASELINES[name]
        if medium not in (None, physics._medium):
            raise InputError(f"{key} is for {medium}s, which this physics does not measure")
        known = dict(list(inspect.signature(builder).parameters.items())[1:])
        for option, value in options.items():
            if option not in known:
                raise InputError(f"unknown key {key}.{option}; {suggest(option, known)}")
            if known[option].annotation in (int, int | None):
                require_count(f"{key}.{option}", value, at_least=int(option != "updates"))
            elif option != "prior":
                require_number(f"{key}.{option}", value, above=0)


def build_methods(context: Context, only: Collection[str] | None = None) -> list[Method]:
    """The baselines in the config's order, then the model, then the oracles."""
    has_truth = context.data.batch(Split.TEST, [0]).x is not None
    methods = [
        _BASELINES[name][0](context, **options)
        for name, options in _chosen(context.config.evaluation).items()
        if (only is None or name in only) and (has_truth or name not in _NEED_TRUTH)
    ]
    ours = Method("DU-PA-LADMM", lambda problem, _: iterates(problem), SOLVES_PER_GRADIENT)
    return sorted([*methods, ours], key=lambda method: method.is_oracle)
