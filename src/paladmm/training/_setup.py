"""From a config to a model and its data, refusing what cannot work before any training starts."""

import logging
from typing import NamedTuple

import numpy as np
from torch import Tensor

from paladmm.base._batches import norm
from paladmm.base._built_in import is_user_defined, name_of
from paladmm.base._devices import in_eval_mode
from paladmm.base._errors import InputError
from paladmm.data._base import DataModule, domain_in_a_metric
from paladmm.data._batch import Batch, Split
from paladmm.models._config import Config
from paladmm.models._domain import Domain
from paladmm.models._model import Model
from paladmm.models._parts import TARGET, build_model
from paladmm.models._scale import starting_point
from paladmm.models._solving import geometry_of
from paladmm.physics._base import Physics
from paladmm.physics._check import check_physics
from paladmm.physics._conditioned import Conditioned, adapted
from paladmm.physics._workers import Workers
from paladmm.physics.sensors._joined import flat
from paladmm.solvers._theorem import usual_start

from ._checks import check_shapes, check_start, try_solver
from ._losses import WITHOUT_SIGNALS, Loss
from ._starting import open_keys, with_start_values
from ._survey import survey

_log = logging.getLogger(__name__)

_PROBE_SAMPLES = 32
_MOST_EPOCHS = 200  # that `training.samples` leads to


class InMemory(NamedTuple):
    """What `fit` was handed, in place of what a config would name."""

    physics: Physics
    arrays: dict[str, np.ndarray]


def prepare_plainly(
    config: Config, physics: Physics, data: DataModule
) -> tuple[Config, Model, DataModule]:
    if data.parts or data.points is not None or isinstance(data.physics, Conditioned):
        raise InputError(
            "named parts, points and conditions need solver=metric, as in preset=learned"
        )
    if config.solver.iterations == "auto":
        raise InputError("solver.iterations=auto needs solver=metric")
    loss = Loss(config.training.loss)
    if {"relative", "fields"} & {*loss.weights} or config.prior[TARGET] == "paladmm.FieldUNet":
        raise InputError("prior=fields and the losses relative and fields need solver=metric")
    if config.solver.newton:
        raise InputError("solver.newton needs solver=metric")
    probe = data.sample(_PROBE_SAMPLES)
    if probe.y.isnan().any() and not is_user_defined(physics):
        raise InputError("data.measured has NaN values; missing readings need preset=learned")
    probe = probe._replace(y=probe.y.nan_to_num())
    physics.check_measurement(probe.y)
    domain = data.domain()
    loss.require_signals(probe)
    if probe.sigma is None and "mse_over_noise" in loss.weights:
        raise InputError("training.loss=mse_over_noise needs simulated noise, or data.sigma")
    if config.solver.noise_range and physics.estimate_noise(probe.y) is None:
        raise InputError("solver.noise_range needs a physics that has estimate_noise(y)")
    if config.solver.snr_knots and physics.own_snr_db is None:
        raise InputError("solver.snr_knots needs a physics that has an own_snr_db")
    posed, y = flat(physics, domain.sensors).for_solver(probe.y)
    x0 = starting_point(posed, domain, y)
    check_shapes(posed, x0, probe)
    if domain.sensors and probe.x is not None:
        check_physics(physics, probe.x[:2], hessian=False)
    elif name_of(type(physics)) is None:
        _check_derivatives(config, posed, domain, x0, probe._replace(y=y))

    if loss.recorrupts:
        data.measure_noise()
        domain = data.domain()
    if config.training.samples:
        epochs = min(_MOST_EPOCHS, -(-config.training.samples // data.sizes[Split.TRAIN]))
        config = config.model_copy(deep=True)
        config.trainer.max_epochs, config.training.samples = epochs, None
    if any(open_keys(config)):
        config = with_start_values(
            config, usual_start(posed, x0, probe.x, y), physics, domain, probe
        )
    model = build_model(config.saved(), domain, physics, None, trust=True)
    # A prior or an iteration that does not fit the signals says so now.
    with in_eval_mode(model):
        try_solver(model, probe.y[:1])
    return config, model, data


def prepare_in_a_metric(
    config: Config,
    physics: Physics,
    data: DataModule,
    weights: dict[str, Tensor] | None,
    workers: Workers,
) -> tuple[Config, Model, DataModule]:
    solver = config.solver
    if solver.has_extras:
        raise InputError("solver=metric takes no noise_range, features, snr_knots or inertia")
    if config.iteration:
        raise InputError(
            "solver=metric has its own quasi-Newton and ADMM steps, so it takes no other "
            "iteration; use solver=replay or solver=exact"
        )
    losses = Loss(config.training.loss).weights
    if losses.keys() & {*WITHOUT_SIGNALS} or solver.differentiation == "exact":
        raise InputError("solver=metric trains by store and replay, on a loss with clean signals")
    domain = domain_in_a_metric(data)
    if isinstance(config.training.stores, int) and solver.rounds not in ("auto", 1):
        raise InputError(
            "with several solver.rounds each epoch stores anew; set training.stores=null"
        )
    physics = adapted(physics, domain.parts, domain.conditions is not None)
    if weights is None:
        config, surveyed = survey(config, flat(physics, domain.sensors), data, workers)
    elif isinstance(config.training.processes, int):
        workers.start(physics, config.training.processes)
    data.shuffles_entries = config.training.shuffled is True
    model = build_model(config.saved(), domain, physics, None, trust=True)
    geometry = geometry_of(model)
    geometry.is_learned, geometry.evaluate = True, workers  # until training is over
    if weights is None:
        geometry.load_state_dict(surveyed.state_dict())
    else:
        model.load_state_dict(weights)
    return config, model, data


def _check_derivatives(
    config: Config, physics: Physics, domain: Domain, x0: Tensor, probe: Batch
) -> None:
    unit = domain.units[0] if domain.units else 1.0
    typical = x0 + 0.1 * unit if probe.x is None else probe.x
    chosen = norm(typical).argsort(descending=True)[:2]  # a blank signal may sit on a kink
    exact = config.solver.differentiation == "exact"
    check_physics(physics, typical[chosen], probe.y[chosen], hessian=exact)
    if domain.random_start:
        _log.warning(
            "paladmm: warning: the misfit has no gradient at zero, so the solver starts from a "
            "fixed random signal; an initial_estimate(y) of your own will do better"
        )
    else:
        check_start(physics, x0, probe.y)
