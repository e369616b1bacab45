"""What `invert` returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from paladmm.base._concerns import Concern
from paladmm.base._errors import require_level
from paladmm.solvers._loop import Result, Status

from ._concerns import undetermined
from ._posterior import Posterior
from ._search import Outcome

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PRINTED = 32  # lone numbers


@dataclass(frozen=True)
class Inversion:
    """The result of `invert`. Printing it gives a report.

    A dict stands for x and the like if x0 is a dict, and for y and the like under `Sensors`.

    Attributes:
        x: the estimate, shaped like x0.
        std: each entry's standard deviation in the linearised posterior, in x's units.
        resolution: from 0, where the prior alone decides an entry, to 1, where the data does.
        chi2: the mean of (residual / σ)² over the readings that were used, with σ as it was
            given, or else as it was found.
        weight: of the prior, beside ½‖(F(x) − y)/σ‖², in which σ is 1 if it was not given.
        sigma: the noise's deviation as it was found: a number, or one for each reading.
        noise_scale: `sigma` over the σ that was given.
        residuals: y − F(x), with NaN for a missing reading.
        outliers: True for a reading that was set aside.
        undetermined: the names of the parameters that the data leaves open.
        status: CONVERGED only if the iteration has settled and the result fits the data.
        iterations: how many were run. Each takes one Jacobian.
        concerns: the warnings that were given. Each is a string with a `code` and `readings`.
        stop: why the search ended, in words.
        std_error, resolution_error: the sampling errors of `std`, as a share of it, and of
            `resolution`. They are 0 unless the problem is too large to factorise.
    """

    x: Any
    std: Any
    resolution: Any
    chi2: float
    weight: Any
    sigma: Any
    noise_scale: float
    residuals: Any
    outliers: Any
    undetermined: list[str]
    status: Status
    iterations: int
    concerns: list[Concern]
    _posterior: Posterior = field(repr=False)
    stop: str = ""
    std_error: float = 0.0
    resolution_error: float = 0.0

    def interval(self, level: float = 0.9) -> tuple[Any, Any]:
        """Returns bounds that hold each entry with this probability, if the linearised model holds.

        They keep to the bounds on x, and for a positive quantity are symmetric in its logarithm.
        """
        lower, upper = map(self._posterior.shaped, self._posterior.interval(require_level(level)))
        return lower, upper

    def figure(self, points: Any = None) -> "Figure":
        """Draws the estimate, faded where it is not resolved, the residuals and the weight's curve.

        `points` are the positions of a mesh's entries, as (entries, 2).
        """
        from ._figure import draw

        return draw(self._posterior, points)

    def __str__(self) -> str:
        def shown(value: Any) -> str:
            if isinstance(value, dict):
                return ", ".join(f"{name} {shown(part)}" for name, part in value.items())
            return f"{float(torch.as_tensor(value).nanmedian()):.3g}"

        posterior = self._posterior
        lines = [
            f"{self.status.name} after {self.iterations} iterations, with χ² = {self.chi2:.3g}"
        ]
        lines += [f"weight: {shown(self.weight)}"] * bool(posterior.unknowns.fields)
        scale = f", {self.noise_scale:.3g} times the σ given" * (self.noise_scale != 1)
        lines += [f"noise: {shown(self.sigma)}{scale}"]
        x, std = posterior.unknowns.signal(posterior.u), posterior.std
        for k in np.flatnonzero(posterior.unknowns.is_lone)[:_MOST_PRINTED].tolist():
            lines.append(f"{posterior.unknowns.label(k)} = {x[k]:.6g} ± {std[k]:.2g}")
        if held := np.count_nonzero(posterior.pull[~posterior.unknowns.is_lone]):
            lines.append(f"{held} entries rest on their bounds")
        if self.std_error:
            lines.append(
                f"from random probes: each std is good to {self.std_error:.0%}, and the "
                f"resolution, a mean over neighbours, to {self.resolution_error:.2g}"
            )
        return "\n".join(lines)


def summarise(outcome: Outcome, posterior: Posterior, judged: Result) -> Inversion:
    """Returns a search's outcome in the user's units and shapes."""
    residuals, readings = outcome.residuals, outcome.chooser.readings
    weights, scale = outcome.chooser.weights, posterior.scale
    knows_noise = residuals.problem.readings.sigma is not None

    def for_user(values: np.ndarray, finish: Callable[[Tensor], Any] = lambda part: part) -> Any:
        parts = residuals.problem.readings.arrangement.parts(residuals.like_y(values))
        finished = {name: finish(part[0]) for name, part in parts.items()}
        return finished.get("", finished)

    errors = posterior.errors[~readings.is_wild] * (scale if knows_noise else scale / scale)
    noise = scale / readings.factors / residuals.weights
    return Inversion(
        x=posterior.shaped(residuals.unknowns.signal(outcome.u)),
        std=posterior.shaped(posterior.std),
        resolution=posterior.shaped(posterior.resolution),
        chi2=float(np.square(errors).mean()),
        weight=weights if len(weights) > 1 else next(iter(weights.values()), 0.0),
        sigma=for_user(noise, lambda part: _one_number_if_even(part.abs())),
        noise_scale=scale if knows_noise else 1.0,
        residuals=for_user(-outcome.residual / residuals.weights),
        outliers=for_user(1.0 * readings.is_wild, lambda part: part.abs() > 0),
        undetermined=undetermined(posterior),
        status=Status(int(judged.status)),
        iterations=len(outcome.path),
        concerns=judged.concerns,
        _posterior=posterior,
        stop=outcome.stop.value,
        std_error=posterior.spread.std_error,
        resolution_error=posterior.spread.resolution_error,
    )


def _one_number_if_even(sigma: Tensor) -> Tensor | float:
    known = sigma[~sigma.isnan()]
    if len(known) and known.max() > (1 + 1e-5) * known.min():
        return sigma
    return known.mean().item()
