"""Sending a user's code to another process, with the settings that it has in this one."""

import io
import site
import sys
import sysconfig
from typing import Any

import torch

_INSTALLED = (sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages())


def pickled(sent: Any, by_value: bool = True) -> bytes:
    """Returns an object for `pickle.loads`.

    Args:
        by_value: send the code and globals of the user's own modules, as a script's always are.
            Otherwise, and if they cannot be pickled, the other process imports them afresh.
    """
    import cloudpickle

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, part: Any) -> Any:
            # A `once_differentiable` Function refers to this module, which is not in sys.modules.
            if part is torch._C._functions:
                return getattr, (torch._C, "_functions")
            return super().reducer_override(part)

    registered = cloudpickle.list_registry_pickle_by_value()
    modules = [
        module
        for name, module in list(sys.modules.items())
        if name not in registered and _goes_by_value(name, module, by_value)
    ]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        Pickler(buffer := io.BytesIO()).dump(sent)
        return buffer.getvalue()
    except Exception:
        if not by_value:
            raise
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
    return pickled(sent, by_value=False)


def _goes_by_value(name: str, module: Any, is_wanted: bool) -> bool:
    if type(module) is not type(sys) or vars(module).get("__name__") != name:
        return False
    file = vars(module).get("__file__") or ""
    is_installed = file.startswith(_INSTALLED) or name.partition(".")[0] == "paladmm"
    # No other process can import a file that was loaded by its path.
    return "__loaded_by_path__" in vars(module) or (
        is_wanted and file.endswith(".py") and not is_installed
    )
