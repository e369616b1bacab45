"""A model for the user's own physics and signals, with nothing to set."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch

from paladmm.base._batches import as_tensor, in_precision, root_mean_square
from paladmm.base._devices import frozen_copy
from paladmm.base._errors import InputError
from paladmm.data._arrays import in_rows
from paladmm.data._groups import as_labels
from paladmm.files._arrays import read_npy
from paladmm.models._describing import exact_spec
from paladmm.physics._base import as_physics
from paladmm.physics._conditioned import adapted
from paladmm.physics._settings import works_in_double
from paladmm.physics._weighted import as_floats, with_gaps
from paladmm.physics.sensors._joined import Joined, is_several, join
from paladmm.physics.sensors._sensors import Sensors
from paladmm.training._run import Run, run_training
from paladmm.training._setup import InMemory

from ._compose import compose_for_arrays
from ._groups import config_groups
from ._overrides import as_words
from ._quiet import as_a_command
from ._resuming import clear_unstarted_run, resume_fit

_TYPICAL = 32  # signals, that tell the size of each sensor's readings


def fit(
    physics: Any,
    signals: Any,
    measurements: Any = None,
    *,
    snr_db: float | Mapping[str, float] | None = None,
    sigma: Any = None,
    mask: Any = None,
    points: Any = None,
    conditions: Any = None,
    groups: Any = None,
    gradient: Callable[..., Any] | None = None,
    vjp: Callable[..., Any] | None = None,
    overrides: Mapping[str, Any] | Sequence[str] | None = None,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
) -> Run:
    """Trains a solver for a physics on typical signals, and compares it with the alternatives.

    The start, the scales, the bounds, the metric and the prior all come from the data. It returns
    what `train` returns, and raises InputError if the model loses to guessing the mean.

    Args:
        physics: a function from a batch of signals to their noiseless measurements, or an object
            with such a `forward`, in PyTorch or in NumPy.
        signals: an array or a .npy file with the sample first, in any units; or a dict of such,
            for fields and single numbers, which the physics then gets too.
        measurements: of those signals, with NaN for a missing reading. Without them they are
            simulated, from `snr_db` or `sigma`.
        snr_db: relative to each measurement's mean square. For `Sensors`, this, `sigma`, `mask`
            and `measurements` may be dicts.
        sigma: the noise's deviation in y's units: one number, or one for each reading.
        mask: True where a reading exists.
        points: (entries, 2 or 3), the positions of a mesh's entries.
        conditions: a row for each signal, of what is known of its measurement, such as a source or
            a temperature. The physics is then F(x, c), and a derivative takes c last too.
        groups: a label for each signal, such as its trajectory or specimen. A group stays within
            one split, so that the test is on new ones. Copies and near copies do so unasked.
        gradient, vjp: for a function outside autograd, one of `gradient(x, y)`, which is that of
            ½‖F(x) − y‖², and `vjp(x, v)`, which is Jᵀv. An object has them as methods.
        overrides: of the config, such as {"solver.iterations": 20}.
        out: an empty or new folder; by default runs/NAME/TIME. The arrays are saved there too.
        resume: go on with the run in `out`, which must have the same physics, signals and noise.
            If it has no checkpoint yet, it starts again.
    """
    if isinstance(signals, tuple) and len(signals) == 2:
        raise InputError("give signals and measurements as two arguments: fit(physics, x, y)")
    operator = _with_derivatives(physics, gradient=gradient, vjp=vjp)
    words = as_words(overrides, config_groups())
    folder = None if out is None else Path(out).expanduser()
    with as_a_command(), frozen_copy(as_physics(operator)) as own:
        if resume and folder is None:
            raise InputError("resume=True needs out, the folder of the run to go on with")
        has_both = snr_db is not None and sigma is not None
        if has_both and (measurements is None or is_several(snr_db)):
            raise InputError("snr_db and sigma both set the noise; give one")
        signals, parts = in_rows(signals) if isinstance(signals, Mapping) else (signals, None)
        sensors = adapted(own, parts, conditions is not None)
        if isinstance(sensors, Sensors) and signals is not None:
            x = as_floats(as_tensor(_loaded(signals), "signals"))
            measurements, sigma, mask, snr_db = _in_rows(
                sensors, x, measurements, sigma, mask, snr_db
            )
        arrays = _arrays(signals, measurements, sigma, mask, points=points, conditions=conditions)
        if groups is not None:
            arrays["groups"] = as_labels(groups)
        if resume and folder is not None and (folder / "last.ckpt").is_file():
            return resume_fit(folder, words, InMemory(own, arrays), snr_db)
        if signals is None:
            raise InputError("give signals; only a run that is resumed does without")
        if snr_db is None and measurements is None and sigma is None and own.own_snr_db is None:
            raise InputError("give snr_db or sigma, to simulate measurements; or give measurements")
        noise = {} if snr_db is None else {"data.snr_db": snr_db}
        words = [*as_words(noise, ()), "++data.relative_paths=true", *words]
        name = getattr(physics, "__name__", type(physics).__name__).strip("<>").lower()
        config = compose_for_arrays([f"name='{name}'", *words], exact_spec(operator))
        recorded: dict[str, Any] = {} if parts is None else {"parts": parts}
        if hasattr(conditions, "columns"):
            recorded["condition_names"] = list(map(str, conditions.columns))
        config = config.model_copy(update={"data": config.data | recorded})
        if resume and folder is not None:
            clear_unstarted_run(folder)
        return run_training(config, folder, own=InMemory(own, arrays))


def _with_derivatives(physics: Any, **derivatives: Any) -> Any:
    given = {name: function for name, function in derivatives.items() if function is not None}
    return (
        SimpleNamespace(forward=getattr(physics, "forward", physics), **given) if given else physics
    )


def _loaded(value: Any) -> Any:
    return read_npy(Path(value), None) if isinstance(value, str | os.PathLike) else value


@torch.no_grad()
def _in_rows(
    sensors: Sensors, x: torch.Tensor, measurements: Any, sigma: Any, mask: Any, snr_db: Any
) -> tuple[Any, ...]:
    """Returns the same arguments, for all the sensors' readings in one row."""
    x = in_precision(x[:_TYPICAL], torch.float64 if works_in_double(sensors) else torch.float32)
    joined = Joined(sensors)
    y = joined(x)
    if is_several(snr_db):
        sizes = {name: root_mean_square(part).median() for name, part in joined.split(y).items()}
        levels = sensors.by_name(snr_db, "snr_db").items()
        sigma, snr_db = {name: sizes[name] * 10 ** (-level / 20) for name, level in levels}, None
    if measurements is not None:
        _, measurements = join(sensors, measurements, mask, joined.layout)
    elif mask is not None:
        present = {name: part[:1] for name, part in joined.split(y).items()}
        mask = ~join(sensors, present, mask, joined.layout)[1][0].isnan()
    if is_several(sigma):
        sigma = joined.sigma_row(sigma, y[:1] if measurements is None else measurements)
    return measurements, sigma, mask if measurements is None else None, snr_db


def _arrays(
    signals: Any, measurements: Any, sigma: Any, mask: Any, **others: Any
) -> dict[str, np.ndarray]:
    found = {} if signals is None else {"clean": as_tensor(_loaded(signals), "signals")}
    if measurements is not None:
        found["measured"] = with_gaps(_loaded(measurements), mask)
    elif mask is not None:
        found["mask"] = as_tensor(_loaded(mask), "mask")
    if sigma is not None:
        found["sigma"] = as_tensor(_loaded(sigma), "sigma").to(torch.float64)
    found |= {k: as_tensor(_loaded(v), k) for k, v in others.items() if v is not None}
    return {name: values.numpy(force=True) for name, values in found.items()}
