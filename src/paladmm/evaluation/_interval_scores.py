"""Coverage, mean width and interval score, for each sample and as a torchmetrics metric."""

import torch
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.utilities import dim_zero_cat

from paladmm.base._batches import real_rows
from paladmm.base._errors import require_level

from ._means import Samples, summarise
from ._score import Score

INTERVAL_SCORES = {
    "coverage": Score("Coverage", 3, higher_is_better=None),
    "interval_width": Score("Mean width"),
    "interval_score": Score("Interval score"),
}


def interval_scores(lower: Tensor, upper: Tensor, truth: Tensor, level: float) -> Samples:
    truth = truth.to(truth.device, torch.promote_types(truth.dtype, lower.dtype))
    lower, upper, truth = (real_rows(part).cpu().double() for part in (lower, upper, truth))
    outside, width = (lower - truth).relu() + (truth - upper).relu(), upper - lower
    each = (outside == 0).double(), width, width + 2 / (1 - level) * outside
    return {name: values.mean(1) for name, values in zip(INTERVAL_SCORES, each, strict=True)}


class IntervalScores(Metric):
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

    full_state_update = False
    rows: list[Tensor]  # for each batch: a row for each sample, and a column for each score

    def __init__(self, level: float = 0.9) -> None:
        super().__init__()
        self.level = require_level(level)
        self.add_state("rows", [], "cat")

    def update(self, lower: Tensor, upper: Tensor, truth: Tensor) -> None:
        scores = interval_scores(lower.detach(), upper.detach(), truth, self.level)
        self.rows.append(
            torch.stack(list(scores.values()), 1).to(lower.real.dtype).to(lower.device)
        )

    def compute(self) -> dict[str, float | None]:
        columns = dim_zero_cat(self.rows).unbind(1) if len(self.rows) else ()
        return summarise(INTERVAL_SCORES, dict(zip(INTERVAL_SCORES, columns, strict=False)))
