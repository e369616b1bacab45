"""`paladmm.save` and `paladmm.load`, for models and for the results of `invert` and `sample`."""

import os
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from paladmm.base._concerns import concerns_from_plain, plain_concerns
from paladmm.base._errors import InputError, first_line
from paladmm.inference.sampling._draws import Draws
from paladmm.models._checkpoint import (
    RESULT_FORMAT,
    checked,
    model_in,
    pack,
    read_archive,
    write_checkpoint,
)
from paladmm.models._model import Model
from paladmm.priors._base import Prior
from paladmm.solvers._iteration import Iteration

_RESULT_VERSION = 1
_OF_DRAWS = ("x", "r_hat", "ess", "gradients", "divergences", "sigma", "correlation")


def save(model: Any, path: str | os.PathLike[str]) -> None:
    """Writes a model, an `Inversion` or `Draws` for `load`. It replaces `path` atomically."""
    write_checkpoint(Path(path), pack(model) if isinstance(model, Model) else _packed(model))


def _packed(result: Any) -> dict[str, Any]:
    from paladmm.inference.posterior._result import Inversion  # SciPy is slow to import
    from paladmm.inference.posterior._saving import pack_inversion

    header = {"format": RESULT_FORMAT, "format_version": _RESULT_VERSION}
    if isinstance(result, Inversion):
        return header | {"inversion": pack_inversion(result)}
    if not isinstance(result, Draws):
        raise InputError(f"save takes a Model, an Inversion or Draws; got {type(result).__name__}")
    draws = {name: getattr(result, name) for name in _OF_DRAWS}
    draws = torch.utils._pytree.tree_map_only(Tensor, lambda part: part.cpu().clone(), draws)
    return header | {"draws": draws, "concerns": plain_concerns(result.concerns)}


def load(
    name_or_path: str | os.PathLike[str],
    *,
    physics: Any = None,
    prior: Prior | None = None,
    iteration: Iteration | None = None,
    trust: bool = False,
) -> Any:
    """Opens a shipped model by name, or by path a checkpoint, an `Inversion` or `Draws`.

    A checkpoint whose physics, prior or iteration is not built in names code. That code is only
    imported with `trust=True`; passing the object yourself avoids it. Your prior and iteration get
    the trained weights. Your physics is left as it is, with a warning if its tensors differ from
    the saved ones. A FitWarning tells if it answers otherwise than the trained physics did.

    A result needs no physics, and runs no code.
    """
    path, content = read_archive(name_or_path)
    if content["format"] != RESULT_FORMAT:
        return model_in(checked(path, content), physics, prior, trust, iteration)
    if (version := content.get("format_version")) != _RESULT_VERSION:
        raise InputError(f"{path} has the result format {version}; upgrade paladmm")
    from paladmm.inference.posterior._saving import unpack_inversion

    try:
        if "draws" in content:
            return Draws(**content["draws"], concerns=concerns_from_plain(content["concerns"]))
        return unpack_inversion(content["inversion"])
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{path} is damaged: {first_line(error)}") from error
