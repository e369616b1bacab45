"""The checkpoint format. docs/checkpoints.md describes it."""

import dataclasses
import io
import math
import os
import warnings
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from paladmm.base import _limits
from paladmm.base._concerns import Code, Concern, warn
from paladmm.base._errors import InputError, first_line, require_count, suggest
from paladmm.base._process import kept_search_path
from paladmm.files._atomic import write_atomically
from paladmm.files._bundled import shipped_models
from paladmm.files._guard import note_read
from paladmm.models.error_bars._error_bars import ErrorBars
from paladmm.physics._base import operator_of
from paladmm.physics._conditioned import adapted
from paladmm.priors._base import Prior
from paladmm.solvers._iteration import Iteration

from ._bounding import blank_error_bars
from ._describing import config_of, differences
from ._domain import Domain
from ._migration import FORMAT_VERSION, migrate
from ._model import Model
from ._parts import build_model, spec_of
from ._paths import with_absolute_paths, with_relative_paths
from ._receiver import Receiver
from ._recorded_solves import CHANGED_PHYSICS, changed_answer
from ._solving import flat_physics
from ._unrolled import plain_name

FORMAT, RESULT_FORMAT = "paladmm", "paladmm-result"


def copy_weights(model: Model) -> dict[str, Tensor]:
    return saved_weights(model.state_dict())


def saved_weights(weights: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {plain_name(name): value.detach().cpu().clone() for name, value in weights.items()}


def pack(model: Model) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "config": config_of(model),
        "domain": {} if model.domain is None else dataclasses.asdict(model.domain),
        "receiver": model.receiver._asdict(),
        "state_dict": copy_weights(model),
        "error_bars": model.error_bars.saved() if model.error_bars else {},
        "echoes": model.echoes,
    }


def save(model: Model, path: str | os.PathLike[str]) -> None:
    write_checkpoint(Path(path), pack(model))


def write_checkpoint(path: Path, content: Mapping[str, Any]) -> None:
    buffer = io.BytesIO()  # torch's own writer hides a full disk behind an obscure error
    if content.get("config", {}).get("data", {}).get("relative_paths"):
        content = {**content, "config": with_relative_paths(content["config"], path.parent)}
    torch.save(content, buffer)
    write_atomically(path, buffer.getvalue())


def find_checkpoint(name_or_path: str | os.PathLike[str]) -> Path:
    """Returns a file, else a shipped model, else a run folder's best.ckpt."""
    path, shipped = Path(name_or_path), shipped_models()
    if path.is_file():
        return path
    if isinstance(name_or_path, str) and name_or_path in shipped:
        return shipped[name_or_path]
    if (path / "best.ckpt").is_file():
        return path / "best.ckpt"
    raise InputError(
        f"{path} is no checkpoint file or shipped model; {suggest(path.stem, shipped)}"
    )


def read_checkpoint(name_or_path: str | os.PathLike[str]) -> dict[str, Any]:
    return checked(*read_archive(name_or_path))


def read_archive(name_or_path: str | os.PathLike[str]) -> tuple[Path, dict[str, Any]]:
    """Returns a model's file or a result's, with its content."""
    note_read(path := find_checkpoint(name_or_path))
    with path.open("rb") as file:
        is_archive = file.read(2) == b"PK"
    if not is_archive:
        raise InputError(f"{path} is not a paladmm checkpoint")
    try:
        with zipfile.ZipFile(path) as archive:
            intact = archive.testzip() is None  # torch does not check its checksums
    except (zipfile.BadZipFile, OSError, EOFError, NotImplementedError, ValueError):
        intact = False
    if not intact:
        raise InputError(f"{path} is truncated or damaged")
    try:
        with warnings.catch_warnings(action="ignore"), torch.inference_mode(False):
            content = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:
        raise InputError(f"{path} is not a paladmm checkpoint") from error
    if not isinstance(content, dict) or content.get("format") not in (FORMAT, RESULT_FORMAT):
        raise InputError(f"{path} is not a paladmm checkpoint")
    return path, content


def checked(path: Path, content: dict[str, Any]) -> dict[str, Any]:
    if content["format"] != FORMAT:
        raise InputError(f"{path} holds a result of invert or sample, where a model is needed")
    if (version := content.get("format_version")) not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{path} has checkpoint format {version}, but this paladmm reads up to "
            f"{FORMAT_VERSION}; upgrade paladmm"
        )
    for key in ("config", "domain", "state_dict"):
        if not isinstance(content.get(key), dict):
            raise InputError(f"{path} is damaged: it has no {key}")
    content["config"] = with_absolute_paths(content["config"], path.parent)
    try:
        return migrate(content)
    except (LookupError, TypeError, AttributeError, RuntimeError) as error:
        raise InputError(f"{path} is damaged: {first_line(error)}") from error


