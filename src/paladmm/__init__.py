"""Recover a signal that was measured through a PDE.

The names in `__all__` are the public interface. Everything else in the package is private.
"""

import importlib
from typing import TYPE_CHECKING, Any

from ._errors import DivergenceError, InputError

if TYPE_CHECKING:
    from .files._checkpoint import load
    from .physics._base import Physics
    from .physics._check import check_physics
    from .physics._fiber import Fiber
    from .physics._perona_malik import PeronaMalik
    from .priors._base import L1, Prior
    from .priors._cnn import ResidualCNN
    from .priors._denoiser import Denoiser
    from .priors._frame import ColourFrame
    from .priors._shrinkage import RadialShrinkage
    from .priors._wavelet import Wavelet
    from .solvers._model import Model
    from .solvers._schedule import Schedule
    from .solvers._solve import Result, Status, solve
    from .solvers._theorem import broken_conditions, convergent_schedule, estimate_lipschitz

__all__ = [
    "L1",
    "ColourFrame",
    "Denoiser",
    "DivergenceError",
    "Fiber",
    "InputError",
    "Model",
    "PeronaMalik",
    "Physics",
    "Prior",
    "RadialShrinkage",
    "ResidualCNN",
    "Result",
    "Schedule",
    "Status",
    "Wavelet",
    "broken_conditions",
    "check_physics",
    "convergent_schedule",
    "estimate_lipschitz",
    "load",
    "solve",
]

# Imported on first use, so that `paladmm --help` does not wait for torch.
_MODULES = {
    "files._checkpoint": ["load"],
    "physics._base": ["Physics"],
    "physics._check": ["check_physics"],
    "physics._fiber": ["Fiber"],
    "physics._perona_malik": ["PeronaMalik"],
    "priors._base": ["L1", "Prior"],
    "priors._cnn": ["ResidualCNN"],
    "priors._denoiser": ["Denoiser"],
    "priors._frame": ["ColourFrame"],
    "priors._shrinkage": ["RadialShrinkage"],
    "priors._wavelet": ["Wavelet"],
    "solvers._model": ["Model"],
    "solvers._schedule": ["Schedule"],
    "solvers._solve": ["Result", "Status", "solve"],
    "solvers._theorem": ["broken_conditions", "convergent_schedule", "estimate_lipschitz"],
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
