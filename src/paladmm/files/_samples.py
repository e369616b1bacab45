"""Streams of samples: SigMF recordings, and raw files in SigMF's sample types."""

import re
from pathlib import Path

import numpy as np

from paladmm.base._errors import InputError

from ._arrays import decoding, require_size

SIGMF_SUFFIXES = (".sigmf-meta", ".sigmf-data", ".sigmf")

_TYPE = re.compile(r"([cr])(f32|f64|i32|i16|i8|u32|u16|u8)(_le|_be)?")


def read_sigmf(path: Path) -> np.ndarray:
    """(samples,) or (samples, channels). The package scales integers to ±1."""
    import sigmf

    if path.suffix.lower() == ".sigmf-data" and not path.with_suffix(".sigmf-meta").exists():
        raise InputError("its .sigmf-meta file is missing; or pass --raw cf32_le, or its type")
    with decoding("SigMF"):
        recording = sigmf.sigmffile.fromfile(str(path))
        if any(capture.get("core:header_bytes") for capture in recording.get_captures()[1:]):
            parts = [
                recording.read_samples_in_capture(k) for k in range(len(recording.get_captures()))
            ]
            return np.concatenate(parts)
        require_size((recording.sample_count,))
        return recording.read_samples()


def read_raw(path: Path, sample_type: str) -> np.ndarray:
    """Integers are scaled to ±1, as SigMF's are."""
    if not (parsed := _TYPE.fullmatch(sample_type.lower())):
        raise InputError(
            f"--raw takes a SigMF type such as cf32_le, ci16_le or cu8, not {sample_type}"
        )
    field, number, order = parsed.groups()
    bits, parts = int(number[1:]), 2 if field == "c" else 1
    dtype = np.dtype(f"{'>' if order == '_be' else '<'}{number[0]}{bits // 8}")
    count, remainder = divmod(path.stat().st_size, parts * dtype.itemsize)
    if remainder:
        raise InputError(f"truncated: its size is no whole number of {sample_type} samples")
    require_size((count,))
    values = np.fromfile(path, dtype).astype(np.float64 if bits == 64 else np.float32)
    if dtype.kind != "f":
        values = values / 2 ** (bits - 1) - (dtype.kind == "u")
    return values.view(np.result_type(values, 1j)) if parts == 2 else values
