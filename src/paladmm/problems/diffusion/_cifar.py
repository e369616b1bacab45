"""CIFAR-10's training images, through torchvision or from a local archive."""

import contextlib
import pickletools
import tarfile
from pathlib import Path
from typing import IO

import numpy as np

from paladmm.base._errors import InputError, first_line
from paladmm.files._download import download

_PIXELS = 3 * 32 * 32


def download_cifar10(folder: str) -> np.ndarray:
    from torchvision.datasets import CIFAR10

    with contextlib.suppress(RuntimeError):  # not there yet, or damaged
        return CIFAR10(folder, train=True).data
    try:
        download(CIFAR10.url, Path(folder, CIFAR10.filename), "md5", CIFAR10.tgz_md5)
        return CIFAR10(folder, train=True, download=True).data  # finds the archive, and unpacks it
    except (OSError, RuntimeError) as error:
        raise InputError(
            f"CIFAR-10 could not be downloaded ({first_line(error)}). Use local images with "
            f"data.source=PATH: a CIFAR-10 archive, a .npy stack or a folder of pictures"
        ) from error


def read_cifar10(path: Path) -> np.ndarray:
    """Returns uint8 (N, 32, 32, 3) from the Python or binary edition, archived or unpacked."""
    batches = {}
    try:
        if path.is_dir():
            for member in path.glob("data_batch_*"):
                with member.open("rb") as file:
                    batches[member.name] = _read_batch(member.name, file)
        else:
            with tarfile.open(path) as archive:
                for entry in archive:
                    name = Path(entry.name).name
                    if name.startswith("data_batch_") and (stream := archive.extractfile(entry)):
                        batches[name] = _read_batch(name, stream)
    except Exception as error:
        raise InputError(f"{path} is no readable CIFAR-10 archive: {first_line(error)}") from error
    if not batches:
        raise InputError(f"{path} holds no CIFAR-10 data_batch files")
    rows = np.concatenate([batches[name] for name in sorted(batches)])
    return rows.reshape(-1, 3, 32, 32).transpose(0, 2, 3, 1)


def _read_batch(name: str, file: IO[bytes]) -> np.ndarray:
    """Returns a batch's pixels. In a pickle they are the longest string, so it is never run."""
    content = file.read()
    if name.endswith(".bin"):
        return np.frombuffer(content, np.uint8).reshape(-1, 1 + _PIXELS)[:, 1:]
    strings = (
        value for _, value, _ in pickletools.genops(content) if isinstance(value, str | bytes)
    )
    pixels = max(strings, key=len)
    raw = pixels.encode("latin-1") if isinstance(pixels, str) else pixels
    return np.frombuffer(raw, np.uint8).reshape(-1, _PIXELS)
