"""Calibrating a model, and writing up the outcome."""

import os
from collections.abc import Sequence
from pathlib import Path

from torch import Tensor

from paladmm.base._batches import as_tensor
from paladmm.base._errors import InputError
from paladmm.files._atomic import write_json
from paladmm.models._checkpoint import load, save
from paladmm.models._model import Model

from ._fitting import Calibration, fit_settings


def companions(out: Path) -> tuple[Path, Path]:
    return out.with_name(f"{out.stem}.json"), out.with_name(f"{out.stem}.plot.png")


def calibrate(
    model: Model | str | os.PathLike[str],
    y: Tensor,
    x: Tensor | None = None,
    *,
    fit: str | Sequence[str],
    out: str | os.PathLike[str] | None = None,
) -> Calibration:
    """Fits settings of a model's physics to measurements, starting from the model's own values.

    Args:
        model: a `Model`, which is left as it is, or what `load` takes.
        y: a batch of measurements.
        x: the signals behind them, if they are known. For a physics that takes any length, they
            may be only the first entries: pilots.
        fit: names of the physics' settings, and the receiver's "gain", "phase" and "delay".
        out: where to write the fitted model, with a report and a plot beside it.
    """
    names = [name.strip() for name in (fit.split(",") if isinstance(fit, str) else fit)]
    model = model if isinstance(model, Model) else load(model)
    if model.domain and (model.domain.parts or model.domain.conditions is not None):
        raise InputError("calibrate takes no model with named parts or conditions")
    found = fit_settings(model, y, None if x is None else as_tensor(x, "x"), names)
    if out is not None:
        from paladmm.evaluation._figures import save as save_figure

        from ._figure import calibration_figure

        path = Path(out)
        report, plot = companions(path)
        save_figure(calibration_figure(found), plot)
        keys = ("values", "intervals", "misfit_before", "misfit_after", "notes")
        write_json(report, {key: getattr(found, key) for key in keys})
        save(found.model, path)
    return found
