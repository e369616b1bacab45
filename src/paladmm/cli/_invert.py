"""`paladmm invert`."""

import argparse
import contextlib
import inspect
import logging
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch

from paladmm._saving import save
from paladmm.base._batches import as_tensor, at_least_single, in_precision
from paladmm.base._concerns import Concern
from paladmm.base._errors import FitWarning, InputError, naming, require_count
from paladmm.files._blanks import Fits
from paladmm.files._data_set import DataSet, read_data_set, shaped
from paladmm.files._guard import require_writable
from paladmm.files._settings import may_be_sigma, only_array, read_arrays
from paladmm.files._variables import BUNDLE_SUFFIXES, require_storable, write_variables
from paladmm.inference._invert import invert
from paladmm.inference.posterior._report import as_text
from paladmm.inference.posterior._result import Inversion, concerns_of_draws
from paladmm.models._parts import import_target
from paladmm.physics._base import as_physics
from paladmm.physics.black_box._black_box import BlackBox, with_cache
from paladmm.physics.sensors._sensors import Sensors
from paladmm.solvers._loop import Status

_NOT_CONVERGED = 1
_WHOLE_RESULT = ".pt"
_SETTINGS = ("prior", "lower", "upper", "reference", "edges", "points", "weight", "noise")
_TAKE_WORDS = ("prior", "weight", "noise")


def run(arguments: argparse.Namespace) -> int:
    out, path = Path(arguments.out), Path(arguments.input)
    if out.suffix.lower() not in (*BUNDLE_SUFFIXES, _WHOLE_RESULT):
        raise InputError(
            f"-o {out} must be a .npz or .mat file, or .pt, as a result has several arrays"
        )
    physics = _physics(arguments)
    x0, shapes = _start(physics, arguments)
    with naming(path):
        data_set = _read(path, shapes, arguments)
    if data_set.note:
        print(f"{path}: {data_set.note}")
    sigma = data_set.sigma
    if arguments.sigma is not None:
        sigma = _value("sigma", arguments.sigma, arguments.decimal, may_be_sigma)
    sigma = sigma if isinstance(shapes, dict) else only_array(sigma)
    if isinstance(sigma, np.ndarray) and sigma.ndim and not isinstance(shapes, dict):
        with naming(Path(arguments.sigma or path)):
            sigma = shaped(sigma, shapes)
    options = {
        name: _setting(name, arguments, shapes if name == "noise" else x0) for name in _SETTINGS
    }
    options["bounds"] = _bounds(options.pop("lower"), options.pop("upper"))
    if isinstance(options["noise"], np.ndarray) or options["noise"] == "poisson":
        sigma = sigma if arguments.sigma else None  # they overrule a table's column
    if arguments.draws is not None:
        require_count("--draws", arguments.draws)
    figure = out.with_suffix(".plot.png")
    names = [*(x0 if isinstance(x0, dict) else ()), *(shapes if isinstance(shapes, dict) else ())]
    require_storable(out, [*names, *(f"{name}_resolution" for name in names)])
    for target in [out, figure] if arguments.plot else [out]:
        require_writable(target, arguments.force)
    out.parent.mkdir(parents=True, exist_ok=True)

    with warnings.catch_warnings(action="ignore", category=FitWarning):
        found = invert(
            physics,
            data_set.y,
            x0,
            sigma=sigma,
            positive=arguments.positive is not None and (arguments.positive or True),
            robust=arguments.robust,
            iterations=arguments.iterations,
            **{name: value for name, value in options.items() if value is not None},
        )
    concerns = found.concerns + _write(found, out, arguments)
    if arguments.plot:
        from paladmm.evaluation._figures import save as save_figure

        save_figure(found.figure(), figure)
    print(f"{path} -> {out}")
    for concern in concerns:
        print(
            f"paladmm: warning: {str(concern).replace('robust=False', '--no-robust')}",
            file=sys.stderr,
        )
    return 0 if found.status == Status.CONVERGED else _NOT_CONVERGED


def _write(found: Inversion, out: Path, arguments: argparse.Namespace) -> list[Concern]:
    """Returns the concerns about its draws. The estimate is written even if they are refused."""
    if out.suffix.lower() == _WHOLE_RESULT:
        save(found, out)
        return []
    more: dict[str, Any] = {}
    try:
        with warnings.catch_warnings(action="ignore", category=FitWarning):
            if arguments.draws:
                more["draws"] = found.draws(arguments.draws)
        if arguments.covariance:
            more["covariance"] = found.covariance()
    except InputError as error:
        raise InputError(f"{error}; {out} has the rest") from error
    finally:
        write_variables(out, _as_arrays(found, more))
    return concerns_of_draws(found) if arguments.draws else []


def _start(physics: Any, arguments: argparse.Namespace) -> tuple[Any, Any]:
    """Returns it with the readings' shapes. A file's only array may be a part, or all of x."""

    def fits(column: np.ndarray) -> bool:
        logging.disable()  # the readings' warnings come once the start is known
        try:
            _read(Path(arguments.input), _reading_shapes(physics, column), arguments)
        except Exception:  # a solver may refuse a wrong length in any way
            return False
        finally:
            logging.disable(logging.NOTSET)
        return True

    x0 = _value("start", arguments.start, arguments.decimal, fits)
    if isinstance(x0, dict) and len(x0) == 1:
        if list(x0) not in (["x"], ["arr_0"]):
            with contextlib.suppress(InputError):
                return x0, _reading_shapes(physics, x0)
        x0 = only_array(x0)
    return x0, _reading_shapes(physics, x0)


