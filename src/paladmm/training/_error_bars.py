"""Giving a trained model its error bars, and its warnings their limits."""

import logging
import time
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from paladmm.base._errors import InputError
from paladmm.data._base import DataModule, calibration_batches
from paladmm.data._batch import Batch, Split, model_for, readings_of, select
from paladmm.data._loading import chunks
from paladmm.models._bounding import blank_error_bars, predictors_for, view_of
from paladmm.models._limits import learn_limits
from paladmm.models._model import Model
from paladmm.models._solving import as_model_input
from paladmm.models.error_bars._error_bars import ErrorBars, fingerprint_of
from paladmm.models.error_bars._predictors import Example

from ._stores import Stores

_log = logging.getLogger(__name__)
_FIRST_EPOCH = 2**20  # its noise is new to the model
_MOST_ENTRIES = 2**24  # of the signals that train the widths, and of those that calibrate them


class Solved(NamedTuple):
    batch: Batch
    estimate: Tensor


def _solved(stores: Stores, batches: Iterable[Batch]) -> Iterator[Solved]:
    """Yields what `restore` gives. A sample for which it would raise needs no error bars."""
    entries = 0
    for batch in batches:
        x, lost = stores.estimates(batch)
        if (kept := ~lost.cpu()).any():
            yield Solved(batch if kept.all() else select(batch, kept), x[kept])
        if (entries := entries + x.numel()) >= _MOST_ENTRIES:
            return


def _training_samples(stores: Stores, data: DataModule, count: int) -> list[Solved]:
    """Returns the stored samples if there are any, or else `count` that are solved now."""
    if stores.training:
        return [Solved(part.batch, stores.replayed(part)) for part in stores.training]
    total, size = data.sizes[Split.TRAIN], data.settings.eval_batch_size
    passes = (range(min(total, count - done)) for done in range(0, count, total))
    batches = (
        data.batch(Split.TRAIN, indices, epoch)  # a signal that comes again has new noise
        for epoch, own in enumerate(passes, _FIRST_EPOCH)
        for indices in chunks(own, size)
    )
    return list(_solved(Stores(stores.model, keeps=False), batches))


def _examples(model: Model, solved: list[Solved]) -> list[Example]:
    view, examples = view_of(model), list[Example]()
    for batch, estimate in solved:
        assert batch.x is not None
        pairs = predictors_for(model_for(model, batch), estimate, readings_of(model, batch))
        seen = [predictors for _, predictors in pairs]
        truth = view.planes(
            as_model_input(model, batch.x).to(as_model_input(model, estimate))
        ).cpu()
        examples += map(Example, seen, truth.split([len(part.values) for part in seen]))
    return examples


def _are_new(solved: list[Solved]) -> Tensor:
    """Returns which samples are the first of their signal."""
    signals = (x for batch, _ in solved if batch.x is not None for x in batch.x)
    keys = [hash(x.numpy(force=True).tobytes()) for x in signals]
    firsts = {key: place for place, key in reversed(list(enumerate(keys)))}
    return torch.tensor([firsts[key] == place for place, key in enumerate(keys)])


@torch.no_grad()
def give_error_bars(stores: Stores, data: DataModule, samples: int, steps: int) -> None:
    """Learns the error bars on training signals, and calibrates them on the validation ones."""
    started, model = time.perf_counter(), stores.model
    seen = _training_samples(stores, data, samples)
    held = list(_solved(stores, calibration_batches(data)))
    if not seen or not held:
        raise InputError("every sample diverged, so there are no errors to learn from")
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(data.training_seed)
        learned = blank_error_bars(model)
        learned.learn(_examples(model, seen), steps)
        learned.calibrate(_examples(model, held))
    model.error_bars = ErrorBars(learned, fingerprint_of(model.schedule, model.prior))
    taker = model_for(model, held[0].batch)
    first, second = ([(readings_of(model, b), x) for b, x in part] for part in (seen, held))
    learn_limits(taker, first, second, _are_new(seen + held))
    model.domain = taker.domain
    counts = [sum(len(part.estimate) for part in parts) for parts in (seen, held)]
    _log.info(
        f"Error bars: learned on {counts[0]} training samples, and calibrated on {counts[1]} "
        f"validation samples ({time.perf_counter() - started:.0f} s)"
    )
