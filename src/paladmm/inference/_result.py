"""What `invert` returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from paladmm.base._errors import require_level
from paladmm.posing._problem import Problem
from paladmm.solvers._loop import Status

from ._gauss_newton import Iterate
from ._jacobian import Residuals, as_array
from ._posterior import Posterior, posterior_at
from ._unknowns import Unknowns
from ._verdict import by_sensor, concerns_of, listed, names_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_UNRESOLVED = 0.1  # the data's share in a lone number that has a prior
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
        concerns: the warnings that were given.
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
    concerns: list[str]
    _posterior: Posterior = field(repr=False)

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
        return "\n".join(lines)


def summarise(
    problem: Problem, unknowns: Unknowns, last: Iterate, iterations: int, is_named: bool
) -> Inversion:
    """Returns the result at the last iterate, judged."""
    residuals, (physics, _, given) = Residuals(problem, unknowns), problem.readings
    posterior = posterior_at(problem, unknowns, last, is_named)
    readings, scale = last.readings, last.choice.scale
    is_missing = residuals.spread_out(np.ones((1, len(last.residual)))) == 0

    def like_y(values: np.ndarray) -> Tensor:
        return residuals.spread_out(values[None]).masked_fill(is_missing, torch.nan)

    def for_user(batch: Tensor, finish: Callable[[Tensor], Any] = lambda part: part) -> Any:
        parts = {name: finish(part) for name, part in by_sensor(physics, batch).items()}
        return parts.get("", parts)

    found = like_y(-last.residual / residuals.weights)
    outliers = like_y(1.0 * readings.is_wild).abs() > 0
    misfits, wild = concerns_of(problem.readings, found, outliers)
    concerns = misfits + [f"{note}; robust=False keeps them" for note in wild]
    if unchecked := names_of(physics, like_y(1.0 * readings.is_unchecked).abs() > 0):
        concerns.append(
            f"a sharp feature of x rests on {listed(unchecked)} alone, which may be wild; "
            f"mask it to compare"
        )
    if not last.is_converged:
        concerns.append(
            f"it has not converged after {iterations} iterations; allow more, or check the "
            f"physics' derivative"
        )
    if not posterior.is_sure:
        concerns.append("its error bars may be too narrow, as their linear solves did not converge")
    if undetermined := _undetermined(posterior) + [f"the level of {name}" for name in last.unseen]:
        concerns.append(f"the data leaves {listed(undetermined)} undetermined")
    errors = posterior.errors[~readings.is_wild] * (1 if given is None else scale)
    noise = like_y(scale / readings.factors / residuals.weights)
    return Inversion(
        x=posterior.shaped(unknowns.signal(last.u)),
        std=posterior.shaped(posterior.std),
        resolution=posterior.shaped(posterior.resolution),
        chi2=float(np.square(errors).mean()),
        weight=last.weights if len(last.weights) > 1 else next(iter(last.weights.values()), 0.0),
        sigma=for_user(noise, lambda part: _one_number_if_even(part.abs())),
        noise_scale=1.0 if given is None else scale,
        residuals=for_user(found),
        outliers=for_user(outliers.float(), lambda part: part != 0),
        undetermined=undetermined,
        status=Status.CONVERGED if last.is_converged and not misfits else Status.COMPLETED,
        iterations=iterations,
        concerns=concerns,
        _posterior=posterior,
    )


def _one_number_if_even(sigma: Tensor) -> Tensor | float:
    known = sigma[~sigma.isnan()]
    if len(known) and known.max() > (1 + 1e-5) * known.min():
        return sigma
    return known.mean().item()


def _undetermined(posterior: Posterior) -> list[str]:
    """Returns lone numbers whose error exceeds their size or range, and fields with no level."""
    unknowns, std = posterior.unknowns, posterior.std
    start = as_array(unknowns.packing.pack({part.name: part.like for part in unknowns.parts}))[0]
    size = np.maximum(np.abs(unknowns.signal(posterior.u)), np.abs(start) * ~unknowns.is_log)
    size = np.minimum(np.where(start == 0, np.inf, size), np.subtract(*unknowns.limits[::-1]) / 2)
    is_prior = (unknowns.precision > 0) & (posterior.resolution < _UNRESOLVED)
    places = np.flatnonzero(((std >= size) & (size > 0) | is_prior) & unknowns.is_lone)
    fields = [part.name for part in unknowns.fields if np.isinf(std[part.span]).any()]
    return [unknowns.label(place) for place in places.tolist()] + fields
