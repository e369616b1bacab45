"""The conditions that a model was trained under, and how its prior sees them."""

import torch
from torch import Tensor

from paladmm.base._batches import real_rows
from paladmm.base._measured import Measured

from ._metric import principal_axes

_MOST_FEATURES = 16
_MARGIN = 0.05  # of the training range


class Conditions(Measured):
    """Each number's training range, and a map to a few features of unit size. Empty if none."""

    names = ("least", "most", "axes", "weights", "centres")
    least: Tensor
    most: Tensor
    axes: Tensor
    weights: Tensor  # how much each feature changes the metric
    centres: Tensor  # the weighted features of each group that has a metric of its own

    def learn(self, conditions: Tensor) -> None:
        rows = _rows(conditions).double()
        self.least, self.most = rows.amin(0), rows.amax(0)
        centred = self._centred(conditions)
        values, axes = principal_axes(centred / len(rows) ** 0.5, _MOST_FEATURES)
        self.axes = axes / values[:1].sqrt() if len(values) else centred.new_zeros(rows.shape[1], 1)

    def _centred(self, conditions: Tensor) -> Tensor:
        sides = self.most - self.least
        rows = _rows(conditions).to(sides.dtype).to(sides.device)
        return (rows - self.least - sides / 2) / sides.where(sides > 0, torch.inf)

    def features(self, conditions: Tensor) -> Tensor:
        return self._centred(conditions).clamp(-0.5, 0.5) @ self.axes

    def groups(self, conditions: Tensor) -> Tensor:
        """Returns the number of each row's nearest centre."""
        weighted = self.features(conditions) * self.weights
        return (weighted[:, None] - self.centres).square().sum(2).argmin(1)

    def beyond(self, conditions: Tensor) -> dict[str, Tensor]:
        """Returns the samples that are outside the training's range, under words on the worst."""
        rows, least, most = _rows(conditions).cpu().double(), self.least.cpu(), self.most.cpu()
        # An entry of a whole field of conditions is judged by the field's range.
        if len(least) > _MOST_FEATURES:
            least, most = least.min().expand_as(least), most.max().expand_as(most)
        slack = _MARGIN * (most - least) + 1e-6 * most.abs()
        excess = (least - rows).maximum(rows - most) - slack
        sample, k = divmod(int((excess / slack.clamp(min=1e-300)).argmax()), len(least))
        words = (
            f"condition {k} is {rows[sample, k]:.4g}, outside the {least[k]:.4g} to {most[k]:.4g} "
            f"trained for"
        )
        return {words: (excess > 0).any(1)}


def _rows(conditions: Tensor) -> Tensor:
    return real_rows(conditions[..., None])
