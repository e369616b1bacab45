"""Whether the Jacobian that the error bars rest on predicts the physics' own change."""

import numpy as np

from paladmm.base._concerns import Code, Concern
from paladmm.inference.problem._jacobian import signs
from paladmm.inference.search._search import Outcome
from paladmm.physics.black_box._black_box import takes_differences

_DIRECTIONS = 2
_TOLERANCE = 0.1  # of the change
_FOR_FIELDS = 3.0  # times that across it: real solvers' approximate Jacobians do little harm there
_LENGTHS = (1.0, 30.0, 1 / 30, 1000.0)  # in standard errors: for most, and noisy or curved solvers


def derivative_concerns(outcome: Outcome) -> list[Concern]:
    """It takes a solve for each direction, and more only where that one disagrees."""
    plan, residuals, box = outcome.choices.gaussian, outcome.residuals, outcome.box
    quadratic, u = plan.quadratic, plan.at.u
    jacobian, weights, curvatures = quadratic.jacobian, quadratic.weights, quadratic.curvatures()
    lower, upper = residuals.unknowns.bounds()
    least = max(plan.choice.scale, 1e3 * residuals.rounding * np.linalg.norm(weights))
    worst, across = (0.0, 1.0), _FOR_FIELDS if residuals.unknowns.fields else 1.0
    for pattern in signs(_DIRECTIONS, len(weights), seed=5):
        # A direction that the data sees, in which each part counts alike.
        direction = jacobian.transposed(weights * pattern) / np.where(
            curvatures > 0, curvatures, np.inf
        )
        for part in residuals.unknowns.parts:
            own = direction[part.span] * ~box.is_fixed[part.span]
            own = own if part.prior else np.sign(own) / np.sqrt(curvatures[part.span].clip(1e-300))
            alone = np.pad(own, (part.span.start, len(u) - part.span.stop))
            direction[part.span] = own / (np.linalg.norm(weights * jacobian.times(alone)) or np.inf)
        found = []
        for length in _LENGTHS:
            step = (u + length * least * direction).clip(lower, upper) - u
            step *= ~residuals.unknowns.is_log | (np.abs(step) < 1)  # or it has no effect here
            predicted = weights * jacobian.times(step)
            if (size := np.linalg.norm(predicted)) <= 1e-3 * length * least:
                continue
            change = plan.noise.whitened(residuals(u + step) - plan.at.residual)
            if np.isfinite(change).all():
                pulled = jacobian.transposed(weights * change) @ step  # which may be other code
                errors = (
                    np.linalg.norm(change - predicted) / size / across,
                    abs(pulled / size**2 - 1),
                )
                found.append((float(max(errors)), float(size / (np.linalg.norm(change) or 1e-300))))
                if found[-1][0] <= _TOLERANCE:
                    break
        worst = max(worst, min(found, default=worst))
    if worst[0] <= _TOLERANCE:
        return []
    cause = (
        "no difference step suits the solver"
        if takes_differences(residuals.physics)
        else "check it"
    )
    text = (
        f"the derivative is at least {worst[0]:.0%} off the physics' own change, and "
        f"{worst[1]:.2g} times as large, so the result may be wrong: {cause}"
    )
    return [Concern(text, Code.WRONG_DERIVATIVE)]
