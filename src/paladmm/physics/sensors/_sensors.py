"""Several measurements of one signal."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torch import Tensor, nn

from paladmm.base._batches import takes_arrays
from paladmm.base._errors import InputError, suggest
from paladmm.physics._base import Physics, as_physics

_PREFIX = "of_"  # so that a sensor may have the name of one of a module's members


def _is_maker(member: Any) -> bool:
    if inspect.isclass(member):
        return True
    if isinstance(member, nn.Module) or hasattr(member, "forward") or not callable(member):
        return False
    try:
        inspect.signature(member).bind(None)
    except TypeError:
        return True
    except ValueError:  # a built-in function
        pass
    return False


class Sensors(Physics):
    """A physics whose y is a dict, or a tuple, with an entry for each sensor.

    The sensors may be different PDEs, with their own shapes, units and noise. Their gradients are
    taken in turn, so memory does not grow with their number. Under torchrun, `solve` and
    `Model.restore` share them out among the ranks.

    Args:
        sensors: names with their physics, or a sequence of physics. In place of one, a function
            of no arguments that builds it: only a rank that needs the sensor calls it.
        named: more of them, as a config gives them.

    >>> import torch
    >>> Sensors({"sum": lambda x: x.sum(1, True), "sine": torch.sin})(torch.zeros(1, 2))
    {'sum': tensor([[0.]]), 'sine': tensor([[0., 0.]])}
    """

    def __init__(self, sensors: Mapping[str, Any] | Sequence[Any] = (), /, **named: Any) -> None:
        super().__init__()
        if not isinstance(sensors, Mapping | list | tuple):
            raise InputError(f"Sensors takes a dict or a list of physics, got {sensors!r}")
        given = dict(sensors if isinstance(sensors, Mapping) else enumerate(sensors))
        given = {str(name): member for name, member in given.items()} | named
        if not given or any(not name or "." in name or name[0] == "_" for name in given):
            raise InputError("Sensors needs at least one sensor; a name has no dot or leading _")
        self.names = list(given)
        self.built = nn.ModuleDict()
        self._makers = {name: member for name, member in given.items() if _is_maker(member)}
        for name in self.names:
            if name not in self._makers:
                self._keep(name, given[name])

    def __getitem__(self, name: str | int) -> Physics:
        if (name := str(name)) not in self.names:
            raise InputError(f"there is no sensor {name}; {suggest(name, self.names)}")
        if _PREFIX + name not in self.built:
            self._keep(name, self._makers[name]())
        return self.built[_PREFIX + name]  # type: ignore[return-value]

    def _keep(self, name: str, member: Any) -> None:
        if isinstance(physics := as_physics(member), Sensors):
            raise InputError(f"the sensor {name} is a Sensors itself; put them all into one")
        self.built[_PREFIX + name] = physics

    def forward(self, x: Tensor) -> Any:
        readings = {name: self[name](x) for name in self.names}
        is_sequence = self.names == [str(k) for k in range(len(self.names))]
        return tuple(readings.values()) if is_sequence else readings

    @takes_arrays
    def gradient(self, x: Tensor, y: Any) -> Tensor:
        """Returns the sum over the sensors that y has."""
        first, *others = self.by_name(y).items()
        total = self[first[0]].gradient(x, first[1])
        for name, readings in others:
            total = total + self[name].gradient(x, readings)
        return total

    def by_name(self, values: Any, what: str = "y") -> dict[str, Any]:
        """Returns a dict or a tuple as a dict in the sensors' order, without the absent ones."""
        if isinstance(values, tuple | list) and len(values) == len(self.names):
            values = dict(zip(self.names, values, strict=True))
        if not isinstance(values, Mapping):
            raise InputError(
                f"{what} must be a dict or a tuple, for the sensors {', '.join(self.names)}"
            )
        values = {str(name): value for name, value in values.items()}
        if unknown := [name for name in values if name not in self.names]:
            raise InputError(
                f"{what} has {unknown[0]}, which is no sensor; {suggest(unknown[0], self.names)}"
            )
        return {name: values[name] for name in self.names if values.get(name) is not None}


def with_each(change: Callable[[Physics], Physics], physics: Physics) -> Physics:
    """Returns a physics after a change, which for `Sensors` is made to each of them."""
    if isinstance(physics, Sensors):
        return Sensors({name: change(physics[name]) for name in physics.names})
    return change(physics)
