"""Crops of clean pictures, with each picture and its copies in one split."""

import logging
from typing import Any

import numpy as np

from paladmm.base._built_in import is_user_defined
from paladmm.base._errors import InputError, naming
from paladmm.base._schema import Count, Size
from paladmm.data._base import BatchSize, DataModule, SizedSettings
from paladmm.data._batch import Split
from paladmm.data._groups import find_groups, split_by_group
from paladmm.files._picture import is_unit_range, require_unit_range, to_unit_range

from ._sources import CIFAR10, Source, open_source

_log = logging.getLogger(__name__)

_DIM = 0.26  # 14 bits of 16
# The shipped models trained on CIFAR-10's first 2,000 images and are reported on the next 160.
_CIFAR_TEST = range(2000, 2160)


class ImageSettings(SizedSettings):
    source: str = CIFAR10
    test_source: str | None = None
    screen: bool = True
    download_to: str = "data"
    crop: Count = 32
    augment: bool = False
    snr_db: float = 25.0
    train_size: Size = 960
    val_size: Size = 160
    test_size: Size = 160
    eval_batch_size: BatchSize = 32


class ImageDataModule(DataModule):
    """Random crops of CIFAR-10, a .npy stack or a folder of pictures.

    With `screen`, copies and near copies stay within one split, and a folder's hidden folders and
    its pictures that are smaller than the crop are passed over.
    """

    Settings = ImageSettings
    in_own_units = False
    crops_test_pictures = True

    def __init__(self, physics: Any, *, seed: int = 0, **given: Any) -> None:
        super().__init__(physics, seed=seed, **given)
        self._pools: dict[Split, tuple[Source, np.ndarray]] = {}
        self._groups: dict[Split, np.ndarray] = {}  # of each pool's pictures
        if (name := self.settings.test_source) is not None:
            source, size = self._open(name), self.sizes[Split.TEST]
            side = self.settings.crop if self.crops_test_pictures else 1
            chosen = self._usable(source, np.arange(len(source)), size, side)
            source.require(len(chosen), size)
            self._pools[Split.TEST] = source, chosen
            self._groups[Split.TEST] = self._groups_of((source, chosen))

    def clean(self, split: Split, index: int, random: np.random.Generator) -> np.ndarray:
        image, crop = self._picture(split, index), self.settings.crop
        top, left = (random.integers(side - crop + 1) for side in image.shape[:2])
        image = image[top : top + crop, left : left + crop]
        if self.settings.augment and split == Split.TRAIN:
            image = np.rot90(image[:, :: random.choice([-1, 1])], int(random.integers(4)))
        return np.ascontiguousarray(to_unit_range(image).transpose(2, 0, 1), np.float32)

    def sample_groups(self, split: Split) -> np.ndarray:
        self._pool(split)
        return np.resize(self._groups[split], self.sizes[split])

    def origin(self, split: Split) -> tuple[str | None, set[int]]:
        source, chosen = self._pool(split)
        return source.name, set(chosen.tolist())

    def _picture(self, split: Split, index: int) -> np.ndarray:
        source, chosen = self._pool(split)
        return source[chosen[index % len(chosen)]]

    def _pool(self, split: Split) -> tuple[Source, np.ndarray]:
        if split not in self._pools:
            self._divide_source()
        return self._pools[split]

    def _open(self, name: str) -> Source:
        return open_source(name, self.settings.download_to, self.settings.screen)

    def _usable(self, source: Source, order: np.ndarray, count: int, side: int) -> np.ndarray:
        """Returns the first pictures that are large enough, and checks their range."""
        chosen = source.large_enough(order, count, side, skips=self.settings.screen)
        if source.is_cifar or not len(chosen):
            return chosen
        if not is_unit_range(*(extremes := source.extremes(chosen))):
            if not is_user_defined(self.physics):
                with naming(source.name):
                    require_unit_range(*extremes)
            self.in_own_units = True
        elif extremes[1] < _DIM and not is_user_defined(self.physics):
            _log.warning(
                f"paladmm: warning: the brightest value in {source.name} is {extremes[1]:.2g} of "
                f"white, as for 12 bits stored in 16. That flatters PSNR; scale the pictures up"
            )
        return chosen

    def _groups_of(self, *pools: tuple[Source, np.ndarray]) -> np.ndarray:
        if not self.settings.screen or pools[0][0].is_cifar:  # its split is the published one
            return np.arange(sum(len(chosen) for _, chosen in pools))
        return find_groups(np.concatenate([source.thumbnails(chosen) for source, chosen in pools]))

    def _divide_source(self) -> None:
        """Gives each split its own pictures. It is done late, as a test source may not need it."""
        source = self._open(self.settings.source)
        wanted = {split: size for split, size in self.sizes.items() if split not in self._pools}
        free, tested = np.arange(len(source)), self._pools.get(Split.TEST)
        if tested and self.settings.screen:
            free = source.apart_from(tested[0])
        if source.is_cifar and len(source) >= _CIFAR_TEST.start + sum(wanted.values()):
            test = _CIFAR_TEST.start + np.arange(wanted.pop(Split.TEST, 0))
            self._pools.setdefault(Split.TEST, (source, test))
            self._groups.setdefault(Split.TEST, test)
            free = np.setdiff1d(free, np.union1d(test, _CIFAR_TEST))
            free = free[: max(_CIFAR_TEST.start, sum(wanted.values()))]
        total, free = sum(wanted.values()), np.random.default_rng(self.seed).permutation(free)
        chosen = self._usable(source, free, total, self.settings.crop)
        source.require(len(chosen), total, len(wanted))

        in_order = np.sort(chosen)  # as the frames of a film are
        groups = self._groups_of((source, in_order), *([tested] if tested else []))
        is_kept = ~np.isin(groups[: len(chosen)], groups[len(chosen) :])
        if not is_kept.any():
            raise InputError(f"every picture of {source.name} has a copy in data.test_source")
        if not is_kept.all():
            source.warn_of(in_order[~is_kept], "as the test source has copies")
        kept, groups = in_order[is_kept], groups[: len(chosen)][is_kept]
        order = np.searchsorted(kept, chosen[np.isin(chosen, kept)])

        # A photograph yields many crops, so there may be fewer pictures than samples.
        splits = sorted(wanted, reverse=True)  # training last, so its size moves no other
        sizes = [max(1, int(wanted[split] * (len(kept) / total))) for split in splits[:-1]]
        for split, rows in zip(splits, split_by_group(order, groups, sizes), strict=True):
            self._pools[split], self._groups[split] = (source, kept[rows]), groups[rows]
