"""`paladmm eval`: a checkpoint against its baselines."""

import argparse
import contextlib
import logging
from pathlib import Path

import torch

from paladmm._config import Config, parse_config
from paladmm._errors import InputError, require_choice
from paladmm.data._base import Signals, Split
from paladmm.data._factory import build_data
from paladmm.evaluation._baselines import check_baselines
from paladmm.evaluation._report import evaluate
from paladmm.files._checkpoint import read_checkpoint, unpack
from paladmm.files._folders import claim_folder

from ._overrides import anchor_paths, apply_overrides, parse_override, take_options

_log = logging.getLogger(__name__)

_OPTIONS = ("ckpt", "out", "sweep", "trust")
_SWEEPS = {"none": [], "snr": ["snr"], "mismatch": ["mismatch"], "all": ["snr", "mismatch"]}
_TRAINED = ("solver", "prior", "training", "trainer", "logger")


def run(arguments: argparse.Namespace) -> int:
    options, words = take_options(arguments.settings, _OPTIONS)
    if "ckpt" not in options:
        raise InputError("name the model with ckpt=NAME_OR_PATH (`paladmm models` lists the names)")
    sweeps = _SWEEPS[require_choice("sweep", options.get("sweep", "none"), _SWEEPS)]
    trusted = require_choice("trust", options.get("trust", "false").lower(), ("true", "false"))
    content = read_checkpoint(options["ckpt"])
    trained = parse_config(content["config"])
    content["config"] = anchor_paths(apply_overrides(content["config"], words, _OPTIONS), Path())
    for override in map(parse_override, words):
        if override.key_or_group.split(".")[0] in _TRAINED:
            raise InputError(f"{override.key_or_group} belongs to training; eval cannot change it")
    config = parse_config(content["config"])
    model = unpack(content, trust=arguments.trust or trusted == "true")
    check_baselines(config.evaluation, model.physics)
    data = build_data(config, model.physics)
    data.batch(Split.TEST, [0])  # missing data is reported before a folder is made
    _warn_if_trained_on(data, trained)

    if "out" in options:  # may be a run's own folder: evaluating touches no checkpoint
        folder = Path(options["out"]).expanduser()
        folder.mkdir(parents=True, exist_ok=True)
    else:
        folder = claim_folder(None, Path("runs") / "eval" / Path(config.name).name)
    path = model.physics._describe_path(torch.device("cpu"))
    _log.info(f"Evaluating {options['ckpt']} (PDE solver: {path})")
    evaluate(model, data, config, folder, sweeps)
    return 0


def _warn_if_trained_on(data: Signals, trained: Config) -> None:
    """Another seed, size or fraction divides the training source anew."""
    source, tested = data.origin(Split.TEST)
    trained_on = trained.data.model_dump(include={"source", "clean", "measured"}).values()
    if source is None or source not in trained_on:
        return
    with contextlib.suppress(InputError):  # the run's other files may be gone
        unchanged = (trained.data, trained.seed) == (data.settings, data.seed)
        earlier = data if unchanged else build_data(trained, data.physics)
        for split, use in ((Split.TRAIN, "training"), (Split.VAL, "validation")):
            if seen := len(tested & earlier.origin(split)[1]):
                _log.warning(
                    f"paladmm: warning: {seen} of the {len(tested)} test items were used in "
                    f"{use}, so the results flatter the model"
                )
