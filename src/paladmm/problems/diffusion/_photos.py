"""Photographs under many settings of the diffusion, and many kinds of noise."""

import dataclasses
import io
import math
from typing import Any, Literal

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from paladmm.base._errors import InputError
from paladmm.base._schema import Count, Fraction, PositiveRange, Range, Size
from paladmm.data._base import BatchSize, Generators
from paladmm.data._batch import Split
from paladmm.files._picture import to_unit_range
from paladmm.models._domain import Domain
from paladmm.physics._base import Physics

from ._data import ImageDataModule, ImageSettings
from ._physics import PeronaMalik
from ._varied import VariedDiffusion

Noise = Literal["white", "shared", "signal", "rounded", "jpeg"]

_SHARES: dict[Noise, float] = {
    "white": 0.42,
    "shared": 0.12,
    "signal": 0.12,
    "rounded": 0.12,
    "jpeg": 0.22,
}
_GREY_SHARE = 0.08
_SHRUNK_SHARE = 0.15  # halved pictures are sharper, and have the colour detail that JPEG drops
_FOUR_NEIGHBOUR_SHARE = 0.12
_TEST_QUALITY = 85
_PLAIN_STREAM = 5


def _log_uniform(random: np.random.Generator, low: float, high: float) -> float:
    """Draws a number. A tenth land on each end, where a model has no neighbours to lean on."""
    position = min(1.0, max(0.0, random.uniform(-0.12, 1.12)))
    return math.exp(math.log(low) + position * math.log(high / low))


def _as_bytes(image: np.ndarray) -> np.ndarray:
    return np.rint(255 * image.clip(0, 1)).astype(np.uint8)


def through_jpeg(image: np.ndarray, quality: int, subsampling: int = 2) -> np.ndarray:
    """Returns C×H×W floats, as they come back from a JPEG file."""
    file, pixels = io.BytesIO(), _as_bytes(image).transpose(1, 2, 0)
    Image.fromarray(pixels.squeeze(2) if len(image) == 1 else pixels).save(
        file, "JPEG", quality=quality, subsampling=subsampling
    )
    return to_unit_range(np.atleast_3d(np.asarray(Image.open(file)))).transpose(2, 0, 1)


