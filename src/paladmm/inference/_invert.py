"""`paladmm.invert`: one measurement, no training signals, and an answer with error bars."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from paladmm.base import _limits
from paladmm.base._batches import as_tensor, at_least_single, in_precision, off_the_cpu
from paladmm.base._concerns import warn
from paladmm.base._errors import InputError, require_choice, require_count, require_number
from paladmm.inference.problem._single import pose_single
from paladmm.physics._named import WHOLE
from paladmm.physics.black_box._black_box import BlackBox
from paladmm.physics.black_box._solves import Troubles, again_if_stale

from .noise._noise_kinds import stated_noise
from .posterior._checking_derivative import derivative_concerns
from .posterior._concerns import (
    error_bar_concerns,
    estimate_concerns,
    failure_concerns,
    rough_concerns,
)
from .posterior._estimating import posterior_at
from .posterior._result import Inversion, summarise
from .priors._stated_priors import Own
from .problem._unknowns import Default, Unknowns, find_unknowns
from .search._choosing import Options
from .search._parameters_or_field import estimate_either
from .search._refitting import Voice
from .search._search import Iterate

_AUTO = Default("auto")


@again_if_stale
def invert(
    physics: Any,
    y: Any,
    x0: Any,
    *,
    sigma: Any = None,
    prior: Any = _AUTO,
    noise: Any = _AUTO,
    positive: Any = False,
    edges: Any = None,
    points: Any = None,
    bounds: Any = None,
    reference: Any = None,
    weight: float | str | Mapping[str, float] = "evidence",
    mask: Any = None,
    robust: bool = True,
    iterations: int | None = None,
    verbose: bool = True,
) -> Inversion:
    """Estimates x and its error bars from one measurement, with no training signals.

    Parameters get the least-squares estimate. A field gets the Gaussian prior and the weight that
    make the data likeliest. A FitWarning tells of a result that does not fit, of outliers, and of
    parameters that the data leaves open.

    Args:
        physics: takes a batch of signals, as everywhere. `BlackBox` wraps a function of one.
        y: the readings, with no batch axis and NaN where one is missing; for `Sensors`, a dict.
        x0: the start: an array of one to three axes, or a dict of arrays and numbers. For a
            dict, the settings from `positive` to `weight` may be dicts too, and so may `prior`.
        sigma: the noise's deviation, for all readings or for each; None if it is not known.
        prior: "auto", which weighs the next two against each other; "smooth", "matern", "blocky",
            "sparse", a `Prior`, a Gaussian's (mean, deviation), a torch `MultivariateNormal`, a
            SciPy sparse R for ‖R(x − reference)‖², or None. Single numbers have none unless a dict
            names them. Under "auto", nor do lists of parameters.
        noise: "white", "correlated", "relative", "poisson", or the covariance of y.ravel(). For
            `Sensors` it may be a dict. "auto" fits parameters as "white" does, and widens their
            error bars if the residuals call for it. For a field it is white, or correlated.
        positive: True works in logarithms.
        edges: (E, 2) pairs of neighbours, for a mesh.
        points: (entries, 1 to 3) positions, with or without edges.
        bounds: (lower, upper), each None, a number or one for each entry. Equal ones fix an entry.
        reference: a model to which x keeps where the data says nothing.
        weight: a number, or "discrepancy" for the weight at which χ² is 1. With either, the
            default prior is "smooth".
        mask: True where a reading exists.
        robust: False keeps outliers. With `prior=None`, the default noise is then white.
        iterations: the most Jacobians in one fit; by default 50, or 500 for each parameter if x
            has no field.
        verbose: print each iteration's χ², and the result.

    >>> y = torch.tensor([2.1, 3.9, 6.0, 8.1, 9.9])
    >>> line = lambda p: p["slope"].outer(torch.arange(1, 6))
    >>> found = invert(line, y, x0={"slope": 1.0}, verbose=False)
    >>> print(f"{found.x['slope']:.3f} ± {found.std['slope']:.3f}")
    1.996 ± 0.013
    """

    def say(line: str) -> None:
        if verbose:
            print(line, flush=True)

    def progress(number: int, iterate: Iterate) -> None:
        misfit = f"RMS residual {iterate.misfit**0.5:.3g}"
        words = [misfit if sigma is None else f"χ² = {iterate.misfit:.3g}"]
        words += [f"weight {weight:.3g}" for weight in iterate.weights.values()]
        say(f"iteration {number}: {', '.join(words)}")

    _check_size("x0", x0, _limits.GRID_POINTS)
    _check_size("y", y, _limits.VALUES)
    if iterations is not None:
        require_count("iterations", iterations, at_most=_limits.ITERATIONS)
    start = _as_parts(x0, y)
    is_by_evidence = isinstance(weight, str) and weight == "evidence"
    unnamed = "auto" if is_by_evidence else "smooth"
    described = functools.partial(
        find_unknowns, start, prior, positive, bounds, edges, reference, points, unnamed
    )
    _check_weight(weight, unknowns := described())
    noise = "white" if noise is _AUTO and prior is None and not robust else noise
    kinds, sigma = stated_noise(noise, sigma, physics, y)
    troubles = Troubles(shows_progress=verbose)
    options = Options(weight, robust, kinds, is_by_evidence, iterations)
    lower, upper = map(torch.from_numpy, unknowns.limits)
    is_named = isinstance(x0, Mapping)
    try:
        with torch.no_grad():
            problem = pose_single(
                physics, y, mask, sigma, start, is_named, say, troubles, (lower, upper)
            )
            outcome = estimate_either(problem, described, options, troubles, Voice(say, progress))
            if any(isinstance(part, BlackBox) for part in problem.unweighted.modules()):
                with troubles.confirming():  # its cache may hold another solver's answer
                    outcome.residuals(outcome.choices.gaussian.at.u)
            posterior, noise = posterior_at(outcome, is_named)
            concerns = estimate_concerns(outcome, "; robust=False keeps them")
            concerns += rough_concerns(troubles) or derivative_concerns(outcome)
    except MemoryError as error:
        raise InputError(f"this problem is too large for the memory: {error}") from None
    concerns += failure_concerns(troubles, concerns) + error_bar_concerns(posterior)
    posterior.notes.extend(filter(None, [str(troubles)]))
    if not posterior.unknowns.fields and (reference is not None or not is_by_evidence):
        posterior.notes.append("weight and reference are for fields, and x has none; name a prior")
    found = summarise(outcome, posterior, noise, concerns)
    say(str(found))
    warn(*found.concerns)
    return found


def _check_size(name: str, given: Any, limit: int) -> None:
    """Refuses an absurd size before anything is copied."""
    parts = given.values() if isinstance(given, Mapping) else [given]
    size = sum(math.prod(getattr(part, "shape", ())) for part in parts)
    require_count(f"the size of {name}", size, at_least=0, at_most=limit)


def _as_parts(x0: Any, y: Any = None) -> dict[str, Tensor]:
    """Returns a start's parts as batches of one, in one precision. Plain numbers take any.

    A start on the CPU takes y's precision and device, if y is elsewhere.
    """
    given = dict(x0) if isinstance(x0, Mapping) else {WHOLE: x0}
    parts = {k: at_least_single(as_tensor(v, f"x0's {k}").detach()) for k, v in given.items()}
    if not parts or not all(part.numel() for part in parts.values()):
        raise InputError("x0 is empty")
    typed = [parts[name] for name, value in given.items() if _has_a_precision(value)]
    if all(part.is_cpu for part in typed) and (like := off_the_cpu(y)) is not None:
        typed = [like]
    is_single = typed and all(part.real.dtype == torch.float32 for part in typed)
    dtype = torch.float32 if is_single else torch.float64
    device = typed[0].device if typed else None
    return {name: in_precision(part, dtype).to(device)[None] for name, part in parts.items()}


def _has_a_precision(value: Any) -> bool:
    """Whole numbers have none, and float32 would round a date."""
    return hasattr(value, "dtype") and (
        (v := as_tensor(value)).is_floating_point() or v.is_complex()
    )


def _check_weight(weight: Any, unknowns: Unknowns) -> None:
    names = [
        p.name
        for p in unknowns.fields
        if not (isinstance(p.prior, Own) and p.prior.mean is not None)
    ]
    if isinstance(weight, str):
        require_choice("weight, unless it is a number,", weight, ("evidence", "discrepancy"))
    elif unknowns.fields and not names:
        raise InputError("a Gaussian prior is taken as it is, and so takes no weight")
    elif not isinstance(weight, Mapping):
        require_number("weight", weight, above=0)
    elif set(weight) != set(names):
        raise InputError(f"weight must have a number for each field: {', '.join(names)}")
    else:
        for name in names:
            require_number(f"the weight of {name}", weight[name], above=0)
