"""The schema of a run's config. The physics, the prior and the data check their own arguments.

A key that older checkpoints lack needs a default here.
"""

import logging
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated, Any, ClassVar, Literal

import yaml
from pydantic import AfterValidator, ConfigDict, Field

from paladmm.base import _limits
from paladmm.base._schema import Count, Fraction, Natural, Positive, Range, Section, validated

Auto = Literal["auto"]
Start = Positive | list[Positive] | Literal["auto"]
Iterations = Annotated[int, Field(ge=1, le=_limits.ITERATIONS)]
Spec = dict[str, Any]  # a `_target_` and its arguments


ADMM_KEYS = ("l_x", "l_z", "rho", "lam", "train_lam", "inertia")  # of the solver section


class SolverSettings(Section):
    iterations: Iterations | Auto
    l_x: Start
    l_z: Start
    rho: Start
    lam: Start
    train_lam: bool
    noise_range: Range | None
    differentiation: Literal["replay", "exact"]
    inertia: float | list[float] | None = None
    features: Natural = 0
    snr_knots: list[float] = []
    metric: bool = False
    rounds: Count | Auto = "auto"
    linear: Count | Auto = "auto"
    positive: Literal["auto", "log", "bound", "free", "ratio"] = "auto"
    axes: Count = 1024
    learned: bool | Auto = "auto"
    newton: bool = False
    most_gradients: Iterations = 200
    fields: Literal["auto", "none", "first", "last", "separate"] = "auto"
    units: Literal["auto", "shared", "each"] = "auto"
    fixed: bool | Auto = "auto"
    smoothing: list[Positive] | Auto = []
    start: Literal["auto", "mean", "learned"] = "mean"
    time_axis: int | Auto = "auto"
    damping: Fraction | Auto = 0.0
    rest: Literal["auto", "diagonal", "constant"] = "auto"

    @property
    def has_extras(self) -> bool:
        """Whether its schedule does something that one in a metric cannot."""
        return bool(self.noise_range or self.features or self.snr_knots or self.inertia is not None)


class Training(Section):
    loss: str | Annotated[dict[str, Positive], Field(min_length=1)]
    alpha: Annotated[float, Field(ge=0)]
    lr: Positive
    prior_lr: Positive
    muon_lr: Positive | None
    decay: bool
    clip: Positive | None
    patience: Count | None = None
    samples: Count | None = None
    stored: Count | Auto = "auto"
    replays: Count | Auto = "auto"
    replay_size: Count | Auto = "auto"
    symmetries: list[str] | Auto = "auto"
    turned_share: Fraction = 0.0
    error_bars: bool = True
    shuffled: bool | Auto = False
    stores: Count | Auto | None = None
    processes: Annotated[int, Field(ge=1, le=_limits.WORKERS)] | Auto = 1


class Trainer(Section):
    """The `trainer` keys. Any others go to Lightning's Trainer as they are."""

    model_config = ConfigDict(extra="allow")

    max_epochs: Count = 20
    accelerator: str = "cpu"
    devices: Count | list[Natural] | Literal["auto", -1] = 1
    num_nodes: Count = 1
    strategy: str = "auto"
    enable_progress_bar: bool = True


class Logger(Section):
    wandb: bool = False
    project: str = "paladmm"
    mode: Literal["auto", "offline", "online", "disabled"] = "auto"
    entity: str | None = None
    group: str | None = None
    name: str | None = None
    tags: list[str] = []
    log_model: bool = False
    csv: bool = False
    tensorboard: bool = False
    others: dict[str, Spec | None] = {}


class Sweep(Section):
    key: str
    values: Annotated[list[float], Field(min_length=1)]


# The other keys and columns of the logs and the results
_RESERVED = (
    "loss",
    "mse",
    "psnr",
    "ssim",
    "lpips",
    "residual_rms",
    "estimated_error",
    "coverage",
    "diverged",
    "seconds",
    "pde_solves",
    "method",
    "sample",
    "group",
    "iteration",
)


def names_code(name: str) -> bool:
    """Whether a metric or a loss is named as in my_file.py:MyMetric, and so is not built in."""
    return "." in name or ":" in name


def named_code(node: Any, path: tuple[str, ...] = ()) -> Iterator[tuple[str, str]]:
    """Yields each key in a part of a config that names something to import, and that name."""
    if path == ("training", "loss"):
        names = node if isinstance(node, Mapping) else [node]
        yield from (("training.loss", name) for name in map(str, names) if names_code(name))
    elif isinstance(node, Mapping | list):
        for key, child in node.items() if isinstance(node, Mapping) else enumerate(node):
            yield from named_code(child, (*path, str(key)))
    elif isinstance(node, str) and path[-1] == "_target_":
        yield ".".join(path[:-1]), node
    elif isinstance(node, str) and path[:-1] == ("evaluation", "metrics") and names_code(node):
        yield "evaluation.metrics", node


def metric_names(metrics: Sequence[Any]) -> list[str]:
    """Returns the metrics' keys in logs and results. A user's is named for its class."""
    built_in = [entry for entry in metrics if isinstance(entry, str) and not names_code(entry)]
    taken, names = list({*_RESERVED, *built_in}), []
    for entry in metrics:
        if isinstance(entry, str) and entry in built_in:
            names.append(entry)
            continue
        if isinstance(entry, str | Mapping):
            target = entry if isinstance(entry, str) else str(entry.get("_target_"))
            name = re.split("[.:]", target)[-1]
        else:
            name = getattr(entry, "__name__", type(entry).__name__)
        taken.append(name)
        names.append(name if taken.count(name) == 1 else f"{name}_{taken.count(name)}")
    return names


def _not_empty(bounds: list[float]) -> list[float]:
    if bounds[0] == bounds[1]:
        raise ValueError("should have two different ends")
    return bounds


class Evaluation(Section):
    MEANINGS: ClassVar = ("mse_per_entry", "data_range", "clamp")  # they change what a score is

    metrics: Annotated[list[str | Spec], Field(min_length=1)] = ["mse"]
    mse_per_entry: bool = True
    data_range: Annotated[Range, AfterValidator(_not_empty)] | None = None
    clamp: Range | None = None
    lpips_backbone: str | None = None
    baselines: dict[str, dict[str, Any] | None] = {}
    snr_sweep: list[float] = []
    mismatch_keys: list[str] = []
    sweeps: dict[str, Sweep] = {}
    figures: dict[str, Spec | None] = {}
    timed: bool = False

    @property
    def metric_names(self) -> list[str]:
        return metric_names(self.metrics)


class Config(Section):
    name: str
    seed: Annotated[int, Field(ge=0, lt=2**32)]
    physics: Spec
    prior: Spec
    solver: SolverSettings
    data: Spec
    training: Training
    trainer: Trainer = Trainer()
    logger: Logger = Logger()
    evaluation: Evaluation = Evaluation()
    callbacks: dict[str, Spec | None] = {}
    objective: str = "val/loss"
    iteration: Spec = {}  # empty for PA-LADMM
    optimizer: Spec = {}  # empty for Adam
    scheduler: Spec = {}  # empty for `training.decay`
    init: str | None = None

    def saved(self) -> dict[str, Any]:
        return self.model_dump()

    def as_yaml(self) -> str:
        return yaml.safe_dump(self.model_dump(), sort_keys=False, allow_unicode=True)


class ConfigWithNotice(Config):
    """A config that may surprise its user. The run says why as it starts."""

    notice: str = Field(exclude=True)
    notice_level: int = Field(logging.WARNING, exclude=True)


def parse_config(values: Mapping[str, Any]) -> Config:
    return validated(Config, values)
