"""A model with other settings of its physics or its receiver."""

from collections.abc import Mapping
from typing import Any

from paladmm.base._errors import InputError, require_number
from paladmm.base._recorded import ATTRIBUTES, arguments_of, as_plain
from paladmm.physics._base import Physics, operator_of
from paladmm.physics._settings import changes_of_sensor, settings_of, with_settings
from paladmm.physics.sensors._sensors import Sensors

from ._model import Model
from ._receiver import Receiver
from ._solving import with_physics


def with_changes(model: Model, changes: Mapping[str, Any]) -> Model:
    """Returns the model with other settings of its physics or of its receiver."""
    own = {name: field for name in changes if (field := receiver_setting(model, name))}
    rest = {name: value for name, value in changes.items() if name not in own}
    other = with_physics(model, with_settings(model.physics, rest) if rest else model.physics)
    numbers = {field: require_number(name, changes[name]) for name, field in own.items()}
    other.receiver = model.receiver._replace(**numbers)
    if not other.receiver.gain:
        raise InputError("the receiver's gain must not be 0")
    if other.config is not None:
        _note_changes(other.config["physics"], other.physics, rest)
    return other


def _note_changes(spec: dict[str, Any], physics: Physics, changes: Mapping[str, Any]) -> None:
    if isinstance(physics, Sensors):
        for name in physics.names:
            _note_changes(spec[name], physics[name], changes_of_sensor(name, changes))
        return
    arguments = arguments_of(operator_of(physics)) if changes else {}
    spec |= {name: as_plain(changes[name]) for name in changes if name in spec or name in arguments}
    held = (name for name in changes if name not in spec and name not in physics.state_dict())
    if attributes := {name: as_plain(changes[name]) for name in held}:
        spec[ATTRIBUTES] = spec.get(ATTRIBUTES, {}) | attributes


def receiver_setting(model: Model, name: str) -> str | None:
    """Returns the field that `receiver.gain` names, or `gain` if the physics has none; or None."""
    field = name.removeprefix("receiver.")
    is_receivers = field in Receiver._fields and (
        field != name or name not in settings_of(model.physics)
    )
    return field if is_receivers else None
