"""The schema of a run's config. The physics and the prior check their own arguments."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

import yaml
from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError

from ._errors import InputError, suggest


def _ascending(bounds: list[float]) -> list[float]:
    if len(bounds) != 2 or bounds[0] > bounds[1]:
        raise ValueError("should be [lowest, highest]")
    return bounds


Count = Annotated[int, Field(ge=1)]
Natural = Annotated[int, Field(ge=0)]
Positive = Annotated[float, Field(gt=0)]
Range = Annotated[list[float], AfterValidator(_ascending)]
Start = Positive | list[Positive] | Literal["auto"]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)


class Solver(Section):
    iterations: Count
    l_x: Start
    l_z: Start
    rho: Start
    lam: Start
    train_lam: bool
    noise_range: Range | None
    differentiation: Literal["replay", "exact"]


class Data(Section):
    snr_db: float | None
    train_snr_db: Range | None
    batch_size: Count
    eval_batch_size: Count
    workers: Natural


class SparseData(Data):
    kind: Literal["sparse"]
    snr_db: float
    train_size: Count
    val_size: Count
    test_size: Count
    sparsity: Count
    amplitudes: Literal["unit", "qam16", "gaussian"]


class ImageData(Data):
    kind: Literal["images"]
    snr_db: float
    train_size: Count
    val_size: Count
    test_size: Count
    source: str
    test_source: str | None
    download_to: str
    crop: Count
    augment: bool


class ArrayData(Data):
    kind: Literal["arrays"]
    clean: str | None
    measured: str | None
    signal_shape: list[Count] | None
    val_fraction: Annotated[float, Field(gt=0, lt=1)]
    test_fraction: Annotated[float, Field(gt=0, lt=1)]


class Training(Section):
    loss: Literal["mse", "log_mse", "mse_over_noise", "measurement"]
    alpha: Annotated[float, Field(ge=0)]
    lr: Positive
    prior_lr: Positive
    muon_lr: Positive | None
    decay: bool
    clip: Positive | None
    patience: Count | None


class Trainer(Section):
    """Other keys go to Lightning's Trainer as they are."""

    model_config = ConfigDict(extra="allow")

    max_epochs: Count
    accelerator: str
    devices: Count | list[Natural] | Literal["auto", -1]
    num_nodes: Count
    strategy: str
    enable_progress_bar: bool


class Logger(Section):
    wandb: bool
    project: str
    mode: Literal["auto", "offline", "online"]


class Evaluation(Section):
    metrics: Annotated[list[Literal["mse", "psnr", "ssim", "lpips"]], Field(min_length=1)]
    mse_per_entry: bool
    clamp: Range | None
    lpips_backbone: str | None
    baselines: dict[str, dict[str, Any] | None]
    snr_sweep: list[float]
    mismatch_keys: list[str]


class Config(Section):
    name: str
    seed: Annotated[int, Field(ge=0, lt=2**32)]
    physics: dict[str, Any]
    prior: dict[str, Any]
    solver: Solver
    data: Annotated[SparseData | ImageData | ArrayData, Field(discriminator="kind")]
    training: Training
    trainer: Trainer
    logger: Logger
    evaluation: Evaluation

    def as_yaml(self) -> str:
        return yaml.safe_dump(self.model_dump(), sort_keys=False, allow_unicode=True)


_SECTIONS: dict[str, type[Section]] = {
    "solver": Solver,
    "training": Training,
    "logger": Logger,
    "evaluation": Evaluation,
    "sparse": SparseData,
    "images": ImageData,
    "arrays": ArrayData,
}


def parse_config(values: Mapping[str, Any]) -> Config:
    try:
        return Config.model_validate(values)
    except ValidationError as error:
        raise InputError(_describe(error.errors()[0])) from None


def _describe(problem: Mapping[str, Any]) -> str:
    place = [str(part) for part in problem["loc"]]
    # pydantic puts the kind of data, and the failing member of a union, into the path.
    key = ".".join(([place[0], *place[2:]] if place[0] == "data" else place)[:2])
    if problem["type"] == "extra_forbidden":
        section = _SECTIONS[place[-2]] if len(place) > 1 else Config
        return f"unknown key {key}; {suggest(place[-1], section.model_fields)}"
    if problem["type"] == "missing":
        return f"{key} is missing"
    reason = problem["msg"].removeprefix("Input ").removeprefix("Value error, ")
    return f"{key} {reason}, got {problem['input']!r}"
