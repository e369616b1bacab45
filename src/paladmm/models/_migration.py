"""All that knows of older checkpoint formats. docs/checkpoints.md lists what each one lacks."""

from typing import Any

from ._receiver import Receiver

FORMAT_VERSION = 6


def migrate(content: dict[str, Any]) -> dict[str, Any]:
    """Returns a checkpoint with every key of the present format. `Config` fills in its own."""
    if content["format_version"] < 2 and "progress" in content:
        optimizer = content["progress"].pop("optimizer")
        content |= {"optimizer_states": [optimizer], "lr_schedulers": []}
    if content["format_version"] < 6 and isinstance(data := content["config"].get("data"), dict):
        _keep_the_split(data)
    return {"receiver": Receiver()._asdict(), "error_bars": {}, "echoes": {}} | content


def _keep_the_split(data: dict[str, Any]) -> None:
    """Adds the data keys of format 6, set so that the data is split as it was."""
    data.setdefault("seed", None)
    if data.get("kind") == "arrays":
        data.setdefault("groups", None)
    if "kind" in data and {"clean", "source"} & data.keys():
        # A shipped model names a data set and no path, so it has no split of a user to keep.
        data.setdefault("screen", str(data.get("source", "")).isalnum())