def domain_in(content: Mapping[str, Any]) -> Domain | None:
    if not content["domain"]:
        return None
    domain = Domain(**content["domain"])
    for shape in (domain.signal_shape, domain.measurement_shape):
        require_count("the size of a sample", math.prod(shape), at_most=_limits.VALUES)
    return domain


def unpack(
    content: Mapping[str, Any],
    physics: Any = None,
    prior: Prior | None = None,
    trust: bool = False,
    iteration: Iteration | None = None,
) -> Model:
    """Returns the model with every saved weight loaded, into those parts that are given."""
    try:
        with torch.random.fork_rng(devices=[]):  # loading must not move the user's generator
            config, domain = content["config"], domain_in(content)
            model = build_model(config, domain, physics, prior, trust, iteration)
        model.receiver = Receiver(**content["receiver"])
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(f"cannot rebuild the checkpoint's model: {error!r}") from error
    load_weights(model, content["state_dict"])
    if saved := content["error_bars"]:
        model.error_bars = _error_bars_in(saved, model)
    model.echoes = content["echoes"]
    given = {"prior": prior, "iteration": iteration}
    model.given_parts = {name for name, part in given.items() if part is not None}
    for name in sorted(model.given_parts):
        for change in differences(name, config, given[name]):
            warnings.warn(change, RuntimeWarning, stacklevel=4)
    return model.eval()


def load_weights(model: Model, weights: Mapping[str, Tensor]) -> None:
    try:
        model.load_state_dict(weights)
    except RuntimeError as error:
        detail = first_line(RuntimeError(str(error).partition("\n")[2] or error))
        raise InputError(f"the checkpoint's weights do not fit its model: {detail}") from error


def _error_bars_in(saved: Any, model: Model) -> ErrorBars | None:
    """Returns None where another prior or physics has been given, which needs the other kind."""
    try:
        with torch.random.fork_rng(devices=[]), torch.inference_mode(False):
            learned = blank_error_bars(model)
            if learned.names[0] not in saved["state_dict"]:
                return None
            learned.load_state_dict(saved["state_dict"])
        return ErrorBars(learned, saved["fingerprint"])
    except (LookupError, TypeError, AttributeError, RuntimeError) as error:
        raise InputError(f"the checkpoint's error bars are damaged: {first_line(error)}") from error


def load(name_or_path: str | os.PathLike[str], **parts: Any) -> Model:
    return model_in(read_checkpoint(name_or_path), **parts)


def model_in(
    content: dict[str, Any],
    physics: Any = None,
    prior: Prior | None = None,
    trust: bool = False,
    iteration: Iteration | None = None,
) -> Model:
    if physics is not None:
        content["state_dict"] = _with_physics_state(content, physics)
    with kept_search_path():
        model = unpack(content, physics, prior, trust, iteration)
    assert model.config is not None
    warn_of_other_physics(model)
    if physics is not None:
        model.config["physics"] = spec_of(operator_of(model.physics))
        model.given_parts.add("physics")
    if prior is not None:
        model.config["prior"] = spec_of(prior)
    return model


def warn_of_other_physics(model: Model) -> None:
    if change := changed_answer(flat_physics(model), model.echoes):
        warn(Concern(f"{CHANGED_PHYSICS}: {change}", Code.CHANGED_PHYSICS))


def _with_physics_state(content: Mapping[str, Any], given: Any) -> dict[str, Tensor]:
    weights, domain = content["state_dict"], content["domain"]
    physics = adapted(given, domain.get("parts"), domain.get("conditions") is not None)
    own = physics.state_dict(prefix="physics.")
    for key in sorted(own.keys() & weights.keys()):
        ours, saved = own[key].cpu(), weights[key]
        if ours.shape != saved.shape or not torch.allclose(ours.to(saved.dtype), saved):
            warnings.warn(
                f"the physics you passed has another {key.rpartition('.')[2]!r} than the model was "
                f"trained with; the checkpoint's state_dict has that as {key!r}",
                RuntimeWarning,
                stacklevel=3,
            )
    return {key: value for key, value in weights.items() if not key.startswith("physics.")} | own
