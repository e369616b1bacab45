"""Error bars for a checkpoint that has none."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from paladmm.base._devices import copy_or_share, find_device
from paladmm.base._errors import InputError, require_count
from paladmm.data._batch import Split
from paladmm.data._factory import build_data
from paladmm.files._guard import require_writable
from paladmm.models._checkpoint import read_checkpoint, save, unpack, warn_of_other_physics
from paladmm.models._config import parse_config
from paladmm.models._model import Model
from paladmm.training._error_bars import give_error_bars
from paladmm.training._stores import Stores

from ._evaluating import check_overlap
from ._overrides import as_words, key_of
from ._quiet import as_a_command
from ._saved_config import overridden


def add_error_bars(
    checkpoint: str | os.PathLike[str],
    overrides: Mapping[str, Any] | Sequence[str] | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    samples: int = 1024,
    steps: int = 1500,
    physics: Any = None,
    prior: Any = None,
    iteration: Any = None,
    trust: bool = False,
    device: Any = "cpu",
) -> Model:
    """Returns a checkpoint's model with new error bars, from the data that its config names.

    Its estimates stay as they are. `fit` and `train` do this themselves, at their end.

    Args:
        checkpoint: a shipped model's name, a checkpoint, or a run's folder.
        overrides: of `data` keys, for this call alone, such as {"data.val_size": 500}.
        out: where to save the model.
        samples, steps: how many training samples the widths learn from, and for how long.
        physics, prior, iteration: your own object, for a checkpoint that cannot rebuild it.
        trust: let the checkpoint import the code that it names.
    """
    words, content = as_words(overrides, ()), read_checkpoint(checkpoint)
    require_count("samples", samples)
    require_count("steps", steps)
    for key in map(key_of, words):
        if not key.startswith("data."):
            raise InputError(f"only data keys can change here, not {key}")
    path = None if out is None else Path(out).expanduser()
    trained = parse_config(content["config"])
    config = overridden(trained, words)
    with as_a_command():
        model = unpack(content, physics and copy_or_share(physics), prior, trust, iteration)
        if model.domain is None:
            raise InputError("the model was never trained")
        warn_of_other_physics(model)
        model.to(find_device(device))
        data = build_data(config.data, model.physics, config.seed, trust, model.receiver)
        if data.sample(1).x is None:
            raise InputError("error bars are learned from known signals; set data.clean")
        check_overlap(data, config, trained, trust, Split.VAL)
        if path is not None:  # now that the data's files are known
            require_writable(path)
        give_error_bars(Stores(model, keeps=False), data, samples, steps)
    if path is not None:
        path.parent.mkdir(parents=True, exist_ok=True)
        save(model, path)
    return model