def recoloured(image: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Returns a photograph with more detail in its colours, as flowers, toys and paint have."""
    if len(image) != 3:
        return image
    grey = image.mean(0)
    chroma, turn = (image - grey)[random.permutation(3)], random.uniform(0, math.tau)
    across = (np.roll(chroma, 1, 0) - np.roll(chroma, -1, 0)) / math.sqrt(3)
    chroma = (math.cos(turn) * chroma + math.sin(turn) * across) * 4 ** random.random()
    tint = random.uniform(0.1, 1, (3, 1, 1)) if random.random() < 0.3 else np.ones(1)
    return ((grey + chroma) * tint / tint.max()).clip(0, 1).astype(np.float32)


def corrupt(
    clean: np.ndarray, sigma: float, kind: Noise, random: np.random.Generator, quality: int | None
) -> np.ndarray:
    """Returns one C×H×W picture with noise of deviation σ. Without a `quality` the details vary."""
    noise = random.standard_normal(clean.shape, np.float32)
    varied = quality is None
    is_grey = bool((clean == clean[:1]).all())
    if is_grey or kind == "shared" or (varied and kind == "jpeg" and random.random() < 0.25):
        own = 0.0 if is_grey or not varied or random.random() < 0.6 else random.uniform(0, 1)
        noise = own * noise + math.sqrt(1 - own**2) * random.standard_normal(clean.shape[1:])
    if kind == "signal" or (varied and kind == "jpeg" and random.random() < 0.25):
        variance = clean.clip(0) + (random.uniform(0, 0.2) if varied else 0) + 1e-4
        noise = noise * np.sqrt(variance / variance.mean())
    noisy = (clean + sigma * noise).astype(np.float32)
    if kind == "jpeg":
        subsampling = int(random.choice([2, 2, 2, 1, 0])) if varied else 2
        return through_jpeg(noisy, quality or int(random.integers(70, 98)), subsampling)
    if kind == "rounded" or (varied and kind != "white" and random.random() < 0.4):
        return to_unit_range(_as_bytes(noisy))
    return noisy


class PhotoDataModule(ImageDataModule):
    """Crops of photographs. In training and validation each has its own T, κ and noise.

    A `plain_share` of the training crops has white noise, and half of those the physics' own
    setting. Test pictures are whole, at that setting, with the kind of noise in `test_noise`.
    A `recoloured_share` of the training crops gets other hues, and up to four times the saturation.
    """

    class Settings(ImageSettings):
        source: str = "bsds500"
        crop: Count = 64
        augment: bool = True
        durations: PositiveRange = [0.2, 4.0]
        kappas: PositiveRange = [0.1, 2.0]
        train_snr_db: Range | None = [10.0, 50.0]
        plain_share: Fraction = 0.5
        recoloured_share: Fraction = 0.0
        test_noise: Noise = "white"
        train_size: Size = 8000
        test_size: Size = 8
        batch_size: BatchSize = 8
        eval_batch_size: BatchSize = 1

    probe_size = 64
    crops_test_pictures = False

    def __init__(self, physics: PeronaMalik, *, seed: int = 0, **settings: Any) -> None:
        super().__init__(physics, seed=seed, **settings)
        if not isinstance(physics, PeronaMalik):
            raise InputError("data=photos varies T and κ, so it needs physics=perona_malik")

    def _plainness(self, random: np.random.Generator) -> float:
        """Returns 0 to 1 for the plain samples, and more for the others. It draws nothing."""
        key = random.bit_generator.seed_seq.entropy  # type: ignore[attr-defined]
        if key[1] != Split.TRAIN or not self.settings.plain_share:
            return math.inf
        return np.random.default_rng([*key, _PLAIN_STREAM]).random() / self.settings.plain_share

    def clean(self, split: Split, index: int, random: np.random.Generator) -> np.ndarray:
        image = self._picture(split, index)
        if split == Split.TEST:
            return np.ascontiguousarray(to_unit_range(image).transpose(2, 0, 1))
        crop = self._crop(split, index, image, random)
        share = self.settings.recoloured_share if split == Split.TRAIN else 0
        return recoloured(crop, random) if share and random.random() < share else crop

    def _crop(
        self, split: Split, index: int, image: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        side = 2 * self.settings.crop
        if self._plainness(random) < 1:
            return super().clean(split, index, random)
        if random.random() < _SHRUNK_SHARE and min(image.shape[:2]) >= side:
            top, left = (random.integers(length - side + 1) for length in image.shape[:2])
            large = to_unit_range(image[top : top + side, left : left + side])
            crop = large.reshape(side // 2, 2, side // 2, 2, -1).mean((1, 3)).transpose(2, 0, 1)
        else:
            crop = super().clean(split, index, random)
        if random.random() < _GREY_SHARE:
            crop = np.broadcast_to(crop.mean(0), crop.shape)
        return np.array(crop, np.float32, order="C")

    def vary(self, split: Split, each: Generators, whole: np.random.Generator) -> Physics | None:
        return None if split == Split.TEST else VariedDiffusion([self._setting(r) for r in each])

    def _setting(self, random: np.random.Generator) -> PeronaMalik:
        if (plainness := self._plainness(random)) < 0.5:
            assert isinstance(self.physics, PeronaMalik)
            return self.physics
        is_classical = random.random() < _FOUR_NEIGHBOUR_SHARE and plainness >= 1
        return PeronaMalik(
            kappa=_log_uniform(random, *self.settings.kappas),
            duration=_log_uniform(random, *self.settings.durations),
            step=self.physics.step,
            scheme="four_neighbour" if is_classical else "central",
            backend=self.physics.backend,
        )

    def draw_snr(self, split: Split, random: np.random.Generator) -> float:
        """Draws an SNR: near `snr_db` for the plain samples and for half of the others."""
        low, high = self.snr_range(split)
        near = min(high, max(low, random.normal(self.settings.snr_db, 4)))
        return (
            near
            if random.random() < 0.5 or self._plainness(random) < 1
            else random.uniform(low, high)
        )

    def add_noise(
        self, split: Split, x: Tensor, clean: Tensor, sigma: Tensor, each: Generators
    ) -> Tensor:
        noisy = []
        for picture, deviation, random in zip(clean.numpy(), sigma.tolist(), each, strict=True):
            if split == Split.TEST:
                kind, quality = self.settings.test_noise, _TEST_QUALITY
            elif self._plainness(random) < 1:
                kind, quality = "white", None
            else:
                kind, quality = random.choice(list(_SHARES), p=list(_SHARES.values())), None
            noisy.append(corrupt(picture, deviation, kind, random, quality))
        return torch.from_numpy(np.stack(noisy))

    def domain(self) -> Domain:
        varied = {"duration": self.settings.durations, "kappa": self.settings.kappas}
        return dataclasses.replace(super().domain(), white_noise=False, settings=varied)
