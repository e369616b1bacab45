"""A solve and a training step of each built-in problem, on each device that is present."""

import warnings
from collections.abc import Iterator

import torch

import paladmm
from paladmm.base._batches import squared_norm
from paladmm.data._batch import Batch, Split, on_model, pose_batch
from paladmm.data._factory import build_data
from paladmm.models._solving import solver_of
from paladmm.physics._base import simulate

from .measuring import ms, seconds, table
from .workloads import Call

# The shipped models, each with its number of samples.
_SAMPLES = {"fiber": 32, "image_cnn": 32, "photo": 4, "link": 4}
_SAMPLES |= {"impedance": 2, "scattering": 1, "microwave": 1}
_PICTURES = {"image_cnn": 32, "photo": 128}  # their sides


def _batch(name: str) -> Batch:
    model, count = paladmm.load(name), _SAMPLES[name]
    if name not in _PICTURES:
        data = build_data(model.config["data"], model.physics, 0, True)
        return data.batch(Split.VAL, range(count))
    coarse = torch.rand(count, 3, 8, 8, generator=torch.Generator().manual_seed(0))
    x = torch.nn.functional.interpolate(coarse, _PICTURES[name], mode="bilinear")
    return Batch(x, simulate(model.physics, x, 25.0, seed=0), None, count)


def _calls(name: str, batch: Batch, device: str) -> tuple[Call, Call]:
    """Both end by fetching a result, and so wait for the device."""
    solving, model = paladmm.load(name).to(device), paladmm.load(name).to(device).train()
    batch, optimizer = on_model(model, batch), torch.optim.Adam(model.parameters(), 1e-6)

    def step() -> float:
        solver, posed = solver_of(model), pose_batch(model, batch)
        if model.config["solver"]["differentiation"] == "replay":
            estimate = solver.replay(posed, solver.store(posed))[-1]
        else:
            estimate = solver.exact(posed)[-1]
        optimizer.zero_grad()
        (loss := squared_norm(estimate - batch.x).mean()).backward()
        optimizer.step()
        return loss.item()

    return lambda: solving.solve(batch.y).x.cpu(), step


def _rows(present: list[str]) -> Iterator[list[str]]:
    for name, count in _SAMPLES.items():
        batch, times = _batch(name), {}
        for device in present:
            with warnings.catch_warnings(action="ignore", category=paladmm.FitWarning):
                times[device] = seconds(*_calls(name, batch, device), rounds=1)
            pairs = zip(times[device], times["cpu"], strict=True)
            yield [name, str(count), device, *(f"{ms(t)}, {cpu / t:.3g}×" for t, cpu in pairs)]


def devices() -> None:
    present = ["cpu", *(kind for kind in ("cuda", "mps") if getattr(torch, kind).is_available())]
    header = ["Model", "Samples", "Device", "A solve", "A training step"]
    table("Times, and the speed over the CPU's", header, _rows(present))
