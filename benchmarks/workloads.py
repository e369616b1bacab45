"""The calls that are timed, at the paper's sizes unless told otherwise."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

import paladmm
from paladmm.base._batches import squared_norm
from paladmm.models._solving import pose_for, solver_of
from paladmm.physics._base import simulate

Call = Callable[[], object]


def problem(
    kind: str, batch: int = 32, side: int = 32, **physics_options: Any
) -> tuple[paladmm.Physics, Tensor, Tensor]:
    torch.manual_seed(0)
    if kind == "image":
        physics, x = paladmm.PeronaMalik(**physics_options), torch.rand(batch, 3, side, side)
    else:
        physics = paladmm.Fiber(**physics_options)
        x = torch.exp(2j * torch.pi * torch.rand(batch, 30)) * (torch.rand(batch, 30) < 0.1)
    return physics, x, simulate(physics, x, 25.0 if kind == "image" else 15.0, seed=0)


def gradient(kind: str, **options: Any) -> Call:
    physics, x, y = problem(kind, **options)
    return lambda: physics.gradient(x, y)


def forward(kind: str, **options: Any) -> Call:
    physics, x, _ = problem(kind, **options)
    return lambda: physics(x)


def compiled_gradient() -> Call:
    physics, x, y = problem("image", backend="torch")
    misfit = torch.compile(lambda x: squared_norm(physics._definition(x) - y).sum() / 2)
    return lambda: torch.autograd.grad(misfit(x.requires_grad_()), x)


def training_step(
    kind: str, method: str = "replay", longer: int = 1, own: Any = None, **options: Any
) -> Call:
    """What the LightningModule does with a batch, the check for divergence included.

    `own` is an iteration to take in place of PA-LADMM.
    """
    physics, x, y = problem(kind, **options)
    if kind == "image":
        prior, schedule = paladmm.Wavelet(), paladmm.Schedule(5, 25, 0.01, iterations=15 * longer)
    else:
        schedule = paladmm.Schedule(30, 10, 8, iterations=30 * longer, train_lam=True)
        prior = paladmm.L1()
    model = paladmm.Model(physics, prior, own or schedule)
    optimizer = torch.optim.Adam(model.parameters(), 1e-4)

    def step() -> None:
        solver, posed = solver_of(model), pose_for(model, y)
        if method == "replay":
            estimate = solver.replay(posed, solver.store(posed))[-1]
        else:
            solver.diverged(posed, estimate := solver.exact(posed)[-1])
        optimizer.zero_grad()
        squared_norm(estimate - x).mean().backward()
        optimizer.step()

    return step


def deepinv_step() -> Call:
    """deepinv's unfolded PGD on the PyTorch form, with the same wavelet prior and K."""
    import deepinv

    diffusion, x, y = problem("image", backend="torch")

    class Haar(deepinv.optim.Prior):
        wavelet = paladmm.Wavelet()

        def prox(self, v: Tensor, *arguments: Any, gamma: Tensor, **keywords: Any) -> Tensor:
            return self.wavelet.prox(v, gamma)

    solver = deepinv.optim.PGD(
        data_fidelity=deepinv.optim.L2(),
        prior=Haar(),
        stepsize=[0.2] * 15,
        lambda_reg=[0.01] * 15,
        max_iter=15,
        unfold=True,
        trainable_params=["stepsize", "lambda_reg"],
    )
    physics = deepinv.physics.Physics(A=diffusion)
    optimizer = torch.optim.Adam(solver.parameters(), 1e-4)

    def step() -> None:
        optimizer.zero_grad()
        squared_norm(solver(y, physics, init=(y, y)) - x).mean().backward()
        optimizer.step()

    return step
