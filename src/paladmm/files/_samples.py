"""Streams of samples: SigMF recordings, and raw files in SigMF's sample types."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from paladmm.base._errors import InputError

from ._arrays import decoding, require_size

SIGMF_SUFFIXES = (".sigmf-meta", ".sigmf-data", ".sigmf")

_TYPE = re.compile(r"([cr])(f32|f64|i32|i16|i8|u32|u16|u8)(_le|_be)?")


def read_sigmf(path: Path) -> tuple[np.ndarray, float | None]:
    """Returns (samples,) or (samples, channels), and their rate. Integers are scaled to ±1."""
    import sigmf

    if path.suffix.lower() == ".sigmf-data" and not path.with_suffix(".sigmf-meta").exists():
        raise InputError("its .sigmf-meta file is missing; or pass --raw cf32_le, or its type")
    with decoding("SigMF"):
        if path.suffix.lower() != ".sigmf":
            about = json.loads((meta := path.with_suffix(".sigmf-meta")).read_bytes())
            if _has_headers(about.get("captures", [])):
                data = sigmf.sigmffile.get_dataset_filename_from_metadata(meta, about)
                return _between_headers(about, Path(data)), about["global"].get("core:sample_rate")
        recording = sigmf.sigmffile.fromfile(str(path))
        require_size((recording.sample_count,))
        if _has_headers(recording.get_captures()):
            raise InputError("unpack the archive, as its captures have header bytes")
        return recording.read_samples(), recording.get_global_field("core:sample_rate")


def _has_headers(captures: list[dict[str, Any]]) -> bool:
    return any(capture.get("core:header_bytes") for capture in captures)


def _between_headers(about: dict[str, Any], data: Path) -> np.ndarray:
    """Returns the samples without the headers' bytes, which the package counts as samples."""
    field, captures = about["global"].get, about["captures"]
    *_, sample_bytes = _sample_type(field("core:datatype"))
    require_size((data.stat().st_size // sample_bytes,))
    content = data.read_bytes()
    channels = field("core:num_channels") or 1
    size = sample_bytes * channels
    content, parts = content[: len(content) - (field("core:trailing_bytes") or 0)], []
    starts = [capture["core:sample_start"] for capture in captures]
    position = size * (starts[0] - (field("core:offset") or 0))
    for capture, start, end in zip(captures, starts, [*starts[1:], None], strict=True):
        position += capture.get("core:header_bytes", 0)
        parts.append(content[position : None if end is None else position + size * (end - start)])
        position += len(parts[-1])
    samples = _decoded(b"".join(parts), field("core:datatype"))
    return samples.reshape(-1, channels) if channels > 1 else samples


def _sample_type(name: str) -> tuple[np.dtype, int, int]:
    """Returns the type of a number, how many make a sample, and a sample's bytes."""
    if not (parsed := _TYPE.fullmatch(name.lower())):
        raise InputError(f"--raw takes a SigMF type such as cf32_le, ci16_le or cu8, not {name}")
    field, number, order = parsed.groups()
    dtype = np.dtype(f"{'>' if order == '_be' else '<'}{number[0]}{int(number[1:]) // 8}")
    return dtype, 1 + (field == "c"), (1 + (field == "c")) * dtype.itemsize


def read_raw(path: Path, sample_type: str) -> np.ndarray:
    require_size((-(-path.stat().st_size // _sample_type(sample_type)[2]),))
    return _decoded(path.read_bytes(), sample_type)


def _decoded(content: bytes, sample_type: str) -> np.ndarray:
    """Returns the samples, with integers scaled to ±1 as SigMF's are."""
    dtype, parts, size = _sample_type(sample_type)
    if len(content) % size:
        raise InputError(f"truncated: its size is no whole number of {sample_type} samples")
    values = np.frombuffer(content, dtype).astype(np.float64 if dtype.itemsize == 8 else np.float32)
    if dtype.kind != "f":
        values = values / 2 ** (8 * dtype.itemsize - 1) - (dtype.kind == "u")
    return values.view(np.result_type(values, 1j)) if parts == 2 else values
