"""What differs between the two kinds of training. No other file asks which one is wanted."""

from typing import Any

from pytorch_lightning import LightningDataModule

from paladmm.base._devices import seed_generators
from paladmm.data._base import DataModule
from paladmm.data._batch import Split, model_for
from paladmm.data._factory import build_data
from paladmm.evaluation._choosing import choose_baselines
from paladmm.models._checkpoint import read_checkpoint
from paladmm.models._config import Config
from paladmm.models._judging import with_density
from paladmm.models._model import Model
from paladmm.models._parts import build_part, build_physics
from paladmm.models._receiver import Receiver
from paladmm.models._solving import geometry_of, solve_batch
from paladmm.physics._weighted import misfit_and_gradient
from paladmm.physics._workers import Workers

from ._loggers import check_loggers
from ._module import UnrolledModule
from ._options import check_options, options_in
from ._replays import ReplayingModule, Replays
from ._reviewing import choose_prior
from ._setup import InMemory, prepare_in_a_metric, prepare_plainly
from ._starting import start_from
from ._stores import Stores

Trainable = tuple[UnrolledModule, LightningDataModule, Stores]


class Recipe:
    """The paper's training: each step does a store pass and then a replay pass."""

    has_few_signals = False
    advice = "leave out the prior and the schedule, or set preset=learned, to have them found"

    def trainable(self, config: Config, model: Model, data: DataModule) -> Trainable:
        """Returns what the Trainer is handed, and the store passes that outlast the training."""
        module = UnrolledModule(model, **options_in(config.model_dump()))
        return module, data, Stores(model, keeps=False)

    def review(self, stores: Stores, data: DataModule) -> None:
        """Notes what the best weights' usual estimates are like."""
        model = stores.model
        assert model.domain is not None
        probe = data.sample(data.probe_size)
        estimates = solve_batch(model_for(model, probe), probe.y).x
        model.domain = with_density(model.domain, estimates)

    def effort(self, config: Config, data: DataModule) -> tuple[int, float]:
        """Returns the samples of an epoch, and its worth in steps for the error bars."""
        return data.sizes[Split.TRAIN], -(-data.sizes[Split.TRAIN] // data.batch_size)

    def release(self, model: Model) -> None:
        """Takes from the model what served only its training."""


class MetricRecipe(Recipe):
    """A survey of the problem, and then many replays of each store pass."""

    has_few_signals = True
    advice = "y may not tell the signals apart: check the physics, the noise and the pairs' order"

    def trainable(self, config: Config, model: Model, data: DataModule) -> Trainable:
        module = ReplayingModule(model, **options_in(config.model_dump()))
        module.stores = Stores(model, keeps=isinstance(config.training.stores, int))
        module.shows_progress = config.trainer.enable_progress_bar
        return module, Replays(module, data, config.training), module.stores

    def review(self, stores: Stores, data: DataModule) -> None:
        choose_prior(stores.model, data, stores)

    def effort(self, config: Config, data: DataModule) -> tuple[int, float]:
        training: Any = config.training  # the survey has left no "auto"
        return training.stored, training.replays / 4

    def release(self, model: Model) -> None:
        geometry_of(model).evaluate = misfit_and_gradient


def recipe_for(config: Config) -> Recipe:
    return MetricRecipe() if config.solver.metric else Recipe()


def prepare(
    config: Config,
    trust: bool = True,
    own: InMemory | None = None,
    last: dict[str, Any] | None = None,
    workers: Workers | None = None,
) -> tuple[Config, Model, DataModule]:
    """Returns the config with no `auto` left, a model and data. `last` is a run to resume."""
    seed_generators(config.seed)
    physics = build_physics(config.physics, trust=True) if own is None else own.physics
    if not config.solver.metric:  # there the survey has yet to settle the prior
        build_part("prior", config.prior, trust=True)
    choose_baselines(config.evaluation, physics, trust)
    check_loggers(config, trust)
    check_options(options_in(config.model_dump()), trust)
    start = read_checkpoint(config.init) if config.init is not None and last is None else None
    receiver = Receiver(**(last or start or {}).get("receiver", {}))
    spec, weights = config.data | (own.arrays if own else {}), last["state_dict"] if last else None
    data = build_data(spec, physics, config.seed, trust, receiver)
    if config.solver.metric:
        config, model, data = prepare_in_a_metric(
            config, physics, data, weights, workers or Workers()
        )
    else:
        config, model, data = prepare_plainly(config, physics, data)
    model.receiver = receiver
    if start is not None:
        start_from(start, config, model)
    return config, model, data
