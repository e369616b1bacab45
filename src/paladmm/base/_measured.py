"""Modules whose tensors are measured from data, so that their shapes are not known in advance."""

from typing import Any

import torch
from torch import Tensor, nn


class Measured(nn.Module):
    """A module whose buffers, in `names`, start empty and take the shape of what is loaded."""

    names: tuple[str, ...] = ()

    def __init__(self, **tensors: Tensor) -> None:
        super().__init__()
        for name in self.names:
            self.register_buffer(name, tensors.get(name, torch.zeros(0)).contiguous())

    def _load_from_state_dict(self, state: Any, prefix: str, *others: Any) -> None:
        for name in self.names:
            if torch.is_tensor(saved := state.get(prefix + name)):
                with torch.inference_mode(False):
                    setattr(self, name, self.get_buffer(name).new_empty(saved.shape))
        super()._load_from_state_dict(state, prefix, *others)
