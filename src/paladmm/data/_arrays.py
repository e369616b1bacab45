"""The user's own arrays: clean signals, pairs, or measurements alone."""

import dataclasses
import hashlib
import logging
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from paladmm.base._batches import as_tensor, per_sample, root_mean_square, widened
from paladmm.base._built_in import is_user_defined
from paladmm.base._errors import InputError, naming
from paladmm.base._schema import Count
from paladmm.files._arrays import read_npy, require_finite
from paladmm.files._picture import require_channels_last, require_unit_range, to_unit_range
from paladmm.files._variables import BUNDLE_SUFFIXES, open_variables
from paladmm.models._domain import Domain
from paladmm.models._receiver import NO_RECEIVER, Receiver
from paladmm.physics._base import Physics
from paladmm.physics._conditioned import adapted, as_conditions
from paladmm.physics._named import Packing
from paladmm.physics._settings import works_in_double
from paladmm.physics._weighted import as_sigma, with_gaps
from paladmm.physics.sensors._joined import flat, is_several, join, unflat

from ._base import DataModule, Generators, Settings, unit_noise
from ._batch import Batch, Split
from ._captures import LOSSY_SUFFIXES, capture_files, read_captures, read_squares
from ._groups import as_labels, find_groups, split_by_group
from ._noise_level import NoiseLevel
from ._pairs import mismatched_pairs

_log = logging.getLogger(__name__)

_Share = Annotated[float, Field(gt=0, lt=1)]
_RESOLVED = 1e-4  # a spread over its entry's size, of which float32 keeps three digits
_MOST_KEPT = 2**23  # readings
_MOST_NAMED = 20  # pairs in a message


def _opened(source: Any) -> Any:
    """Returns a .npz or .mat file's arrays by name, and anything else as it is."""
    if not (isinstance(source, str) and source.lower().endswith(BUNDLE_SUFFIXES)):
        return source
    with open_variables(Path(source)) as variables:
        return {name: variable.read() for name, variable in variables.items()}


def in_rows(signals: Mapping[str, Any]) -> tuple[Tensor, dict[str, list[int]]]:
    """Returns a dict of batches as one row for each sample, and the parts' layout in it."""
    parts = {str(name): as_tensor(part, f"the part {name}") for name, part in signals.items()}
    if len(counts := {part.shape[:1] for part in parts.values()}) != 1 or counts == {()}:
        shapes = ", ".join(f"{name} {tuple(part.shape)}" for name, part in parts.items())
        raise InputError(f"each part needs a row for each signal; got {shapes or 'none'}")
    parts = {name: widened(part) for name, part in parts.items()}
    return (packing := Packing.of(parts)).pack(parts), packing.layout


def _needs_double(samples: np.ndarray) -> bool:
    """Whether float32 would round away the samples' differences, as beside a large offset."""
    if samples.real.itemsize <= 4:
        return False
    first = np.nan_to_num(samples[:256]).reshape(min(256, len(samples)), -1)
    spread = first.std(0)
    relative = (spread / np.abs(first).max(0).clip(1e-300))[spread > 0]
    return bool(relative.size and np.median(relative) < _RESOLVED)


def _read_points(source: Any) -> np.ndarray | None:
    if (given := _read_extra("points", source)) is None:
        return None
    points = (
        given.double().numpy(force=True).reshape(len(given), -1) if given.ndim else np.zeros((0, 0))
    )
    if given.ndim > 2 or not 1 <= points.shape[1] <= 3 or not np.isfinite(points).all():
        raise InputError(
            f"points must be finite, of shape (entries, 2 or 3); got {tuple(given.shape)}"
        )
    if not np.ptp(points, axis=0).any():
        raise InputError("all the points are the same")
    return points


def _read_samples(source: Any, are_images: bool, double: bool, gaps: bool) -> np.ndarray | None:
    if source is None:
        return None
    is_file = isinstance(source, str)
    with naming(source if is_file else "the array", FileNotFoundError):
        samples = (
            read_npy(Path(source), limit=None) if is_file else as_tensor(source).numpy(force=True)
        )
        if samples.ndim < (3 if are_images else 2):
            raise InputError(f"the first axis must count the samples, got shape {samples.shape}")
        require_finite(np.where(np.isnan(samples), 0, samples) if gaps else samples, "sample")
        if are_images:
            samples = to_unit_range(samples)
            if samples.ndim == 3:
                samples = samples[:, None]
            elif is_file:  # files are H×W×C, tensors C×H×W
                require_channels_last(samples.shape[1:])
                samples = np.moveaxis(samples, -1, 1)
    single = np.complex64 if np.iscomplexobj(samples) else np.float32
    double = double or (not are_images and _needs_double(samples))
    return np.array(samples, np.promote_types(single, np.float64) if double else single, order="C")


