"""Whether draws of the linearised posterior fit the data under the real physics."""

from functools import cached_property
from typing import Any

import numpy as np

from paladmm.base._concerns import Code, Concern
from paladmm.inference.search._search import Outcome
from paladmm.solvers.judging._fit import above_the_noise

from ._posterior import Posterior

_CHECKED = 8  # draws
_MOST_MISSES = 2  # of them, that may misfit


class DrawCheck:
    """It solves only once it is asked. A pickle holds its answer so far, and no physics."""

    def __init__(self, outcome: Outcome, posterior: Posterior) -> None:
        self._residuals, self._noise = outcome.residuals, outcome.choices.assumptions.noise
        self._posterior, self._count = posterior, len(outcome.residual)
        self._usual = max(self._noise.misfit(outcome.residual), self._count * posterior.scale**2)

    @cached_property
    def concerns(self) -> list[Concern]:
        if np.isinf((posterior := self._posterior).deviation).any():  # there are no draws
            return []
        try:
            if not np.isfinite(self._residuals(posterior.u)).all():
                return []
            draws = posterior.u + posterior.departures.draws(_CHECKED, np.random.default_rng(0))
            misfits = [self._noise.misfit(self._residuals(u)) for u in draws]
        except Exception:  # the user's solver is gone, and the result stands without it
            return []
        ratio = (
            np.sort(np.nan_to_num(misfits, nan=np.inf, posinf=np.inf))[-1 - _MOST_MISSES]
            / self._usual
        )
        if not above_the_noise(ratio, self._count):
            return []
        miss = (
            f"miss y by {ratio**0.5:.2g} times the noise" if ratio < np.inf else "cannot be solved"
        )
        text = (
            f"under the real physics many draws {miss}: the problem is too nonlinear for them, or "
            f"bounds cut them. Predictions from them spread too far; `sample` has exact draws"
        )
        return [Concern(text, Code.NONLINEAR)]

    def __reduce__(self) -> tuple[Any, ...]:
        return Checked, (vars(self).get("concerns", []),)


class Checked:
    """The answer of a check whose physics is gone."""

    def __init__(self, concerns: list[Concern]) -> None:
        self.concerns = concerns
