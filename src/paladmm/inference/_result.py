"""What `invert` returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from paladmm.base._batches import as_tensor, on_device_of, widened
from paladmm.base._concerns import Concern, warn
from paladmm.base._errors import InputError, require_count, require_level
from paladmm.physics._named import WHOLE
from paladmm.solvers._loop import Result, Status

from ._checking_draws import Checked, DrawCheck
from ._concerns import undetermined
from ._posterior import Posterior
from ._search import Outcome
from ._wild import stretches

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PRINTED = 32  # parameters
_MOST_VALUES = 2**28  # in all draws together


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
        prior, noise: what was used, as text that `invert` takes back. A prior that was given as an
            object is that object. A covariance reads "given", as such a prior does in a file.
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
    prior: Any = "smooth"
    noise: Any = "white"
    _check: DrawCheck | Checked = field(default=Checked([]), repr=False)

    def interval(
        self, level: float = 0.9, of: Callable[[Any], Any] | None = None, count: int | None = None
    ) -> tuple[Any, Any]:
        """Returns bounds that hold each entry with this probability, if the linearised model holds.

        They keep to the bounds on x, and for a positive quantity are found in its logarithm.

        Args:
            of: a function of one x. The bounds are then on its number or array, from draws.
            count: of those draws; by default about 2,000, or 200 above 2,000 unknowns.
        """
        level, posterior = require_level(level), self._posterior
        if of is None:
            lower, upper = map(posterior.shaped, posterior.interval(level))
            return lower, upper
        if not callable(of):
            raise InputError("of must be a function of one x")
        values = _of_each(
            of, self.draws(posterior.departures.usual_count if count is None else count)
        )
        parts = torch.view_as_real(values) if values.is_complex() else values
        if failed := int((~values.isfinite()).reshape(len(values), -1).any(1).sum()):
            raise InputError(
                f"`of` gives NaN or infinite values for {failed} of {len(values)} draws"
            )
        ends = torch.from_numpy(np.quantile(parts.numpy(), [(1 - level) / 2, (1 + level) / 2], 0))
        lower, upper = torch.view_as_complex(ends) if values.is_complex() else ends
        return on_device_of(posterior.like, lower), on_device_of(posterior.like, upper)

    def covariance(self) -> Tensor:
        """Returns the covariance of the flattened x, in its units, as float64 on the CPU.

        A dict's parts come in their order, and a complex entry as its two parts. It is refused
        above 5,000 unknowns. An undetermined entry has an infinite variance, and NaN beside it.
        """
        return torch.from_numpy(self._posterior.covariance())

    def draws(self, count: int = 200, seed: int = 0) -> Any:
        """Returns other plausible x, as (count, *shape). What would pass a bound lies on it.

        The first call solves for eight draws, and gives a FitWarning if they do not fit the data.
        """
        size = len(self._posterior.u)
        require_count("count", count, at_most=_MOST_VALUES // size)
        rows = self._posterior.draws(count, require_count("seed", seed, at_least=0))
        warn(*self._check.concerns)
        return self._posterior.shaped(rows)

    def figure(self, points: Any = None) -> "Figure":
        """Draws the estimate, faded where it is not resolved, the residuals and the weight's curve.

        `points` are the positions of a mesh's entries; by default those that `invert` was given.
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
        if posterior.unknowns.fields:
            lines += [f"prior={as_text(self.prior)!r}, with weight {shown(self.weight)}"]
        scale = f", {self.noise_scale:.3g} times the σ given" * (self.noise_scale != 1)
        lines += [f"noise={self.noise!r}, of {shown(self.sigma)}{scale}"]
        x, std = posterior.unknowns.signal(posterior.u), posterior.std
        for k in np.flatnonzero(posterior.unknowns.is_parameter)[:_MOST_PRINTED].tolist():
            lines.append(f"{posterior.unknowns.label(k)} = {x[k]:.6g} ± {std[k]:.2g}")
        if held := np.count_nonzero(posterior.pull[~posterior.unknowns.is_parameter]):
            lines.append(f"{held} entries rest on their bounds")
        if self.std_error:
            lines.append(
                f"from random probes: each std is good to {self.std_error:.0%}, and the "
                f"resolution, a mean over neighbours, to {self.resolution_error:.2g}"
            )
        return "\n".join(lines + posterior.notes)


