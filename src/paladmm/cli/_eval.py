"""`paladmm eval`: a checkpoint against its baselines."""

import argparse
import logging
from pathlib import Path

import torch

from paladmm._config import parse_config
from paladmm._errors import InputError, require_choice
from paladmm.data._base import Split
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
    content["config"] = anchor_paths(apply_overrides(content["config"], words, _OPTIONS), Path())
    for override in map(parse_override, words):
        if override.key_or_group.split(".")[0] in _TRAINED:
            raise InputError(f"{override.key_or_group} belongs to training; eval cannot change it")
    config = parse_config(content["config"])
    model = unpack(content, trust=arguments.trust or trusted == "true")
    check_baselines(config.evaluation, model.physics)
    data = build_data(config, model.physics)
    data.batch(Split.TEST, [0])  # missing data is reported before a folder is made

    if "out" in options:  # may be a run's own folder: evaluating touches no checkpoint
        folder = Path(options["out"]).expanduser()
        folder.mkdir(parents=True, exist_ok=True)
    else:
        folder = claim_folder(None, Path("runs") / "eval" / Path(config.name).name)
    path = model.physics._describe_path(torch.device("cpu"))
    _log.info(f"Evaluating {options['ckpt']} (PDE solver: {path})")
    evaluate(model, data, config, folder, sweeps)
    return 0
