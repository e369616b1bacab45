"""The fiber link: one forward solve, and a long capture."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import torch

import paladmm
from paladmm.physics._base import simulate
from paladmm.problems.link._physics import on_points

from .measuring import (
    HEADER,
    compared,
    first_accurate,
    in_new_process,
    ms,
    peak_megabytes,
    restoring_seconds,
    seconds,
    table,
)

_ACCURACY = 1e-2  # of the output field
_OVERSAMPLING, _CARRIER = 4, 193.1e12


def _symbols(count: int) -> torch.Tensor:
    torch.manual_seed(0)
    return torch.view_as_complex((2 * torch.randint(4, (1, 2, count, 2)) - 3) / 10**0.5)


def _opticommpy(field: torch.Tensor, phase: float) -> Any:
    from optic.models.channels import manakovSSF
    from optic.utils import parameters

    settings, samples = parameters(), field[0].numpy().T.copy()
    vars(settings).update(Fs=_OVERSAMPLING * 32e9, Ltotal=230, Lspan=230, gamma=1.3, Fc=_CARRIER)
    vars(settings).update(D=21.7e-24 * 2 * np.pi * _CARRIER**2 / 299_792.458, amp="ideal")
    vars(settings).update(maxNlinPhaseRot=phase, tol=1e-2, prec=np.complex64, prgsBar=False)
    return lambda: torch.from_numpy(manakovSSF(samples, settings).T)


def _ours(field: torch.Tensor, steps: int) -> Any:
    link = paladmm.FiberLink(steps=steps, oversampling=_OVERSAMPLING)
    return lambda: link.propagate(field)[0]


def _restore(folder: Path) -> tuple[float, float]:
    restoring_seconds(folder, "short", "link")  # compiles the kernel
    return restoring_seconds(folder, "long", "link"), peak_megabytes()


def link() -> None:
    launched = paladmm.FiberLink(beta2=0, gamma=0)(_symbols(2**16))
    field = on_points(launched, _OVERSAMPLING * 2**16)
    reference = _ours(field, 600)()
    ladders = (
        (_ours(field, steps) for steps in (16, 20, 24, 32, 48, 64)),
        (_opticommpy(field, phase) for phase in (0.3, 0.15, 0.1, 0.05, 0.02, 0.01, 0.005)),
    )
    coarsest = (first_accurate(calls, reference, _ACCURACY) for calls in ladders)
    ours, theirs = seconds(*coarsest, rounds=3)
    row = ["65,536 symbols, against manakovSSF", *compared(ours, theirs)]
    table("A link's forward solve at equal accuracy", HEADER, [row])

    with tempfile.TemporaryDirectory() as folder:
        physics = paladmm.load("link").physics
        for name, count in (("short", 2000), ("long", 10**6)):
            np.save(
                f"{folder}/{name}.npy", simulate(physics, _symbols(count), physics.own_snr_db, 0)[0]
            )
        duration, peak = in_new_process(_restore, Path(folder))
    row = [ms(duration), f"{2e6 / duration:,.0f}", f"{peak:.0f} MB"]
    table(
        "Restoring a million symbols on each polarisation",
        ["Time", "Symbols a second", "Peak memory"],
        [row],
    )
