"""Coverage, mean width and interval score, as a torchmetrics metric."""

import torch
from torch import Tensor

from paladmm.base._batches import real_rows
from paladmm.base._errors import require_level

from ._metrics import SampleMeans

INTERVAL_SCORES = ["coverage", "interval_width", "interval_score"]


class IntervalScores(SampleMeans):
    """A torchmetrics metric of intervals at one level. Call it with (lower, upper, truth).

    It gives the means over the samples of `coverage`, `interval_width` and `interval_score`, each
    with a `_ci95`. The score is the width, plus 2/(1 − level) times any distance by which the truth
    lies outside. A complex entry counts as two real ones.

    >>> scores = IntervalScores(level=0.9)
    >>> scores.update(torch.zeros(1, 2), torch.ones(1, 2), torch.tensor([[0.5, 1.1]]))
    >>> found = scores.compute()
    >>> round(found["coverage"], 3), round(found["interval_score"], 3)
    (0.5, 2.0)
    """

    def __init__(self, level: float = 0.9) -> None:
        super().__init__(INTERVAL_SCORES)
        self.level = require_level(level)

    def update(self, lower: Tensor, upper: Tensor, truth: Tensor) -> None:  # type: ignore[override]
        truth = truth.to(truth.device, torch.promote_types(truth.dtype, lower.dtype))
        lower, upper, truth = (real_rows(part).cpu().double() for part in (lower, upper, truth))
        outside, width = (lower - truth).relu() + (truth - upper).relu(), upper - lower
        each = (outside == 0).double(), width, width + 2 / (1 - self.level) * outside
        scores = {name: values.mean(1) for name, values in zip(INTERVAL_SCORES, each, strict=True)}
        super().update(scores, torch.zeros((), dtype=torch.bool))

    def compute(self) -> dict[str, float | None]:
        return {name: value for name, value in super().compute().items() if name != "diverged"}
