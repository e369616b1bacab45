"""How the results hold when the noise, or the PDE, is not what the model expects."""

import copy
import dataclasses

from paladmm.base._devices import CPU, on_device
from paladmm.base._errors import InputError, require_number
from paladmm.data._batch import Split
from paladmm.models._model import Model
from paladmm.models._solving import flat_physics, with_physics
from paladmm.physics._base import Physics
from paladmm.physics._settings import settings_of, with_settings

from ._choosing import Lineup
from ._method import Context, Method, measure
from ._metrics import Scorer
from ._tables import Results

Sweep = dict[float, Results]

_MISMATCH_PERCENT = (-10.0, -5.0, 0.0, 5.0, 10.0)


def _score(context: Context, methods: list[Method], scorer: Scorer, physics: Physics) -> Results:
    batches = list(context.data.batches(Split.TEST, context.snr_db, physics))
    groups = context.data.sample_groups(Split.TEST)
    outcomes = measure(methods, context.model, batches, scorer, groups)
    return {label: outcome.summary for label, outcome in outcomes.items()}


def run_sweep(name: str, context: Context, lineup: Lineup, scorer: Scorer) -> dict[str, Sweep]:
    """Returns each panel of a sweep, under the label of its horizontal axis."""
    settings, physics = context.config.evaluation, context.model.physics
    fair = lineup._replace(baselines=[each for each in lineup.baselines if each.traits.swept])
    if name == "snr":  # Fitted baselines are fitted again at each SNR. The model is never told it.
        contexts = {snr: dataclasses.replace(context, snr_db=snr) for snr in settings.snr_sweep}
        return {
            "SNR (dB)": {
                snr: _score(at, fair.methods(at), scorer, physics) for snr, at in contexts.items()
            }
        }
    if name == "mismatch":  # The data's PDE has one parameter off; methods assume the nominal.
        methods = [method for method in fair.methods(context) if not method.is_oracle]
        return {
            f"{key} off by (%)": {
                percent: _score(context, methods, scorer, _perturbed(physics, key, percent))
                for percent in _MISMATCH_PERCENT
            }
            for key in settings.mismatch_keys
        }
    sweep = settings.sweeps[name]  # Every method is told the setting, and is tuned for it anew.
    points = {value: _at_setting(context, lineup, {sweep.key: value}) for value in sweep.values}
    return {
        sweep.key: {
            value: _score(at, told.methods(at), scorer, at.model.physics)
            for value, (at, told) in points.items()
        }
    }


def choose_sweeps(context: Context, wanted: str) -> list[str]:
    settings = context.config.evaluation
    known = {"snr": settings.snr_sweep, "mismatch": settings.mismatch_keys} | settings.sweeps
    if wanted not in ("none", *known, "all"):
        raise InputError(f"sweep must be one of none, {', '.join(known)}, all; got {wanted!r}")
    offered = [name for name in known if known[name]] or ["snr"]
    names = {"none": [], "all": offered}.get(wanted, [wanted])
    if "snr" in names and not settings.snr_sweep:
        raise InputError("sweep=snr needs values, such as evaluation.snr_sweep=[10,20,30]")
    if "mismatch" in names and not settings.mismatch_keys:
        raise InputError("sweep=mismatch needs evaluation.mismatch_keys=[KEY,...]")
    keys = [settings.sweeps[name].key for name in names if name in settings.sweeps]
    if "mismatch" in names:
        keys += settings.mismatch_keys
    for key in keys:
        require_number(f"physics.{key}, a swept key,", settings_of(context.model.physics).get(key))
    if names:  # data that cannot be simulated says so now
        context.data.batch(Split.TEST, [0], physics=context.model.physics)
    return names


def _perturbed(physics: Physics, key: str, percent: float) -> Physics:
    return with_settings(physics, {key: settings_of(physics)[key] * (1 + percent / 100)})


def _at_setting(
    context: Context, lineup: Lineup, setting: dict[str, float]
) -> tuple[Context, Lineup]:
    def told(model: Model) -> Model:
        return with_physics(model, with_settings(model.physics, setting))

    first, data = told(context.model), copy.copy(context.data)
    data.physics = on_device(flat_physics(first), CPU)
    models = {k: first if own is context.model else told(own) for k, own in lineup.models.items()}
    return dataclasses.replace(context, model=first, data=data), lineup._replace(models=models)
