"""What a GPU would be asked to do: operations are counted on the `meta` device."""

import collections
from collections.abc import Callable
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode

import paladmm
from paladmm.models._solving import pose_for, solver_of
from paladmm.problems.diffusion._varied import VariedDiffusion
from paladmm.solvers._loop import estimates

from .measuring import table


class _Counting(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.counts: collections.Counter[str] = collections.Counter()

    def __torch_dispatch__(
        self, operation: Any, types: Any, given: Any = (), named: Any = None
    ) -> Any:
        result = operation(*given, **named or {})
        if getattr(result, "is_meta", False) and not operation.is_view:
            is_copy = operation.overloadpacket is torch.ops.aten._to_copy
            self.counts["uploads" if is_copy and given[0].is_cpu else "operations"] += 1
        return result


def _row(label: str, call: Callable[[], object]) -> list[str]:
    call()  # what is uploaded once is not counted
    with _Counting() as mode:
        call()
    return [label, f"{mode.counts['operations']:,}", str(mode.counts["uploads"])]


def operations() -> None:
    fiber, frame, photo = (
        paladmm.load(name).to("meta") for name in ("fiber", "image_frame", "photo")
    )
    waveforms, pictures = torch.empty(1, 256, dtype=torch.complex64), torch.empty(8, 3, 64, 64)
    varied = VariedDiffusion([paladmm.PeronaMalik(duration=0.25 * k) for k in range(1, 9)])

    def train(model: paladmm.Model, physics: Any = None) -> None:
        solver_of(model).exact(pose_for(model, pictures, physics))[-1].sum().backward()

    rows = [
        _row(
            "One fiber solve",
            torch.no_grad()(lambda: list(estimates(solver_of(fiber), pose_for(fiber, waveforms)))),
        ),
        _row("An image_frame training step", lambda: train(frame)),
        _row("A photo training step, T up to 2", lambda: train(photo, varied)),
    ]
    table("In the PyTorch form", ["What", "Operations", "Uploads"], rows)
