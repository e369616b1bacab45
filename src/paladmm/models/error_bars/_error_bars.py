"""A model's error bars, tied to the weights whose errors they describe."""

import hashlib
from typing import Any, NamedTuple

from torch import nn

from ._intervals import Intervals
from ._probabilities import Probabilities


class ErrorBars(NamedTuple):
    """It is no nn.Module, so that it is neither trained nor saved with the model's own weights."""

    learned: Intervals | Probabilities
    fingerprint: str

    def saved(self) -> dict[str, Any]:
        return {"fingerprint": self.fingerprint, "state_dict": dict(self.learned.state_dict())}


def fingerprint_of(*parts: nn.Module) -> str:
    """Returns a hash of trained weights, the same on any device and in either precision."""
    digest = hashlib.sha256()
    for weight in nn.ModuleList(parts).parameters():
        digest.update(weight.detach().cpu().real.float().contiguous().numpy().tobytes())
    return digest.hexdigest()
