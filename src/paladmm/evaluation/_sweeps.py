"""How the results hold when the noise, or the PDE, is not what the model expects."""

import dataclasses

import torch

from paladmm._errors import InputError, require_number
from paladmm._parts import call_with
from paladmm.data._base import Split
from paladmm.physics._base import Physics, as_physics

from ._baselines import SWEPT, build_methods
from ._method import Context, Method, measure
from ._metrics import Scorer
from ._tables import Results

Sweep = dict[float, Results]

_MISMATCH_PERCENT = (-10.0, -5.0, 0.0, 5.0, 10.0)


def _score(context: Context, methods: list[Method], scorer: Scorer, physics: Physics) -> Results:
    batches = list(context.data.batches(Split.TEST, context.snr_db, physics))
    return {m.label: measure(m, context.model, batches, scorer).summary for m in methods}


def sweep_snr(context: Context, scorer: Scorer) -> Sweep:
    """Fitted baselines are fitted again at each SNR. The model is never told it."""
    points = {}
    for snr_db in context.config.evaluation.snr_sweep:
        at_snr = dataclasses.replace(context, snr_db=snr_db)
        points[snr_db] = _score(at_snr, build_methods(at_snr, SWEPT), scorer, context.model.physics)
    return points


def sweep_mismatch(context: Context, scorer: Scorer) -> dict[str, Sweep]:
    """The measurements come from a PDE with one parameter off; every method assumes the nominal."""
    methods = [method for method in build_methods(context, SWEPT) if not method.is_oracle]
    return {
        key: {
            percent: _score(context, methods, scorer, _perturbed(context, key, percent))
            for percent in _MISMATCH_PERCENT
        }
        for key in context.config.evaluation.mismatch_keys
    }


def check_sweeps(context: Context, sweeps: list[str]) -> None:
    settings = context.config.evaluation
    if "snr" in sweeps and not settings.snr_sweep:
        raise InputError("sweep=snr needs values, such as evaluation.snr_sweep=[10,20,30]")
    if "mismatch" in sweeps:
        if not settings.mismatch_keys:
            raise InputError("sweep=mismatch needs evaluation.mismatch_keys=[KEY,...]")
        for key in settings.mismatch_keys:
            require_number(f"physics.{key}, a mismatch key,", context.config.physics.get(key))
    if sweeps:  # data that cannot be simulated says so now
        context.data.batch(Split.TEST, [0], physics=context.model.physics)


def _perturbed(context: Context, key: str, percent: float) -> Physics:
    spec, nominal = context.config.physics, context.model.physics
    kind = type(getattr(nominal, "operator", nominal))
    changed = spec | {key: spec[key] * (1 + percent / 100)}
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(context.config.seed)  # a physics with random state draws it as before
        return as_physics(call_with("physics", kind, changed, trust=False))