@torch.no_grad()
def _reading_shapes(physics: Any, x0: Any) -> Any:
    """Returns the shape of one measurement, or a dict of them for `Sensors`."""

    def batch(part: Any, dtype: torch.dtype) -> torch.Tensor:
        return in_precision(at_least_single(as_tensor(part, "--start")), dtype)[None]

    parts = x0.values() if isinstance(x0, dict) else [x0]
    if not min(map(np.size, parts), default=0):
        raise InputError("--start is empty")
    physics, failure = as_physics(physics), None
    for dtype in (torch.float64, torch.float32):
        x = (
            {k: batch(v, dtype) for k, v in x0.items()}
            if isinstance(x0, dict)
            else batch(x0, dtype)
        )
        try:
            found = physics(x)
        except (RuntimeError, LookupError, ValueError, TypeError, AttributeError) as error:
            failure = error
            continue
        if isinstance(physics, Sensors):
            return {name: tuple(y.shape[1:]) for name, y in physics.by_name(found).items()}
        if isinstance(found, torch.Tensor) and found.ndim > 1 and len(found) == 1:
            return tuple(found.shape[1:])
    cause = "it gives no batch of one" if failure is None else str(failure)
    if failure is not None and not isinstance(failure, InputError):
        cause = f"{type(failure).__name__}: {cause}"
    if not isinstance(physics, BlackBox):
        cause += "; for a function of one signal, pass --black-box"
    raise InputError(f"the physics fails at the start: {cause}") from failure


def _value(flag: str, text: str, decimal: str | None, fits: Fits) -> Any:
    """Returns a number, a word such as blocky, or what a file holds."""
    with contextlib.suppress(ValueError):
        return float(text)
    if (not (path := Path(text)).suffix or text.endswith(")")) and not path.exists():
        if flag in _TAKE_WORDS:
            return text
        advice = "; write a number with a decimal point and no commas" if "," in text else ""
        raise InputError(f"--{flag} {text} is neither a number nor a file{advice}")
    with naming(path):
        return read_arrays(path, decimal, fits)


def _setting(flag: str, arguments: argparse.Namespace, parts: Any) -> Any:
    """Returns one value for all parts, or a dict from several NAME=VALUE or from a file."""
    texts = getattr(arguments, flag) or []
    decimal = "point" if flag == "edges" else arguments.decimal  # 0,1 is a pair of neighbours
    sizes = [np.size(part) for part in (parts.values() if isinstance(parts, dict) else [parts])]

    def value(text: str, names: Any = ()) -> Any:
        found = _value(flag, text, decimal, lambda column: len(column) in sizes)
        if isinstance(found, dict) and not (names and (len(found) > 1 or found.keys() <= {*names})):
            with naming(Path(text)):
                found = only_array(found)
        return np.atleast_2d(found) if flag == "edges" and isinstance(found, np.ndarray) else found

    pairs = [text.partition("=") for text in texts if not Path(text).exists()]
    if pairs and all(equals and "(" not in name for name, equals, _ in pairs):
        return {name: value(text) for name, _, text in pairs}
    if len(texts) > 1:
        raise InputError(f"give one value, or each as NAME=VALUE; got {', '.join(texts)}")
    return value(texts[0], parts if isinstance(parts, dict) else ()) if texts else None


def _physics(arguments: argparse.Namespace) -> Any:
    physics = import_target(arguments.physics)
    if inspect.isclass(physics):
        try:
            physics = physics()
        except TypeError as error:
            raise InputError(
                f"{arguments.physics} needs arguments; name an instance of it"
            ) from error
    if arguments.black_box is not None:
        return BlackBox(physics, workers=arguments.black_box, cache=arguments.cache)
    if arguments.cache is None:
        return physics
    if not isinstance(physics, BlackBox):
        raise InputError("--cache keeps the solves of a black box, so it needs --black-box")
    return with_cache(physics, arguments.cache)


def _read(path: Path, shapes: Any, arguments: argparse.Namespace) -> DataSet:
    if not isinstance(shapes, dict):
        return read_data_set(path, shapes, arguments.columns, arguments.decimal)
    if not isinstance(found := read_arrays(path), dict):
        raise InputError(f"it must be a .npz or .mat file with the sensors {', '.join(shapes)}")
    return DataSet({name: shaped(y, shapes.get(name, y.shape)) for name, y in found.items()})


def _bounds(lower: Any, upper: Any) -> Any:
    named = [bound for bound in (lower, upper) if isinstance(bound, dict)]
    if not named:
        return lower, upper
    if any(not isinstance(bound, dict | None) for bound in (lower, upper)):
        raise InputError("if one of --lower and --upper names a part, both must")
    return {
        name: ((lower or {}).get(name), (upper or {}).get(name)) for each in named for name in each
    }


def _as_arrays(found: Inversion, more: dict[str, Any]) -> dict[str, np.ndarray]:
    """Returns the result's fields. Of a dict, x has each part's name, and std has NAME_std."""
    lower, upper = found.interval(0.9)
    fields = {name: getattr(found, name) for name in ("std", "resolution", "residuals", "outliers")}
    fields |= {name: getattr(found, name) for name in ("chi2", "weight", "sigma", "noise")}
    fields |= more | {"prior": as_text(found.prior)}
    fields |= {"lower": lower, "upper": upper, "converged": found.status == Status.CONVERGED}
    parts = found.x if isinstance(found.x, dict) else {"x": found.x}
    arrays: dict[str, Any] = {}
    for field, value in fields.items():
        named = (
            {f"{k}_{field}": v for k, v in value.items()}
            if isinstance(value, dict)
            else {field: value}
        )
        arrays |= {f"fit_{name}" if name in parts else name: v for name, v in named.items()}
    return {name: np.asarray(value) for name, value in (parts | arrays).items()}
