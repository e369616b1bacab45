"""The challenge's score, for the results table."""

from paladmm.evaluation._score import Score

from ._classes import as_classes, challenge_score

CHALLENGE = Score(
    "Challenge score",
    3,
    per_sample=lambda _, estimate, truth: challenge_score(as_classes(estimate), as_classes(truth)),
    higher_is_better=True,
)
