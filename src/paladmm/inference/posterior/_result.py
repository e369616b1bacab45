"""What `invert` returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from paladmm.base._batches import on_device_of
from paladmm.base._concerns import Concern, warn
from paladmm.base._errors import InputError, require_count, require_level
from paladmm.inference.search._search import Outcome
from paladmm.physics._named import WHOLE
from paladmm.solvers._loop import Status
from paladmm.solvers.judging._verdict import DISQUALIFYING

from ._checking_draws import Checked, DrawCheck
from ._concerns import undetermined
from ._departures import USUAL_DRAWS
from ._derived import derived_interval
from ._posterior import Posterior
from ._report import report

if TYPE_CHECKING:
    from matplotlib.figure import Figure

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
        noise_scale: `sigma` over the σ that was given. Below 1 it only sets a field's weight, and
            the error bars keep to the σ that was given.
        residuals: y − F(x), with NaN for a missing reading.
        outliers: True for a reading that was left out.
        undetermined: the names of the parameters that the data leaves open.
        status: CONVERGED only if the iteration has settled and the result fits the data.
        iterations: how many were run. Each takes one Jacobian.
        concerns: the warnings that were given. Each has a `code` and `readings`.
        stop: why the search ended, in words.
        std_error, resolution_error: the sampling errors of `std`, as a share of it, and of
            `resolution`. They are 0 unless the problem is too large to factorise.
        prior, noise: what was used, as text that `invert` takes back. The noise is "auto" where
            the residuals have widened the error bars of parameters. A prior that was given as an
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
                Where limits on x skew those away from the estimate, the function is linearised.
            count: of those draws; by default about 2,000, or 200 above 2,000 unknowns.
        """
        level, posterior = require_level(level), self._posterior
        if of is None:
            lower, upper = map(posterior.shaped, posterior.interval(level))
            return lower, upper
        if not callable(of):
            raise InputError("of must be a function of one x")
        count = self._checked(posterior.departures.usual_count if count is None else count)
        lower, upper = derived_interval(posterior, of, level, count)
        warn(*self._check.concerns)
        return on_device_of(posterior.like, lower), on_device_of(posterior.like, upper)

    def covariance(self) -> Tensor:
        """Returns the covariance of the flattened x, in its units, as float64 on the CPU.

        A dict's parts come in their order, and a complex entry as its two parts. It is refused
        above 5,000 unknowns. An undetermined entry has an infinite variance, and NaN beside it.
        """
        return torch.from_numpy(self._posterior.covariance())

    def draws(self, count: int | None = None, seed: int = 0) -> Any:
        """Returns other plausible x, as (count, *shape). What would pass a bound lies on it.

        There are 200 by default, or all that a file holds if they are fewer. The first call solves
        for eight draws, and gives a FitWarning if they do not fit the data.
        """
        usual = min(USUAL_DRAWS, self._posterior.departures.usual_count or 1)
        count = self._checked(usual if count is None else count)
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
        return report(self, self._posterior)

    def _checked(self, count: int) -> int:
        return require_count("count", count, at_most=_MOST_VALUES // len(self._posterior.u))


def concerns_of_draws(found: Inversion) -> list[Concern]:
    return found._check.concerns


def summarise(
    outcome: Outcome, posterior: Posterior, kinds: dict[str, str], concerns: list[Concern]
) -> Inversion:
    """Returns a search's outcome in the user's units and shapes."""
    residuals, noise = outcome.residuals, outcome.choices.assumptions.noise
    weights = outcome.choices.weights
    scale = outcome.choices.gaussian.choice.scale if noise.is_known else posterior.scale

    def for_user(batch: Tensor, finish: Callable[[Tensor], Any] = lambda part: part) -> Any:
        parts = residuals.problem.readings.arrangement.parts(batch)
        finished = {name: finish(part[0]) for name, part in parts.items()}
        return finished.get("", finished)

    chi2 = noise.misfit(outcome.residual) / len(outcome.residual)
    is_disqualified = any(concern.code in DISQUALIFYING for concern in concerns)
    chosen = {
        penalty.part.name: str(penalty.prior)
        for penalty in outcome.choices.assumptions.penalties
        if penalty.part.given is None
    }
    priors = {
        part.name: chosen.get(part.name, "none" if part.given is None else part.given)
        for part in residuals.unknowns.parts
    }
    return Inversion(
        x=posterior.shaped(residuals.unknowns.signal(outcome.u)),
        std=posterior.shaped(posterior.std),
        resolution=posterior.shaped(posterior.resolution),
        chi2=chi2 if noise.is_known else chi2 / scale**2,
        weight=weights if len(weights) > 1 else next(iter(weights.values()), 0.0),
        sigma=for_user(
            residuals.like_y(scale * noise.deviations / residuals.weights),
            lambda part: _one_number_if_even(part.abs()),
        ),
        noise_scale=scale if noise.is_known else 1.0,
        residuals=for_user(
            residuals.like_y(-outcome.residual / residuals.weights, outcome.left_out)
        ),
        outliers=for_user(residuals.like_y(0, ~np.isnan(outcome.left_out)), lambda part: part != 0),
        undetermined=undetermined(posterior),
        status=Status.COMPLETED if is_disqualified else Status.CONVERGED,
        iterations=len(outcome.path),
        concerns=concerns,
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
