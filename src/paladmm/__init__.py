"""Recover a signal that was measured through a PDE.

The names in `__all__` are the public interface. Everything else in the package is private.
"""

from typing import TYPE_CHECKING, Any

from .base import _built_in
from .base._errors import DivergenceError, FitWarning, InputError

if TYPE_CHECKING:
    from .calibration._fitting import Calibration
    from .data._arrays import ArrayDataModule
    from .data._base import DataModule
    from .data._batch import Split
    from .evaluation._choosing import baseline
    from .evaluation._figures import Examples
    from .evaluation._method import Context, Method
    from .experiments._calibrating import calibrate
    from .experiments._evaluating import evaluate
    from .experiments._fitting import fit
    from .experiments._training import train
    from .inference._solve import solve
    from .models._checkpoint import load, save
    from .models._model import Model
    from .physics._base import Physics
    from .physics._check import check_physics
    from .physics._evolve import evolve
    from .physics._sensors import Sensors
    from .priors._base import L1, Prior
    from .priors._bounds import Bounds
    from .priors._cnn import ResidualCNN
    from .priors._denoiser import Denoiser
    from .priors._fields import FieldUNet
    from .priors._frame import ColourFrame
    from .priors._shrinkage import RadialShrinkage
    from .priors._total_variation import TotalVariation
    from .priors._unet import RecurrentUNet
    from .priors._wavelet import Wavelet
    from .problems.diffusion._data import ImageDataModule
    from .problems.diffusion._photos import PhotoDataModule
    from .problems.diffusion._physics import PeronaMalik
    from .problems.fiber._data import SparseDataModule
    from .problems.fiber._physics import Fiber
    from .problems.impedance._data import TankDataModule
    from .problems.impedance._physics import Impedance
    from .problems.link._constellation import Constellation
    from .problems.link._data import SymbolDataModule
    from .problems.link._physics import FiberLink
    from .problems.link._receiving import Reception, receive
    from .problems.scattering._data import ObjectDataModule
    from .problems.scattering._materials import MaterialDataModule
    from .problems.scattering._microwave import Microwave
    from .problems.scattering._physics import Scattering
    from .solvers._loop import Result, Status
    from .solvers._schedule import Schedule
    from .solvers._theorem import broken_conditions, convergent_schedule, estimate_lipschitz
    from .training._module import UnrolledModule
    from .training._run import Run

__all__ = [
    "ArrayDataModule",
    "Bounds",
    "Calibration",
    "ColourFrame",
    "Constellation",
    "Context",
    "DataModule",
    "Denoiser",
    "DivergenceError",
    "Examples",
    "Fiber",
    "FiberLink",
    "FieldUNet",
    "FitWarning",
    "ImageDataModule",
    "Impedance",
    "InputError",
    "L1",
    "MaterialDataModule",
    "Method",
    "Microwave",
    "Model",
    "ObjectDataModule",
    "PeronaMalik",
    "PhotoDataModule",
    "Physics",
    "Prior",
    "RadialShrinkage",
    "Reception",
    "RecurrentUNet",
    "ResidualCNN",
    "Result",
    "Run",
    "Scattering",
    "Schedule",
    "Sensors",
    "SparseDataModule",
    "Split",
    "Status",
    "SymbolDataModule",
    "TankDataModule",
    "TotalVariation",
    "UnrolledModule",
    "Wavelet",
    "baseline",
    "broken_conditions",
    "calibrate",
    "check_physics",
    "convergent_schedule",
    "estimate_lipschitz",
    "evaluate",
    "evolve",
    "fit",
    "load",
    "receive",
    "save",
    "solve",
    "train",
]

# Imported on first use, so that `paladmm --help` does not wait for torch, nor `load` for Lightning.
_MODULES = {
    "data._base": ["DataModule"],
    "data._batch": ["Split"],
    "evaluation._choosing": ["baseline"],
    "evaluation._figures": ["Examples"],
    "evaluation._method": ["Context", "Method"],
    "experiments._calibrating": ["calibrate"],
    "experiments._evaluating": ["evaluate"],
    "experiments._fitting": ["fit"],
    "experiments._training": ["train"],
    "models._checkpoint": ["load", "save"],
    "physics._base": ["Physics"],
    "physics._check": ["check_physics"],
    "physics._evolve": ["evolve"],
    "problems.link._receiving": ["Reception", "receive"],
    "priors._base": ["Prior"],
    "calibration._fitting": ["Calibration"],
    "models._model": ["Model"],
    "solvers._schedule": ["Schedule"],
    "solvers._loop": ["Result", "Status"],
    "inference._solve": ["solve"],
    "solvers._theorem": ["broken_conditions", "convergent_schedule", "estimate_lipschitz"],
    "training._module": ["UnrolledModule"],
    "training._run": ["Run"],
}
_ENTRIES = [
    *(f"{module}:{name}" for module, names in _MODULES.items() for name in names),
    *_built_in.PARTS.values(),
    *_built_in.DATA.values(),
]


def __getattr__(name: str) -> Any:
    for entry in _ENTRIES:
        if entry.endswith(f":{name}"):
            return _built_in.resolve(entry)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
