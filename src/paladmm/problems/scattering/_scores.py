"""The error of a permittivity, relative to the object's own contrast."""

from paladmm.base._batches import norm
from paladmm.evaluation._score import Score

CONTRAST_ERROR = Score(
    "Relative error",
    3,
    per_sample=lambda _, estimate, truth: norm(estimate - truth) / norm(truth - 1),
)
