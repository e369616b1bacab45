"""The one table of built-in names. Nothing else outside `problems/` names a problem.

An entry is "module:attribute" within the package. It is imported when it is first asked for.
"""

import importlib
from typing import Any

# `paladmm.NAME`. These are all that an untrusted checkpoint can have built.
PARTS = {
    "Fiber": "problems.fiber._physics:Fiber",
    "FiberLink": "problems.link._physics:FiberLink",
    "Impedance": "problems.impedance._physics:Impedance",
    "Microwave": "problems.scattering._microwave:Microwave",
    "PeronaMalik": "problems.diffusion._physics:PeronaMalik",
    "Scattering": "problems.scattering._physics:Scattering",
    "Sensors": "physics.sensors._sensors:Sensors",
    "Bounds": "priors._bounds:Bounds",
    "ColourFrame": "priors._frame:ColourFrame",
    "Constellation": "problems.link._constellation:Constellation",
    "Denoiser": "priors._denoiser:Denoiser",
    "FieldUNet": "priors._fields:FieldUNet",
    "L1": "priors._base:L1",
    "RadialShrinkage": "priors._shrinkage:RadialShrinkage",
    "RecurrentUNet": "priors._unet:RecurrentUNet",
    "ResidualCNN": "priors._cnn:ResidualCNN",
    "TotalVariation": "priors._total_variation:TotalVariation",
    "Wavelet": "priors._wavelet:Wavelet",
    "Fista": "solvers._ista:Fista",
    "Ista": "solvers._ista:Ista",
    "Schedule": "solvers._schedule:Schedule",
}

# data.kind
DATA = {
    "arrays": "data._arrays:ArrayDataModule",
    "images": "problems.diffusion._data:ImageDataModule",
    "materials": "problems.scattering._materials:MaterialDataModule",
    "objects": "problems.scattering._data:ObjectDataModule",
    "photos": "problems.diffusion._photos:PhotoDataModule",
    "sparse": "problems.fiber._data:SparseDataModule",
    "tanks": "problems.impedance._data:TankDataModule",
    "symbols": "problems.link._data:SymbolDataModule",
}

# evaluation.baselines.NAME
BASELINES = {
    "admm": "evaluation._baselines:standard_admm",
    "gd": "evaluation._baselines:gd",
    "lbfgs": "evaluation._simple:lbfgs",
    "mean": "evaluation._simple:mean",
    "ridge": "evaluation._simple:ridge",
    "pa_ladmm": "evaluation._baselines:pa_ladmm",
    "bilateral": "problems.diffusion._baselines:bilateral_filter",
    "degraded": "problems.diffusion._baselines:degraded",
    "gauss": "problems.diffusion._baselines:gauss",
    "wiener": "problems.diffusion._baselines:wiener",
    "wt": "problems.diffusion._baselines:wavelet_threshold",
    "dbp": "problems.fiber._baselines:dbp",
    "dbp_least_squares": "problems.fiber._baselines:dbp_least_squares",
    "oracle_modulus": "problems.fiber._baselines:oracle_modulus",
    "oracle_support": "problems.fiber._baselines:oracle_support",
    "pa_ista": "problems.fiber._baselines:pa_ista",
    "pa_ista_published": "problems.fiber._baselines:pa_ista_published",
    "dbp_fine": "problems.link._baselines:dbp_fine",
    "dbp_same_cost": "problems.link._baselines:dbp_same_cost",
    "dispersion": "problems.link._baselines:dispersion",
    "gauss_newton_tv": "problems.impedance._baselines:gauss_newton_tv",
    "linear_step": "problems.impedance._baselines:linear_step",
    "one_step_network": "problems.impedance._baselines:one_step_network",
    "untrained": "problems.impedance._baselines:untrained",
    "back_propagation": "problems.scattering._baselines:back_propagation",
    "born": "problems.scattering._baselines:born",
    "csi": "problems.scattering._baselines:csi",
    "fista_tv": "problems.scattering._baselines:fista_tv",
    "marching": "problems.scattering._baselines:marching",
}

# evaluation.metrics, beside those that suit any problem
SCORES = {
    "ber": "problems.link._scores:BIT_ERRORS",
    "gmi": "problems.link._scores:GMI",
    "q2": "problems.link._scores:Q_FACTOR",
    "ser": "problems.link._scores:SYMBOL_ERRORS",
    "challenge": "problems.impedance._scores:CHALLENGE",
    "contrast_error": "problems.scattering._scores:CONTRAST_ERROR",
    "log_error": "problems.scattering._scores:LOG_ERROR",
}

# The examples figure of a physics, where evaluation.figures names none
FIGURES = {
    "Fiber": "problems.fiber._figures:waveforms",
    "FiberLink": "problems.link._figures:constellations",
    "Impedance": "problems.impedance._figures:tanks",
    "Microwave": "problems.scattering._figures:complex_permittivities",
    "Scattering": "problems.scattering._figures:permittivities",
}

# The flags that a problem adds to `restore` and `calibrate`, by their heading in --help
FLAGS = {
    "for the link": "problems.link._flags:FLAGS",
    "for microwaves": "problems.scattering._flags:FLAGS",
    "for tanks": "problems.impedance._flags:FLAGS",
}

# The rules of a physics that a `Model` treats differently, and those for any that takes pictures
RULES = {
    "Fiber": "problems.fiber._rules:RULES",
    "FiberLink": "problems.link._receiving:RULES",
    "Impedance": "problems.impedance._rules:RULES",
    "Microwave": "problems.scattering._receiving:MICROWAVE_RULES",
    "Scattering": "problems.scattering._receiving:RULES",
}
RULES_BY_FILE_KIND = {"image": "problems.diffusion._pictures:RULES"}

DEFAULT_EXPERIMENT = "fiber"
DOWNLOADED_SOURCES = ("cifar10",)  # values of data.source that are no path


def resolve(entry: str) -> Any:
    module, _, name = entry.partition(":")
    return getattr(importlib.import_module(f"paladmm.{module}"), name)


def name_of(kind: type, table: dict[str, str] = PARTS) -> str | None:
    """Returns the name under which a class is built in. A user's subclass has none."""
    module = kind.__module__ or ""  # None for a function from exec
    entry = f"{module.removeprefix('paladmm.')}:{kind.__qualname__}"
    return next((name for name in table if table[name] == entry), None)


def is_user_defined(physics: Any) -> bool:
    """Whether a physics is the user's, and no built-in one or subclass of one."""
    return set(map(name_of, type(physics).__mro__)) <= {None, "Sensors"}
