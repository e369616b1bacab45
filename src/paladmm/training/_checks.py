"""Refusing a physics that does not go with its data, before any training."""

from torch import Tensor

from paladmm.base._batches import norm
from paladmm.base._errors import InputError, first_line
from paladmm.data._batch import Batch
from paladmm.physics._base import Physics


def check_shapes(physics: Physics, x: Tensor, batch: Batch) -> None:
    given = tuple(x.shape[1:])
    try:
        shape = physics(x).shape[1:]
    except (RuntimeError, IndexError) as error:
        hint = "; with measurements alone, set data.signal_shape" * (batch.x is None)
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