def _read_extra(name: str, source: Any) -> Tensor | None:
    if source is None:
        return None
    with naming(f"data.{name}", FileNotFoundError):
        return as_tensor(read_npy(Path(source)) if isinstance(source, str) else source, name)


def _sigma_at(physics: Physics, y: Tensor, snr_db: float) -> Tensor:
    """Returns σ at an SNR, which is that of the readings without their noise."""
    present = (~y.isnan()).flatten(1).float().mean(1)
    y = y.nan_to_num() / per_sample(present.sqrt(), y)
    noise_share = (physics.noise_std(y, snr_db) / root_mean_square(y)).square()
    sigma = physics.noise_std(y / per_sample((1 + noise_share).sqrt(), y), snr_db)
    return per_sample(sigma, y) if sigma.ndim == 1 else sigma


def _name_pairs(is_wrong: np.ndarray) -> str:
    rows = np.flatnonzero(is_wrong)
    named = ", ".join(map(str, rows[:_MOST_NAMED]))
    if len(rows) > _MOST_NAMED:
        named += f" and {len(rows) - _MOST_NAMED} more, up to {rows[-1]}"
    return f"the measurement does not match its signal in row(s) {named} (counted from 0)"


class ArrayDataModule(DataModule):
    """The user's own data: `clean` and `measured` are arrays or .npy files, the sample first.

    `measured` may also be a folder, or any file that `restore` reads.
    `clean` may also be a dict or a .npz file of named parts. `points`, `conditions` and `groups`
    are as for `fit`. With `screen`, copies and a trajectory's frames stay within one split, and
    pairs whose measurement does not match their signal are left out.
    """

    class Settings(Settings):
        clean: Any = None
        measured: Any = None
        sigma: Any = None
        mask: Any = None
        points: Any = None
        conditions: Any = None
        condition_names: list[str] | None = None
        groups: Any = None
        screen: bool = True
        check_noise: bool = True
        relative_paths: bool = False
        parts: dict[str, list[int]] | None = None
        signal_shape: list[Count] | None = None
        val_fraction: _Share = 0.1
        test_fraction: _Share = 0.1

    def __init__(
        self, physics: Any, *, seed: int = 0, _receiver: Receiver = NO_RECEIVER, **given: Any
    ) -> None:
        super().__init__(physics, seed=seed, **given)
        self._simulated: dict[bytes, tuple[torch.dtype, Tensor]] = {}
        settings, are_images = self.settings, self.physics.file_kind == "image"
        measured, sigma, clean = settings.measured, settings.sigma, _opened(settings.clean)
        clean, self.parts = (
            in_rows(clean) if isinstance(clean, Mapping) else (clean, settings.parts)
        )
        inner = unflat(self.physics)
        has_sensors = inner is not self.physics
        self.physics = flat(adapted(inner, self.parts, settings.conditions is not None))
        self.points = _read_points(settings.points)
        self._x = _read_samples(clean, are_images, works_in_double(self.physics), False)
        if has_sensors:
            measured, sigma = self._joined(measured, sigma)
        self._files: list[Path] = []
        self._file_numbers: np.ndarray | None = None  # where pictures are cut into squares
        if isinstance(measured, str) and not measured.lower().endswith(".npy"):
            measured = self._read_files(Path(measured), has_signals=self._x is not None)
        self._has_noise_level = False
        is_double = works_in_double(self.physics) or (
            self._x is not None and self._x.real.itemsize > 4
        )
        self._y = _read_samples(measured, are_images, is_double, True)
        if self._x is not None and self._y is not None and self._y.real.itemsize > 4:
            self._x = _read_samples(clean, are_images, True, False)
        counts = [len(samples) for samples in (self._x, self._y) if samples is not None]
        if not counts:
            raise InputError("data=arrays needs data.clean=X.npy, data.measured=Y.npy, or both")
        if counts[0] != counts[-1]:
            raise InputError(f"data.clean has {counts[0]} samples and data.measured {counts[1]}")
        self._sigma, self._mask = _read_extra("sigma", sigma), _read_extra("mask", settings.mask)
        numbers = self._file_numbers
        if numbers is not None and getattr(self._sigma, "shape", ()) == (len(self._files),):
            self._sigma = torch.as_tensor(self._sigma)[numbers].view(-1, 1, 1, 1)  # one a picture
        conditions = _read_extra("conditions", settings.conditions)
        self._conditions = None if conditions is None else as_conditions(conditions, counts[0])
        if self._sigma is not None and self._y is None and settings.snr_db is not None:
            raise InputError("data.snr_db and data.sigma both set the noise; give one")
        has_noise = self._sigma is not None or self.physics.own_snr_db is not None
        if self._y is None and settings.snr_db is None and not has_noise:
            raise InputError("set data.snr_db, to simulate measurements of data.clean")
        if are_images and self._x is not None and not is_user_defined(self.physics):
            with naming("data.clean"):
                require_unit_range(self._x.min(), self._x.max())
        self._count = counts[0]
        if _receiver != NO_RECEIVER:
            self._undo(_receiver)
        self._groups = self._find_groups()
        self._rows = self._split()
        self.sizes = {split: len(rows) for split, rows in self._rows.items()}

    def _undo(self, receiver: Receiver) -> None:
        """Takes a receiver out of the measurements, as everything else compares them with F(x)."""
        assert self._y is not None
        rows = np.arange(self._count)
        y = self._masked(rows, torch.from_numpy(self._y))
        receiver.check_gaps(y)
        if (sigma := self._sigma_of(rows, y)) is not None:
            self._sigma = receiver.undo_sigma(sigma)
        self._y, self._undone = receiver.undo(y).contiguous().numpy(), receiver

    def _read_files(self, path: Path, has_signals: bool) -> np.ndarray:
        if not path.exists():
            raise InputError(f"data.measured: there is no {path}")
        if has_signals and path.is_dir():
            raise InputError("a folder's captures cannot be paired with data.clean; use one file")
        self._files = capture_files(path, self.physics)
        if self.physics.file_kind != "image":
            return read_captures(self._files, self.physics, self.settings.signal_shape)
        squares, self._file_numbers = read_squares(self._files)
        return squares

    @torch.no_grad()
    def measure_noise(self) -> None:
        if self._y is None or self._has_noise_level:
            return
        rows = np.arange(self._count)
        y = self._masked(rows, torch.from_numpy(self._y))
        if self._sigma is None and (snr_db := self.settings.snr_db) is not None:
            self._sigma = _sigma_at(self.physics, y, snr_db)
        stated = self._sigma_of(rows, y)
        whole = Batch(None, y, stated, len(y), self._physics_of(rows))
        if self.settings.check_noise or stated is None:
            if lossy := [file for file in self._files if file.suffix.lower() in LOSSY_SUFFIXES]:
                raise InputError(
                    f"{lossy[0]} is compressed as a JPEG or the like, which leaves noise that is "
                    f"not independent from pixel to pixel, as r2r needs; use PNG, TIFF or .npy"
                )
            level = NoiseLevel(self.physics, self.domain(), whole)
            if stated is None:
                self._sigma = per_sample(sigma := level(whole), y)
                _log.info(f"Measured noise: σ = {sigma.median():.4g}, {level.describe()}")
        self._has_noise_level = True

    def _find_groups(self) -> np.ndarray:
        given = self.settings.groups
        labels = self._file_numbers if given is None else as_labels(given)
        if labels is not None and len(labels) != self._count:
            raise InputError(f"groups has {len(labels)} labels, for {self._count} samples")
        if not self.settings.screen:
            return np.arange(self._count) if labels is None else labels
        samples = self._y if self._x is None else self._x
        assert samples is not None
        return find_groups(samples, labels, has_parts=bool(self.parts))

    def _split(self) -> dict[Split, np.ndarray]:
        fractions = self.settings.test_fraction, self.settings.val_fraction
        held_out = [max(1, round(self._count * fraction)) for fraction in fractions]
        if sum(held_out) >= self._count:
            raise InputError(f"{self._count} samples leave none for training")
        order = np.random.default_rng(self.seed).permutation(self._count)
        parts = split_by_group(order, self._groups, held_out)
        # Pairs are left out after the split, so that another physics moves no row to another one.
        is_wrong = self._mismatched_pairs()
        parts = [rows[~is_wrong[rows]] for rows in parts]
        if 2 * is_wrong.sum() > self._count or not all(map(len, parts)):
            raise InputError(f"{_name_pairs(is_wrong)}; put both arrays in the same order")
        if is_wrong.any():
            _log.warning(
                f"paladmm: warning: {_name_pairs(is_wrong)}. They are left out: look for a "
                "swapped row, a blank, another unit, an outlier or very high noise"
            )
        return dict(zip(Split, parts[::-1], strict=True))

    @torch.no_grad()
    def _mismatched_pairs(self) -> np.ndarray:
        none = np.zeros(self._count, bool)
        if self._x is None or self._y is None or not self.settings.screen:
            return none
        predicted, rows, y = [], np.arange(self._count), torch.from_numpy(self._y)
        for share in np.array_split(rows, -(-self._count // self.settings.eval_batch_size)):
            physics = self._physics_of(share) or self.physics
            predicted.append(self.noiseless(physics, torch.from_numpy(self._x[share]), [])[1])
        if predicted[0].shape[1:] != y.shape[1:]:  # the checks before a training explain that
            return none
        sigma = self._sigma_of(rows, y := self._masked(rows, y))
        return mismatched_pairs(
            y.numpy(), torch.cat(predicted).numpy(), 1.0 if sigma is None else sigma.numpy()
        )

    def _physics_of(self, rows: np.ndarray) -> Physics | None:
        return None if self._conditions is None else self.physics.given(self._conditions[rows])

    def sample_groups(self, split: Split) -> np.ndarray:
        return self._groups[self._rows[split]]

    def domain(self) -> Domain:
        domain = super().domain()
        if self._has_noise_level and not (batch := self.sample(256)).y.isnan().any():
            assert batch.sigma is not None
            snr = (
                20 * (self.physics.noise_std(batch.y, 0.0) / root_mean_square(batch.sigma)).log10()
            )
            snr = snr[snr.isfinite()].round(decimals=1).tolist()
            domain = dataclasses.replace(domain, snr_db=[min(snr), max(snr)] if snr else None)
        return dataclasses.replace(domain, condition_names=self.settings.condition_names)

    def _joined(self, measured: Any, sigma: Any) -> tuple[Any, Any]:
        """Returns the dicts, tuples or .npz files of `Sensors` as rows of all the readings."""
        measured, sigma = map(_opened, (measured, sigma))
        if self._x is not None:
            _, y = self.noiseless(self.physics, torch.from_numpy(self._x[:1]), [])
        if is_several(measured):
            joined, y = join(self.physics.sensors, measured, layout=self.physics.layout)
            self.physics.layout, measured = joined.layout, y
        return measured, self.physics.sigma_row(sigma, y) if is_several(sigma) else sigma

    def clean(self, split: Split, index: int, random: np.random.Generator) -> np.ndarray:
        assert self._x is not None
        return self._x[self._rows[split][index]]

    def noiseless(self, physics: Physics, x: Tensor, each: Generators) -> tuple[Tensor, Tensor]:
        """Simulates a batch once. The survey, the baselines and each epoch ask for the same."""
        if not self._serves_a_metric or physics is not self.physics:
            return super().noiseless(physics, x, each)
        key = hashlib.sha256(x.numpy().tobytes()).digest()
        if key not in self._simulated:
            x, clean = super().noiseless(physics, x, each)
            if sum(kept.numel() for _, kept in self._simulated.values()) < _MOST_KEPT:
                self._simulated[key] = x.dtype, clean.clone()
            return x, clean
        precision, clean = self._simulated[key]
        return x.to(precision), clean.clone()

    def origin(self, split: Split) -> tuple[str | None, set[int]]:
        files = (s for s in (self.settings.clean, self.settings.measured) if isinstance(s, str))
        return next(files, None), set(self._rows[split].tolist())

    def batch(
        self,
        split: Split,
        indices: Sequence[int],
        epoch: int = 0,
        snr_db: float | None = None,
        physics: Physics | None = None,
        leader: int | None = None,
    ) -> Batch:
        rows = self._rows[split][list(indices)]
        own = self._physics_of(rows)
        if own is not None and physics is not None:
            raise InputError("a physics that takes conditions cannot be swept")
        if self._y is not None:
            if snr_db is not None or physics is not None:
                raise InputError(
                    "a sweep simulates its measurements, so it cannot use data.measured"
                )
            x = None if self._x is None else torch.from_numpy(self._x[rows])
            y, is_received = torch.from_numpy(self._y[rows]), self._undone is not None
            batch = Batch(x, y, None, len(rows), is_received=is_received)
        else:
            batch = super().batch(split, indices, epoch, snr_db, own or physics, leader)
        y = self._masked(rows, batch.y)
        batch = batch._replace(y=y, physics=own or batch.physics)
        if snr_db is not None or (sigma := self._sigma_of(rows, y)) is None:
            return batch
        if self._y is None:
            keys = ([self.seed, split, epoch, index] for index in indices)
            y = y + sigma * torch.stack(
                [unit_noise(np.random.default_rng(key), y[0]) for key in keys]
            )
        return batch._replace(y=y, sigma=sigma)

    def draw_snr(self, split: Split, random: np.random.Generator) -> float:
        return super().draw_snr(split, random) if self._sigma is None else math.inf

    def _masked(self, rows: np.ndarray, y: Tensor) -> Tensor:
        return y if self._mask is None else with_gaps(y, self._of_rows(self._mask, rows, y))

    def _sigma_of(self, rows: np.ndarray, y: Tensor) -> Tensor | None:
        return None if self._sigma is None else as_sigma(self._of_rows(self._sigma, rows, y), y)

    def _of_rows(self, values: Tensor, rows: np.ndarray, y: Tensor) -> Tensor:
        """Returns the values for these rows; they are given for each sample, or once for all."""
        count = self._count
        if values.shape == (count,) and y.shape[-1] != count:
            values = per_sample(values, y)
        is_own = values.ndim == y.ndim and len(values) == count
        return values[rows] if is_own else values[None] if values.ndim < y.ndim else values
