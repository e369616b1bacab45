"""The one place that turns concerns into a status and into warnings."""

import dataclasses
import itertools
from collections.abc import Iterable

from paladmm.base._concerns import Code, Concern, warn
from paladmm.solvers._loop import Result, Status

_DISQUALIFYING = (Code.DOES_NOT_FIT, Code.NOT_CONVERGED)
_MOST_WARNINGS = 3  # of one kind, for a batch


def judge(result: Result, concerns: Iterable[Concern]) -> Result:
    """Returns a result with its concerns. What does not fit, or has not settled, is not CONVERGED."""
    status, concerns = result.status.clone(), list(concerns)
    for concern in concerns:
        if concern.code in _DISQUALIFYING:
            samples = list(concern.samples or range(len(status)))
            is_converged = status[samples] == Status.CONVERGED
            status[samples] = status[samples].masked_fill(is_converged, Status.COMPLETED)
    return dataclasses.replace(result, status=status, concerns=concerns)


def warn_of_a_batch(concerns: list[Concern]) -> None:
    """Gives one warning for each kind of concern, which quotes the first few samples."""
    for code, group in itertools.groupby(sorted(concerns, key=_code), _code):
        same = list(group)
        more = f" (and {len(same) - _MOST_WARNINGS} more such)" * (len(same) > _MOST_WARNINGS)
        samples = sorted({sample for concern in same for sample in concern.samples})
        readings = dict.fromkeys(name for concern in same for name in concern.readings)
        warn(Concern(". ".join(same[:_MOST_WARNINGS]) + more, code, samples, readings))


def _code(concern: Concern) -> Code:
    return concern.code
