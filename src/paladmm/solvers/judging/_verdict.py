"""The one place that turns concerns into a status and into warnings."""

import dataclasses
from collections.abc import Iterable
from typing import NamedTuple

from torch import Tensor

from paladmm.base._batches import marked, name_samples
from paladmm.base._concerns import Code, Concern, warn
from paladmm.base._errors import DivergenceError
from paladmm.solvers._loop import Result, Status

DISQUALIFYING = (Code.DOES_NOT_FIT, Code.NOT_CONVERGED, Code.WRONG_DERIVATIVE)
_MOST_WARNINGS = 3  # of one kind, for a batch


class Verdict(NamedTuple):
    """How well a trained model's result fits, and what is unusual or had to be rescued."""

    summary: str
    concerns: list[Concern]
    rescues: list[Concern] = []


def rescues_in(status: Tensor) -> list[Concern]:
    """Returns a warning if samples were rescued, and raises DivergenceError if any could not be."""
    if failed := name_samples(status == Status.DIVERGED):
        raise DivergenceError(
            f"{failed} diverged, even with a safe schedule; check that the measurement's scale "
            f"and physics are the model's"
        )
    if not (is_rescued := status == Status.RESCUED).any():
        return []
    text = f"{name_samples(is_rescued)} diverged and got a safe, less accurate schedule instead"
    return [Concern(text, Code.RESCUED, marked(is_rescued))]


def with_notes(verdict: Verdict, faults: list[Concern], outliers: list[Concern]) -> Verdict:
    """Adds what screening found. Outliers join the first concern, as they may be its cause."""
    first = verdict.concerns[:1]
    concerns = [_merged(first + outliers, "; ")] if outliers else first
    return verdict._replace(concerns=faults + concerns + verdict.concerns[1:])


def warn_of(verdict: Verdict) -> None:
    warn(*verdict.rescues, *verdict.concerns)


def judge(result: Result, concerns: Iterable[Concern]) -> Result:
    """Returns a result with its concerns. A sample that misfits or still moves is not CONVERGED."""
    status, concerns = result.status.clone(), list(concerns)
    for concern in concerns:
        if concern.code in DISQUALIFYING:
            samples = list(concern.samples or range(len(status)))
            is_converged = status[samples] == Status.CONVERGED
            status[samples] = status[samples].masked_fill(is_converged, Status.COMPLETED)
    return dataclasses.replace(result, status=status, concerns=concerns)


def warn_of_a_batch(concerns: list[Concern]) -> None:
    """Gives one warning for each kind of concern, which quotes the first few samples."""
    for code in sorted({concern.code for concern in concerns}):
        warn(_merged([concern for concern in concerns if concern.code == code], ". "))


def _merged(concerns: list[Concern], separator: str) -> Concern:
    """Returns one concern about all their samples and readings, with the first one's code."""
    text = separator.join(map(str, concerns[:_MOST_WARNINGS]))
    if len(concerns) > _MOST_WARNINGS:
        text += f" (and {len(concerns) - _MOST_WARNINGS} more such)"
    samples = sorted({sample for concern in concerns for sample in concern.samples})
    readings = dict.fromkeys(name for concern in concerns for name in concern.readings)
    return Concern(text, concerns[0].code, samples, list(readings))
