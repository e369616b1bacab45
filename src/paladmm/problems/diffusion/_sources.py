"""Where clean pictures come from: CIFAR-10, a .npy stack or a folder."""

import logging
import os
from pathlib import Path

import numpy as np
import torch
from torch.nn.functional import adaptive_avg_pool2d

from paladmm.base._errors import InputError, naming
from paladmm.files._arrays import read_npy, require_finite
from paladmm.files._images import PICTURE_SUFFIXES, read_image
from paladmm.files._picture import require_channels_last, to_unit_range

from ._cifar import download_cifar10, read_cifar10

_log = logging.getLogger(__name__)

CIFAR10 = "cifar10"

_CACHE_BYTES = 10**9
_THUMBNAIL_SIDE = 16


class Source:
    """H×W×C pictures by their number. These are of one size, and in one array."""

    def __init__(self, name: str, stack: np.ndarray, is_cifar: bool = False) -> None:
        self.name, self._stack, self.is_cifar = name, stack, is_cifar
        self._summaries: dict[int, tuple[float, float, np.ndarray]] = {}

    def __len__(self) -> int:
        return len(self._stack)

    def __getitem__(self, number: int) -> np.ndarray:
        return self._stack[number]

    def label(self, number: int) -> str:
        return f"image {number} of {self.name}"

    def require(self, usable: int, samples: int, splits: int = 1) -> None:
        if usable < (needed := self._needed(samples, splits)):
            raise InputError(
                f"{self.name} has {usable} images, but {needed} are needed "
                f"(see data.train_size, data.val_size and data.test_size)"
            )

    def _needed(self, samples: int, splits: int) -> int:
        return samples

    def apart_from(self, other: "Source") -> np.ndarray:
        """Returns the numbers of the pictures that are not the other source's own files."""
        return np.arange(len(self))

    def large_enough(self, order: np.ndarray, count: int, side: int, skips: bool) -> np.ndarray:
        """Returns the first `count` pictures in `order` that a crop of this side fits in."""
        chosen, small = list[int](), list[int]()
        for number in order:
            if len(chosen) == count:
                break
            if min((picture := self[number]).shape[:2]) < side:
                small.append(number)
            else:
                chosen.append(number)
                self._summaries[number] = _summary(picture)
        if small and not (chosen and skips):
            height, width = self[small[0]].shape[:2]
            raise InputError(
                f"{self.label(small[0])} is {width}×{height}, smaller than data.crop={side}"
            )
        if small:
            self.warn_of(np.array(small), f"as smaller than data.crop={side}")
        return np.array(chosen, int)

    def extremes(self, numbers: np.ndarray) -> tuple[float, float]:
        least, most, _ = zip(*(self._summaries[number] for number in numbers), strict=True)
        return min(least), max(most)

    def thumbnails(self, numbers: np.ndarray) -> np.ndarray:
        return np.stack([self._summaries[number][2] for number in numbers])

    def warn_of(self, left_out: np.ndarray, reason: str) -> None:
        others = f" and {len(left_out) - 1} more are" if len(left_out) > 1 else " is"
        _log.warning(f"paladmm: warning: {self.label(left_out[0])}{others} left out, {reason}")


def _summary(picture: np.ndarray) -> tuple[float, float, np.ndarray]:
    """Returns a picture's extremes, and a small grey form that resizing or JPEG hardly changes."""
    values = to_unit_range(picture)
    grey = torch.from_numpy(values.mean(2))[None]
    return values.min(), values.max(), adaptive_avg_pool2d(grey, _THUMBNAIL_SIDE).numpy()


class _Folder(Source):
    """The pictures under a folder, in colour, each read when it is needed."""

    def __init__(self, name: str, is_screened: bool) -> None:
        super().__init__(name, np.zeros(0))
        files = _visible_files(Path(name)) if is_screened else Path(name).rglob("*")
        self._files = sorted(
            file
            for file in files
            if file.suffix.lower() in PICTURE_SUFFIXES and not file.name.startswith(".")
        )
        self._kept: dict[int, np.ndarray] = {}
        self._room = _CACHE_BYTES

    def __len__(self) -> int:
        return len(self._files)

    def __getitem__(self, number: int) -> np.ndarray:
        if (pixels := self._kept.get(number)) is None:
            with naming(self._files[number], OSError):
                pixels = read_image(self._files[number]).pixels
            if pixels.ndim > 3:
                raise InputError(f"{self._files[number]} is a stack; train on it as a .npy file")
            if pixels.nbytes <= self._room:
                self._kept[number], self._room = pixels, self._room - pixels.nbytes
        return np.broadcast_to(pixels, (*pixels.shape[:2], 3)) if pixels.shape[2] == 1 else pixels

    def label(self, number: int) -> str:
        return str(self._files[number])

    def _needed(self, samples: int, splits: int) -> int:
        return splits  # a photograph yields many crops

    def apart_from(self, other: Source) -> np.ndarray:
        theirs = {file.resolve() for file in other._files} if isinstance(other, _Folder) else ()
        is_theirs = np.array([file.resolve() in theirs for file in self._files], bool)
        if len(self) and is_theirs.all():
            raise InputError(f"every picture of {self.name} is in data.test_source too")
        return np.flatnonzero(~is_theirs)


def _visible_files(root: Path) -> list[Path]:
    """Returns the files outside hidden folders. Links are followed, to each folder once."""
    files, seen = list[Path](), set()
    for folder, children, names in os.walk(root, followlinks=True):
        if (real := os.path.realpath(folder)) in seen:
            children.clear()
            continue
        seen.add(real)
        children[:] = sorted(c for c in children if not c.startswith(".") and c != "__MACOSX")
        files += (Path(folder, name) for name in names)
    return files


def open_source(name: str, download_to: str, is_screened: bool) -> Source:
    if name == CIFAR10:
        return Source(name, download_cifar10(download_to), is_cifar=True)
    path = Path(name)
    if not path.exists():
        raise InputError(f"the image source {path} does not exist")
    if path.suffix.lower() == ".npy":
        return Source(name, _read_stack(path))
    if (path / "cifar-10-batches-py").is_dir():
        path /= "cifar-10-batches-py"
    if path.is_dir() and not any(path.glob("data_batch_*")):
        return _Folder(name, is_screened)
    return Source(name, read_cifar10(path), is_cifar=True)


def _read_stack(path: Path) -> np.ndarray:
    with naming(path):
        stack = read_npy(path, limit=None)
        if stack.ndim == 3:
            stack = stack[..., None]
        if stack.ndim != 4:
            raise InputError(f"a stack must be N×H×W or N×H×W×C, got shape {stack.shape}")
        require_channels_last(stack.shape[1:])
        require_finite(stack, "image")
        to_unit_range(stack[:1])
    return stack
