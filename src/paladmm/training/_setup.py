"""From a config to a model and its data, refusing what cannot work before any training starts."""

import inspect
from typing import Any

import torch
from pytorch_lightning import Trainer

from paladmm._batches import mean_square
from paladmm._config import Config
from paladmm._errors import InputError, first_line, suggest
from paladmm._parts import build_model, build_part, build_physics
from paladmm.data._base import Batch, Signals
from paladmm.data._factory import build_data
from paladmm.evaluation._baselines import check_baselines
from paladmm.physics._base import Physics
from paladmm.physics._check import check_physics
from paladmm.physics._fiber import Fiber
from paladmm.physics._perona_malik import PeronaMalik
from paladmm.solvers._model import Model, starting_point
from paladmm.solvers._theorem import estimate_lipschitz, stable_parameters
from paladmm.solvers._unroll import iterates

# Checkpoints, logs and resuming rest on these, so they are not the user's to change.
FIXED_TRAINER_ARGUMENTS: dict[str, Any] = {
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
    "use_distributed_sampler": False,
    "num_sanity_val_steps": 0,
    "check_val_every_n_epoch": 1,
    "val_check_interval": 1.0,
    "limit_val_batches": 1.0,
    "fast_dev_run": False,
    "gradient_clip_val": None,
    "precision": "32-true",
}

_PROBE_SAMPLES = 32


def _check_config(config: Config) -> Physics:
    """The checks that need no data."""
    allowed = set(inspect.signature(Trainer).parameters) - {"callbacks", *FIXED_TRAINER_ARGUMENTS}
    for key in config.trainer.model_extra or {}:
        if key in FIXED_TRAINER_ARGUMENTS:
            raise InputError(f"trainer.{key} cannot be set: paladmm manages it")
        if key not in allowed:
            raise InputError(f"unknown key trainer.{key}; {suggest(key, allowed)}")
    if any(word in config.trainer.strategy for word in ("spawn", "fork", "notebook")):
        raise InputError(f"trainer.strategy={config.trainer.strategy} is not supported; use ddp")
    physics = build_physics(config.physics, trust=True)
    build_part("prior", config.prior, trust=True)
    check_baselines(config.evaluation, physics)
    return physics


def prepare(config: Config) -> tuple[Config, Model, Signals]:
    """Also gives the config back with every `auto` replaced by a number."""
    torch.manual_seed(config.seed)
    physics = _check_config(config)
    data = build_data(config, physics)
    probe, domain = data.sample(_PROBE_SAMPLES), data.domain()
    if probe.x is None and config.training.loss != "measurement":
        raise InputError("without data.clean there is no truth: set training.loss=measurement")
    if probe.sigma is None and config.training.loss == "mse_over_noise":
        raise InputError("training.loss=mse_over_noise needs simulated noise, not data.measured")
    if config.solver.noise_range and physics.estimate_noise(probe.y) is None:
        raise InputError("solver.noise_range needs a physics that has estimate_noise(y)")
    physics._check_measurement(probe.y)
    x0 = starting_point(physics, domain, probe.y)
    _check_shapes(physics, x0, probe)
    if type(physics) not in (Fiber, PeronaMalik):
        check_physics(physics, (x0 + 0.1 if probe.x is None else probe.x)[:2], probe.y[:2])

    config = _resolve_start(config, physics, x0, probe)
    model = build_model(config.model_dump(), domain, physics, None, trust=True)
    with torch.no_grad():  # a prior that does not fit the signals says so now
        next(iterates(model._problem(probe.y[:2])))
    return config, model, data


def _check_shapes(physics: Physics, x0: torch.Tensor, probe: Batch) -> None:
    try:
        shape = physics(x0).shape
    except RuntimeError as error:
        raise InputError(
            f"the physics fails on signals of shape {tuple(x0.shape[1:])} ({first_line(error)}); "
            f"with measurements alone, set data.signal_shape"
        ) from error
    if shape != probe.y.shape or (probe.x is not None and probe.x.shape != x0.shape):
        signals = "" if probe.x is None else f"x {tuple(probe.x.shape[1:])} and "
        raise InputError(
            f"the physics maps shape {tuple(x0.shape[1:])} to {tuple(shape[1:])}, "
            f"but the data has {signals}y {tuple(probe.y.shape[1:])}"
        )


def _resolve_start(config: Config, physics: Physics, x0: torch.Tensor, probe: Batch) -> Config:
    if not (open_keys := [key for key, value in config.solver if value == "auto"]):
        return config
    points = [x0] if probe.x is None else [x0, probe.x]
    lipschitz = max(estimate_lipschitz(physics, x, probe.y) for x in points)
    if not 1e-20 < lipschitz < float("inf"):
        raise InputError(f"L_s came out as {lipschitz:g}; set solver.{open_keys[0]} to a number")
    pull = mean_square(physics.gradient(x0, probe.y)).mean().sqrt().item()
    found = stable_parameters(lipschitz) | {"lam": max(0.1 * pull, 1e-12)}
    solver = config.solver.model_copy(update={key: found[key] for key in open_keys})
    return config.model_copy(update={"solver": solver})
