"""One `fit` that prints nothing and leaves no files."""

import contextlib
import io
import logging
import tempfile
import time
from typing import Any

import numpy as np

import paladmm


def timed_fit(
    physics: Any, signals: np.ndarray, *overrides: str, **known: Any
) -> tuple[paladmm.Run, float]:
    words = ["logger=csv", "trainer.enable_progress_bar=false", *overrides]
    logging.root.handlers.clear()  # a rival may have added one, which would print the fit's log
    started = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        run = paladmm.fit(
            physics, signals, snr_db=physics.snr_db, overrides=words, out=folder, **known
        )
    return run, time.perf_counter() - started
