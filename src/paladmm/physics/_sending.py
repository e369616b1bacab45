"""Sending a user's code to another process."""

import sys
from typing import Any


def send_by_value(operator: Any) -> None:
    """Has cloudpickle send the code of a file that was loaded by its path, which no worker can."""
    import cloudpickle

    module = sys.modules.get(getattr(operator, "__module__", ""))
    if module is not None and hasattr(module, "__loaded_by_path__"):
        cloudpickle.register_pickle_by_value(module)
