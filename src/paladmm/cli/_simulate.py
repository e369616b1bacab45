"""`paladmm simulate`."""

import argparse
import math
from collections.abc import Callable

from torch import Tensor

from paladmm._errors import InputError, require_number
from paladmm.physics._base import simulate

from ._batch import Processed, choose_media, open_model, process_files


def run(arguments: argparse.Namespace) -> int:
    if not 0 <= arguments.seed < 2**31:
        raise InputError(f"--seed must be from 0 to {2**31 - 1}, got {arguments.seed}")
    model, config = open_model(arguments)
    snr_db = config["data"]["snr_db"] if arguments.snr_db is None else arguments.snr_db
    if snr_db is None:
        raise InputError("the model does not record an SNR; pass --snr-db")
    if snr_db != math.inf:
        require_number("--snr-db", snr_db, above=-100)

    def measure(x: Tensor, index: int, on_progress: Callable[[float], None]) -> Processed:
        seed = arguments.seed + index  # each file gets its own noise
        y = simulate(model.physics, x, snr_db, seed)
        if not y.isfinite().all():
            raise InputError("the physics gives NaN or infinite values for it; check its scale")
        return Processed(y, f"SNR {snr_db:g} dB, seed {seed}", [])

    media = choose_media(model, config, arguments, writes_measurements=True)
    return process_files(arguments, media, measure)
