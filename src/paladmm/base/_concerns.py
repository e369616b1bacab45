"""Doubts about a result or its data, and the one way to warn of them."""

import dataclasses
import enum
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from ._errors import FitWarning

_LIBRARIES = ("paladmm.", "torch.", "contextlib")  # whose frames lie between a user and a warning


class Code(enum.StrEnum):
    """The kinds of concern. docs/warnings.md explains each."""

    DOES_NOT_FIT = "does-not-fit"
    NOT_CONVERGED = "not-converged"
    OUTLIERS = "wild-readings"  # as saved results and users' programs have it
    UNCHECKED_READING = "unchecked-reading"
    UNDETERMINED = "undetermined"
    ON_BOUND = "on-bound"
    UNKNOWN_NOISE = "unknown-noise"
    ERROR_BARS = "error-bars"
    WRONG_DERIVATIVE = "wrong-derivative"
    FAILED_SOLVES = "failed-solves"
    POOR_PRIOR = "poor-prior"
    NONLINEAR = "nonlinear"
    RIVAL_MODE = "rival-mode"
    UNUSUAL = "unusual"
    RESCUED = "rescued"
    CHANGED_PHYSICS = "changed-physics"
    INPUT = "input"


@dataclasses.dataclass(frozen=True)
class Concern:
    """A sentence for people, with the same facts for programs.

    Attributes:
        text: the sentence, which `str` gives too.
        code: its kind, such as "does-not-fit".
        samples: the places in the batch that it is about; empty if there is no batch, or for all.
        readings: the names of the readings that it is about, such as "y[3]".
    """

    text: str
    code: Code
    samples: Sequence[int] = ()
    readings: Sequence[str] = ()

    def __post_init__(self) -> None:
        vars(self).update(samples=tuple(self.samples), readings=tuple(self.readings))

    def __str__(self) -> str:
        return self.text

    def of_sample(self, sample: int) -> "Concern":
        """Returns the same concern, about one sample of a batch."""
        return Concern(f"sample {sample}: {self}", self.code, [sample], self.readings)


def plain_concerns(concerns: list[Concern]) -> list[list[Any]]:
    """Returns them as a file holds them."""
    return [[c.text, c.code.value, list(c.samples), list(c.readings)] for c in concerns]


def concerns_from_plain(rows: list[list[Any]]) -> list[Concern]:
    return [Concern(text, Code(code), samples, names) for text, code, samples, names in rows]


def warn(*concerns: Concern) -> None:
    """Gives a warning for each, at the user's own line. Its `args[0]` is the concern."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_LIBRARIES):
        frame, level = frame.f_back, level + 1
    for concern in concerns:
        category = RuntimeWarning if concern.code == Code.RESCUED else FitWarning
        warnings.warn(category(concern), stacklevel=level)
