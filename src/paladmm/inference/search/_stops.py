"""The reasons for which a search ends."""

import enum


class Stop(enum.Enum):
    """Each value completes the sentence "It stopped because ..."."""

    MINIMUM = "the next step was negligible beside the error bars"
    ROUGH = (
        "no step lowered the cost much further, and the linearised minimum is within the error bars"
    )
    STALLED = (
        "no step lowered the cost as the derivative said it would; check the physics' derivative, "
        "or try another x0"
    )
    RAN_OFF = "a parameter went where it has no effect of its own; try another x0, or bound it"
    ITERATIONS = "it ran out of them; allow more, or try another x0"

    @property
    def is_converged(self) -> bool:
        return self in (Stop.MINIMUM, Stop.ROUGH)


def after_a_stall(remainder: float, unknowns: int, has_predicted: bool) -> Stop:
    """Returns why no step helps, where the Gauss-Newton step's squared length is `remainder`.

    A solver with kinks or rounded readings ends so. That is convergence if its derivative has
    predicted some step, and the remainder is no longer than a draw from the posterior. A start
    within a tenth of a standard error needs no such step.
    """
    return Stop.ROUGH if remainder <= (unknowns if has_predicted else 0.01) else Stop.STALLED
