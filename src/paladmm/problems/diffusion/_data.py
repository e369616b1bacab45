"""Clean images from CIFAR-10, a .npy stack or a folder."""

from pathlib import Path
from typing import Any

import numpy as np

from paladmm.base._errors import InputError, naming
from paladmm.base._schema import Count, Size
from paladmm.data._base import BatchSize, DataModule, SizedSettings
from paladmm.data._batch import Split
from paladmm.files._arrays import read_npy, require_finite
from paladmm.files._images import PICTURE_SUFFIXES, read_image
from paladmm.files._picture import require_channels_last, to_unit_range

from ._cifar import download_cifar10, read_cifar10

CIFAR10 = "cifar10"

# The shipped models trained on CIFAR-10's first 2,000 images and are reported on the next 160.
_CIFAR_TEST = range(2000, 2160)
_CACHE_BYTES = 10**9


class _Folder:
    """The pictures under a folder, in colour, each read when it is needed."""

    def __init__(self, path: Path) -> None:
        self._files = sorted(
            file
            for file in path.rglob("*")
            if file.suffix.lower() in PICTURE_SUFFIXES and not file.name.startswith(".")
        )
        self._kept: dict[int, np.ndarray] = {}
        self._room = _CACHE_BYTES

    def __len__(self) -> int:
        return len(self._files)

    def __getitem__(self, index: int) -> np.ndarray:
        if (pixels := self._kept.get(index)) is None:
            with naming(self._files[index]):
                pixels = read_image(self._files[index]).pixels
            if pixels.ndim > 3:
                raise InputError(f"{self._files[index]} is a stack; train on it as a .npy file")
            if pixels.nbytes <= self._room:
                self._kept[index], self._room = pixels, self._room - pixels.nbytes
        return np.broadcast_to(pixels, (*pixels.shape[:2], 3)) if pixels.shape[2] == 1 else pixels

    def name(self, index: int) -> str:
        return str(self._files[index])


def _open_source(source: str, download_to: str) -> tuple[Any, bool]:
    """Returns indexable H×W×C images, and whether they are CIFAR-10."""
    if source == CIFAR10:
        return download_cifar10(download_to), True
    path = Path(source)
    if not path.exists():
        raise InputError(f"the image source {path} does not exist")
    if path.suffix.lower() == ".npy":
        return _read_stack(path), False
    if (path / "cifar-10-batches-py").is_dir():
        path /= "cifar-10-batches-py"
    if path.is_dir() and not any(path.glob("data_batch_*")):
        return _Folder(path), False
    return read_cifar10(path), True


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


class ImageSettings(SizedSettings):
    source: str = CIFAR10
    test_source: str | None = None
    download_to: str = "data"
    crop: Count = 32
    augment: bool = False
    snr_db: float = 25.0
    train_size: Size = 960
    val_size: Size = 160
    test_size: Size = 160
    eval_batch_size: BatchSize = 32


class ImageDataModule(DataModule):
    """Random crops of CIFAR-10, a .npy stack or a folder of pictures."""

    Settings = ImageSettings
    in_own_units = False

    def __init__(self, physics: Any, *, seed: int = 0, **given: Any) -> None:
        super().__init__(physics, seed=seed, **given)
        settings = self.settings
        self._pools: dict[Split, tuple[Any, np.ndarray]] = {}
        if settings.test_source is not None:
            images, _ = _open_source(settings.test_source, settings.download_to)
            self._require(settings.test_source, images, settings.test_size)
            self._pools[Split.TEST] = images, np.arange(len(images))

    def clean(self, split: Split, index: int, random: np.random.Generator) -> np.ndarray:
        images, chosen = self._pool(split)
        number, crop = chosen[index % len(chosen)], self.settings.crop
        image = images[number]
        if min(image.shape[:2]) < crop:
            name = images.name(number) if isinstance(images, _Folder) else f"image {number}"
            raise InputError(
                f"{name} is {image.shape[1]}×{image.shape[0]}, smaller than data.crop={crop}"
            )
        top, left = (random.integers(side - crop + 1) for side in image.shape[:2])
        image = image[top : top + crop, left : left + crop]
        if self.settings.augment and split == Split.TRAIN:
            image = np.rot90(image[:, :: random.choice([-1, 1])], int(random.integers(4)))
        return np.ascontiguousarray(to_unit_range(image).transpose(2, 0, 1), np.float32)

    def sample_groups(self, split: Split) -> np.ndarray:
        return np.resize(self._pool(split)[1], self.sizes[split])  # crops of one picture

    def origin(self, split: Split) -> tuple[str | None, set[int]]:
        own_source = self.settings.test_source if split == Split.TEST else None
        used = self._pool(split)[1][: self.sizes[split]]
        return own_source or self.settings.source, set(used.tolist())

    def _pool(self, split: Split) -> tuple[Any, np.ndarray]:
        if split not in self._pools:
            self._divide_source()
        return self._pools[split]

    def _divide_source(self) -> None:
        """Gives each split its own images. This is done late, as a test source may not need it."""
        images, is_cifar = _open_source(self.settings.source, self.settings.download_to)
        wanted = {split: size for split, size in self.sizes.items() if split not in self._pools}
        self._require(self.settings.source, images, sum(wanted.values()), len(wanted))
        free = np.arange(len(images))
        if isinstance(images, _Folder) and len(images) < sum(wanted.values()):
            # A photograph yields many crops, but all of them go to one split.
            share = len(images) / sum(wanted.values())
            wanted = {split: max(1, int(size * share)) for split, size in wanted.items()}
            wanted[Split.TRAIN] = 0
            wanted[Split.TRAIN] = len(images) - sum(wanted.values())
        elif is_cifar and len(images) >= _CIFAR_TEST.start + sum(wanted.values()):
            test = _CIFAR_TEST.start + np.arange(wanted.pop(Split.TEST, 0))
            self._pools.setdefault(Split.TEST, (images, test))
            free = np.setdiff1d(free, np.union1d(test, _CIFAR_TEST))
            free = free[: max(_CIFAR_TEST.start, sum(wanted.values()))]
        free = np.random.default_rng(self.seed).permutation(free)
        for split in sorted(wanted, reverse=True):  # training last, so its size moves no other
            self._pools[split], free = (images, free[: wanted[split]]), free[wanted[split] :]

    @staticmethod
    def _require(source: str, images: Any, samples: int, splits: int = 1) -> None:
        needed = splits if isinstance(images, _Folder) else samples
        if len(images) < needed:
            raise InputError(
                f"{source} has {len(images)} images, but {needed} are needed "
                f"(see data.train_size, data.val_size and data.test_size)"
            )
