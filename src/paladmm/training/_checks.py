"""Refusing a physics or a model that does not go with its data."""

import contextlib
from collections.abc import Iterator

import torch
from torch import Tensor

from paladmm.base._batches import norm
from paladmm.base._errors import InputError, first_line
from paladmm.data._batch import Batch
from paladmm.models._model import Model
from paladmm.models._solving import pose_for, solver_of
from paladmm.physics._base import Physics
from paladmm.solvers._loop import estimates


def check_shapes(physics: Physics, x: Tensor, batch: Batch) -> None:
    given = tuple(x.shape[1:])
    try:
        shape = physics(x).shape[1:]
    except (RuntimeError, IndexError) as error:
        hint = "; with measurements alone, set data.signal_shape" if batch.x is None else ""
        message = f"the physics fails on signals of shape {given}: {first_line(error)}{hint}"
        raise InputError(message) from error
    if shape != batch.y.shape[1:] or (batch.x is not None and batch.x.shape[1:] != given):
        signals = "" if batch.x is None else f"x {tuple(batch.x.shape[1:])} and "
        raise InputError(
            f"the physics maps shape {given} to {tuple(shape)}, "
            f"but the data has {signals}y {tuple(batch.y.shape[1:])}"
        )


def check_start(physics: Physics, x0: Tensor, y: Tensor) -> None:
    if not physics.gradient(x0, y).any() and norm(physics(x0) - y).any():
        raise InputError(
            "the misfit has no gradient where the solver starts, so it could never move; "
            "let the physics' initial_estimate(y) give another start"
        )


@torch.no_grad()
def try_solver(model: Model, y: Tensor) -> Tensor:
    """Returns a new model's estimates, or says that its layers do not fit the signals."""
    problem = pose_for(model, y)
    try:
        *_, estimate = estimates(solver_of(model), problem)
    except RuntimeError as error:
        raise InputError(
            f"the prior or the iteration fails on signals of shape {tuple(problem.x0.shape[1:])}: "
            f"{first_line(error)}"
        ) from error
    return estimate


@contextlib.contextmanager
def explained_failures(samples: int) -> Iterator[None]:
    """Names the cause if a layer, such as BatchNorm, cannot be trained on one sample."""
    try:
        yield
    except ValueError as error:
        if samples > 1 or isinstance(error, InputError):
            raise
        raise InputError(
            f"a layer cannot be trained on a batch of one sample: {first_line(error)}; choose a "
            f"batch size that leaves no single sample over, in any process"
        ) from error
