"""`paladmm eval`."""

import argparse
import os
import re
from typing import Any

from paladmm.base._errors import InputError
from paladmm.models._checkpoint import read_checkpoint
from paladmm.training.experiments._evaluating import evaluate
from paladmm.training.experiments._overrides import take_options

from ._own_parts import own_parts


def run(arguments: argparse.Namespace) -> int:
    options, words = take_options(arguments.settings, ("ckpt", "out", "sweep"))
    if "ckpt" not in options:
        raise InputError("name the model with ckpt=NAME_OR_PATH (`paladmm models` lists the names)")
    checkpoints = _checkpoints(options.pop("ckpt"))
    parts: Any = {}
    if arguments.physics or arguments.prior or arguments.iteration:
        paths = [*checkpoints.values()] if isinstance(checkpoints, dict) else checkpoints
        parts = own_parts(arguments, read_checkpoint(paths if isinstance(paths, str) else paths[0]))
    evaluate(checkpoints, words, trust=arguments.trust, device=arguments.device, **parts | options)
    return 0


def _checkpoints(text: str) -> str | list[str] | dict[str, str]:
    """Reads a, [a,b] or {label:a,label:b}. Hydra would read a run's name as a number."""
    if os.path.exists(text) or text[:1] + text[-1:] not in ("[]", "{}"):
        return text
    items = re.findall(r"""(?:'[^']*'|"[^"]*"|[^,])+""", text[1:-1])
    if text[0] == "[":
        return [_bare(item) for item in items]
    pairs = (item.partition(":") for item in items)
    labelled = {_bare(label): _bare(path) for label, _, path in pairs if path}
    if len(labelled) < len(items):
        raise InputError("in ckpt={LABEL:PATH,...} each checkpoint needs a label of its own")
    return labelled


def _bare(item: str) -> str:
    return os.path.expanduser(item.strip().strip("'\""))
