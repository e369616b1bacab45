"""All that knows of older checkpoint formats. docs/checkpoints.md lists what each one lacks."""

from typing import Any

import torch
from torch import Tensor, nn

from ._receiver import Receiver

FORMAT_VERSION = 6

# Parts of a geometry that format 3 lacks. They are empty where a model does not use them.
_ADDED = ("fields.order", "whitening.blocks.", "canvas.", "conditions.", "learned_start.")


def migrate(content: dict[str, Any]) -> dict[str, Any]:
    """Returns a checkpoint with every key of the present format. `Config` fills in its own."""
    content = {"receiver": Receiver()._asdict(), "error_bars": {}, "echoes": {}} | content
    if content["format_version"] < 2 and "progress" in content:
        optimizer = content["progress"].pop("optimizer")
        content |= {"optimizer_states": [optimizer], "lr_schedulers": [], "callbacks": {}}
    if content["format_version"] < 6 and isinstance(data := content["config"].get("data"), dict):
        _keep_the_split(data)
    # A release that saved a model again kept these as they were, so the version does not tell.
    if content["error_bars"]:
        _calibrate_as_one_group(content["error_bars"]["state_dict"])
    if (limits := content["domain"].get("limits")) and "strangeness" not in limits:
        content["domain"]["traits"] = None
    return content


def migrate_weights(model: nn.Module, weights: dict[str, Tensor], prefix: str) -> None:
    """Updates a model's weights as they are loaded, as Lightning reads a checkpoint by itself."""
    geometry = f"{prefix}geometry."
    weights.pop(f"{geometry}learned_start.left_out", None)
    for name in model.state_dict(prefix=prefix):
        if name.startswith(tuple(geometry + part for part in _ADDED)):
            weights.setdefault(name, torch.zeros(0))


def _calibrate_as_one_group(bars: dict[str, Tensor]) -> None:
    """Format 4 calibrated all regions together, and might do so for all noise levels."""
    groups = "doubts" if "temperature" in bars else "noises"
    if not len(bars.get(groups, ())):
        bars[groups] = torch.zeros(1)
    if "temperature" in bars:
        bars["temperature"] = bars["temperature"].view(-1)
    else:
        bars["stretches"] = bars["stretches"].view(-1, len(bars[groups]), 99)
        for name in ("background", "unit", "limits"):
            bars.setdefault(f"regions.{name}", torch.zeros(0))


def _keep_the_split(data: dict[str, Any]) -> None:
    """Adds the data keys of format 6, set so that the data is split as it was."""
    data.setdefault("seed", None)
    if data.get("kind") == "arrays":
        data.setdefault("groups", None)
    if "kind" in data and {"clean", "source"} & data.keys():
        # A shipped model names a data set and no path, so it has no split of a user to keep.
        data.setdefault("screen", str(data.get("source", "")).isalnum())
