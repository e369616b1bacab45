"""`paladmm simulate`."""

import argparse
import math
from collections.abc import Callable

from paladmm.base._errors import InputError, require_number
from paladmm.models._model import Model
from paladmm.models._solving import as_model_input, flat_physics
from paladmm.physics._base import simulate

from ._batch import Processed, open_model, process_files
from ._media import Loaded, measurement_files, readable_signal_files


def run(arguments: argparse.Namespace) -> int:
    if not 0 <= arguments.seed < 2**31:
        raise InputError(f"--seed must be from 0 to {2**31 - 1}, got {arguments.seed}")
    model = open_model(arguments)
    recorded = model.config["data"].get("snr_db") if model.config else None
    known = (arguments.snr_db, recorded, model.physics.own_snr_db)
    snr_db = next((value for value in known if value is not None), None)
    if snr_db is None:
        raise InputError("the model does not record an SNR; pass --snr-db")
    if snr_db != math.inf:
        require_number("--snr-db", snr_db, above=-100)

    def measure(
        model: Model, loaded: Loaded, index: int, on_progress: Callable[[float], None]
    ) -> Processed:
        seed = arguments.seed + index  # each file gets its own noise
        y = model.receiver.record(
            simulate(flat_physics(model), as_model_input(model, loaded.batch), snr_db, seed)
        )
        if not y.isfinite().all():
            raise InputError("the physics gives NaN or infinite values for it; check its scale")
        return Processed(y, f"SNR {snr_db:.4g} dB, seed {seed}", [])

    reader, writer = readable_signal_files(model, arguments), measurement_files(model, arguments)
    return process_files(arguments, model, reader, writer, measure)
