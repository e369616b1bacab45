"""What a model notes of its data under the user's own Trainer."""

import copy
import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import torch

from paladmm.base._devices import kept_generators
from paladmm.data._base import DataModule, domain_for
from paladmm.data._batch import Batch, on_model
from paladmm.data._factory import data_spec
from paladmm.data._noise_level import NoiseLevel
from paladmm.models._describing import PLAIN_RUN, config_of
from paladmm.models._domain import Domain, continued, domain_of
from paladmm.models._model import Model
from paladmm.models._scale import with_start
from paladmm.models._solving import flat_physics
from paladmm.physics._named import Layout
from paladmm.physics.sensors._joined import flat

_MOST_BATCHES = 256


def domain_of_batch(model: Model, batch: Batch, layout: Layout | None) -> Domain:
    model.physics.check_measurement(batch.y)
    physics, y = flat(model.physics, layout).for_solver(batch.y)
    domain = domain_of(physics, batch.x, y, None)
    if model.domain is None:
        domain = with_start(physics, domain, y)
    return dataclasses.replace(domain, sensors=layout)


def note_training(model: Model, trainer: Any, first: Batch | None, layout: Layout | None) -> None:
    """Replaces what the model knows of its last training's data. Loaders have no record."""
    config: Any = config_of(model) if model.config is None else model.config
    if isinstance(data := trainer.datamodule, DataModule):
        model.domain = continued(model.domain, domain_for(model, data))
        config |= {"data": data_spec(data), "seed": data.seed}
    else:
        if first is not None and len(first.y):
            domain = domain_of_batch(model, on_model(model, first), layout)
            model.domain = continued(model.domain, domain)
        model.domain = trainer.strategy.broadcast(model.domain)
        config["data"] = copy.deepcopy(PLAIN_RUN["data"])
    if (trainer.max_epochs or 0) > 0:
        config["trainer"] = {"max_epochs": trainer.max_epochs}
    model.config = config


def noise_of_loader(model: Model, trainer: Any, as_batch: Callable[[Any], Any]) -> NoiseLevel:
    """Measures the noise of loaders that give no σ: in a fit, that of the training loader."""
    if trainer.state.fn == "fit":
        trainer.fit_loop.setup_data()
        loaders = trainer.train_dataloader
    else:
        loaders = trainer.test_dataloaders if trainer.testing else trainer.val_dataloaders
    with kept_generators():
        every = itertools.chain(*loaders) if isinstance(loaders, list) else loaders
        batches = itertools.islice(every, _MOST_BATCHES)
        y = torch.cat([on_model(model, as_batch(given)[0]).y for given in batches])
    assert model.domain is not None
    return NoiseLevel(flat_physics(model), model.domain, Batch(None, y, None, len(y)))