def concerns_of_draws(found: Inversion) -> list[Concern]:
    return found._check.concerns


def as_text(prior: Any) -> Any:
    if isinstance(prior, dict):
        return {name: as_text(part) for name, part in prior.items()}
    return prior if isinstance(prior, str) else "given"


def _of_each(function: Callable[[Any], Any], draws: Any) -> Tensor:
    """Returns a function's values at draws. One that wants NumPy's arrays is given them."""

    def values(parts: Any) -> Tensor:
        rows = zip(*parts.values(), strict=True) if isinstance(parts, dict) else parts
        each = (
            dict(zip(parts, row, strict=True)) if isinstance(parts, dict) else row for row in rows
        )
        return torch.stack([widened(as_tensor(function(x), "what `of` gives").cpu()) for x in each])

    with torch.no_grad():
        try:
            return values(draws)
        except (TypeError, AttributeError, RuntimeError):
            return values(torch.utils._pytree.tree_map(lambda v: v.numpy(force=True), draws))


def summarise(outcome: Outcome, posterior: Posterior, judged: Result) -> Inversion:
    """Returns a search's outcome in the user's units and shapes."""
    residuals, noise = outcome.residuals, outcome.chooser.assumptions.noise
    weights, scale = outcome.chooser.weights, posterior.scale

    def for_user(values: np.ndarray, finish: Callable[[Tensor], Any] = lambda part: part) -> Any:
        parts = residuals.problem.readings.arrangement.parts(residuals.like_y(values))
        finished = {name: finish(part[0]) for name, part in parts.items()}
        return finished.get("", finished)

    is_stretch = stretches(noise, outcome.residual)  # which counts as a misfit
    errors = np.where(
        is_stretch, outcome.residual / noise.deviations, noise.whitened(outcome.residual)
    )
    errors = errors[~noise.is_wild | is_stretch] / (1 if noise.is_known else scale)
    chosen = {
        penalty.part.name: str(penalty.prior)
        for penalty in outcome.chooser.assumptions.penalties
        if penalty.part.given is None
    }
    priors = {
        part.name: chosen.get(part.name, "none" if part.given is None else part.given)
        for part in residuals.unknowns.parts
    }
    kinds = {name: str(kind) for name, kind in noise.kinds.items()}
    return Inversion(
        x=posterior.shaped(residuals.unknowns.signal(outcome.u)),
        std=posterior.shaped(posterior.std),
        resolution=posterior.shaped(posterior.resolution),
        chi2=float(np.square(errors).mean()),
        weight=weights if len(weights) > 1 else next(iter(weights.values()), 0.0),
        sigma=for_user(
            scale * noise.deviations / residuals.weights,
            lambda part: _one_number_if_even(part.abs()),
        ),
        noise_scale=scale if noise.is_known else 1.0,
        residuals=for_user(-outcome.residual / residuals.weights),
        outliers=for_user(1.0 * (noise.is_wild & ~is_stretch), lambda part: part.abs() > 0),
        undetermined=undetermined(posterior),
        status=Status(int(judged.status)),
        iterations=len(outcome.path),
        concerns=judged.concerns,
        _posterior=posterior,
        stop=outcome.stop.value,
        std_error=posterior.spread.std_error,
        resolution_error=posterior.spread.resolution_error,
        prior=priors if posterior.is_named else priors[WHOLE],
        noise=kinds.get("", kinds),
        _check=DrawCheck(outcome, posterior),
    )


def _one_number_if_even(sigma: Tensor) -> Tensor | float:
    known = sigma[~sigma.isnan()]
    if len(known) and known.max() > (1 + 1e-5) * known.min():
        return sigma
    return known.mean().item()
