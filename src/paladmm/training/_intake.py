"""Taking in the batches of any Trainer's loaders, and noting in the model what they are like."""

import copy
import dataclasses
import itertools
from collections.abc import Mapping
from typing import Any

import torch

from paladmm.base._devices import kept_generators
from paladmm.base._errors import InputError
from paladmm.data._base import DataModule, domain_for
from paladmm.data._batch import LABELS, Batch, as_batch, model_for, on_model
from paladmm.data._factory import data_spec
from paladmm.data._noise_level import NoiseLevel
from paladmm.models._describing import PLAIN_RUN, config_of
from paladmm.models._domain import Domain, continued, domain_of
from paladmm.models._model import Model
from paladmm.models._scale import with_start
from paladmm.models._solving import flat_physics, sensor_layout, takes_gaps
from paladmm.physics._named import Layout
from paladmm.physics._settings import to_double
from paladmm.physics.sensors._joined import flat, join
from paladmm.physics.sensors._sensors import Sensors

_MOST_BATCHES = 256


def ready_model(model: Model, trainer: Any) -> None:
    """Gives the model the domain of the Trainer's DataModule if it has none, and its precision."""
    if trainer.precision not in ("32-true", "64-true"):
        raise InputError(
            f"precision={trainer.precision} cannot be used: a PDE solver's many small "
            f"steps vanish in 16 bits; use 32-true or 64-true"
        )
    if model.domain is None and isinstance(trainer.datamodule, DataModule):
        model.domain = domain_for(model, trainer.datamodule)
    if trainer.precision == "64-true" or (model.domain and model.domain.double):
        to_double(model)


def read_batch(model: Model, given: Any) -> tuple[Batch, Layout | None]:
    """Returns a `Batch`, and the layout of `Sensors`. Each DDP rank solves its own samples."""
    if not isinstance(model.physics, Sensors) or isinstance(given, Batch):
        return as_batch(given), None
    x, y = (None, given) if isinstance(given, Mapping) else given[:2]
    joined, y = join(model.physics, y, layout=sensor_layout(model))
    return Batch(x, y, None, 0), joined.layout


def take_batch(model: Model, trainer: Any, given: Any) -> Batch:
    """Returns a checked batch on the model. The first one gives an untrained model its domain."""
    read, layout = read_batch(model, given)
    x, y, *_ = batch = on_model(model, read)
    are_whole = not (read.y.is_floating_point() or read.y.is_complex())
    if are_whole and x is not None and flat_physics(model)(x[:1]).shape[1:] != y.shape[1:]:
        raise InputError(LABELS)
    if model.domain is None:
        model.domain = trainer.strategy.broadcast(_domain_of_batch(model, batch, layout))
    if not takes_gaps(model) and read is not given and y.isnan().any():
        raise InputError("this model takes no missing readings, but one from paladmm.fit does")
    return batch


def _domain_of_batch(model: Model, batch: Batch, layout: Layout | None) -> Domain:
    model.physics.check_measurement(batch.y)
    received = model_for(model, batch).receiver.undo(batch.y)
    physics, y = flat(model.physics, layout).for_solver(received)
    domain = domain_of(physics, batch.x, y, None)
    if model.domain is None:
        domain = with_start(physics, domain, y)
    return dataclasses.replace(domain, sensors=layout)


def note_training(model: Model, trainer: Any, first: Any) -> None:
    """Replaces what the model knows of its last training's data. Loaders have no record."""
    config: Any = config_of(model) if model.config is None else model.config
    if isinstance(data := trainer.datamodule, DataModule):
        model.domain = continued(model.domain, domain_for(model, data))
        config |= {"data": data_spec(data), "seed": data.seed}
    else:
        try:
            batch, layout = read_batch(model, first)
        except InputError:  # a subclass's own kind of batch
            batch, layout = None, None
        if batch is not None and len(batch.y):
            domain = _domain_of_batch(model, on_model(model, batch), layout)
            model.domain = continued(model.domain, domain)
        model.domain = trainer.strategy.broadcast(model.domain)
        config["data"] = copy.deepcopy(PLAIN_RUN["data"])
    if (trainer.max_epochs or 0) > 0:
        config["trainer"] = {"max_epochs": trainer.max_epochs}
    model.config = config


def noise_of_loader(model: Model, trainer: Any) -> NoiseLevel:
    """Measures the noise of loaders that give no σ: in a fit, that of the training loader."""
    if trainer.state.fn == "fit":
        trainer.fit_loop.setup_data()
        loaders = trainer.train_dataloader
    else:
        loaders = trainer.test_dataloaders if trainer.testing else trainer.val_dataloaders
    with kept_generators():
        every = itertools.chain(*loaders) if isinstance(loaders, list) else loaders
        batches = itertools.islice(every, _MOST_BATCHES)
        y = torch.cat([on_model(model, read_batch(model, given)[0]).y for given in batches])
    assert model.domain is not None
    return NoiseLevel(flat_physics(model), model.domain, Batch(None, y, None, len(y)))
