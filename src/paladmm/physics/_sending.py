"""Sending a user's code to another process."""

import io
import sys
from typing import Any

import torch


def send_by_value(operator: Any) -> None:
    """Has cloudpickle send the code of a file that was loaded by its path, which no worker can."""
    import cloudpickle

    module = sys.modules.get(getattr(operator, "__module__", ""))
    if module is not None and hasattr(module, "__loaded_by_path__"):
        cloudpickle.register_pickle_by_value(module)


def pickled(sent: Any) -> bytes:
    """Returns what cloudpickle would, but also for a script's `once_differentiable` Function."""
    import cloudpickle

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, part: Any) -> Any:
            if part is torch._C._functions:  # not in sys.modules, so it would go by value, and fail
                return getattr, (torch._C, "_functions")
            return super().reducer_override(part)

    Pickler(buffer := io.BytesIO()).dump(sent)
    return buffer.getvalue()
