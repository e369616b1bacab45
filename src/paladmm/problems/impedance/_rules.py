"""What a model does differently for tanks."""

import numpy as np
import torch

from paladmm.base._concerns import Code, Concern
from paladmm.base._errors import InputError
from paladmm.models._receiver import Receiver
from paladmm.models._solving import Rules
from paladmm.models._unrolled import Unrolled
from paladmm.solvers.posing._readings import Readings

from ._physics import Impedance
from ._readings import noise_floor, require_affordable
from ._screening import Frame, screen_frame
from ._solver import TankGeometry, TankSolver

_SAME_NOISE = 1.01
_TOO_NOISY = 3.0  # times the most that training had


def _too_noisy(model: Unrolled, frame: Frame) -> list[str]:
    if model.config is None:
        return []
    levels = model.config["data"].get("noise_levels")
    usual = float(np.median(model.config["physics"].get("noise", 2e-3)))
    if not levels or (excess := frame.noise.median().item() / (levels[1] * usual)) < _TOO_NOISY:
        return []
    return [
        f"its readings contradict each other {excess:.0f} times as much as the most noise that the "
        f"model was trained for, so objects may be missed or false; a part may have slipped"
    ]


class TankRules(Rules):
    geometry, metric_solver = TankGeometry, TankSolver

    def screened(self, model: Unrolled, readings: Readings) -> tuple[Readings, list[Concern]]:
        """Mends each frame. Against a measured reference, it also gives each its own noise."""
        tank, y, sigma = readings
        if not isinstance(tank, Impedance) or model.receiver != Receiver():
            return readings, []
        # Other signals than objects in water may change the readings in any way.
        if tank._water is None and (
            model.config is None or model.config["data"].get("kind") != "tanks"
        ):
            return readings, []
        require_affordable(tank.mesh.electrodes)
        frames, notes, least = [], [], float(tank._noise.min())
        for number, given in enumerate(y):
            name = f"sample {number}: " if len(y) > 1 else ""
            try:
                frames.append(frame := screen_frame(tank, given, least, sigma is not None))
            except InputError as error:
                raise InputError(f"{name}{error}") from error
            found = frame.notes + _too_noisy(model, frame)
            notes += [Concern(name + note, Code.INPUT, [number]) for note in found]
        if sigma is None and tank._water is not None:
            noise = torch.stack([frame.noise for frame in frames])
            own = torch.from_numpy(tank._noise)
            if (noise > _SAME_NOISE * own).any():
                sigma = (noise.maximum(own) * noise_floor(tank._empty_tank[1])).to(y)
        return Readings(tank, torch.stack([frame.voltages for frame in frames]).to(y), sigma), notes

    def go_together(self, readings: Readings) -> bool:
        """Keeps unlike tanks apart, as a tank's metric depends on its gaps and its σ."""
        _, y, sigma = readings
        return all((part == part[:1]).all() for part in (y.isnan(), sigma) if part is not None)


RULES = TankRules()
