"""The parameters of each iteration."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from paladmm.base import _limits
from paladmm.base._errors import InputError, require_count, require_number
from paladmm.base._recorded import Recorded
from paladmm.physics._base import Physics
from paladmm.priors._base import SideInformation

from ._step import Parameters

Values = float | Sequence[float]

_LOGARITHMIC = Parameters._fields[:4]
_MODEST_DECADES = 4
_KNOT_STEP, _KNOT_REACH = 3.0, 1.7  # dB; and the steps after which a knot's slope ends


def _listed(name: str, values: Values, iterations: int, above: float | None) -> list[float]:
    listed = values.tolist() if hasattr(values, "tolist") else values
    if not isinstance(listed, Sequence) or isinstance(listed, str):
        listed = [listed] * iterations  # type: ignore[list-item]
    if len(listed) != iterations:
        raise InputError(f"{name} has {len(listed)} values for {iterations} iterations")
    return [require_number(name, value, above=above) for value in listed]


class Schedule(Recorded):
    """L_x, L_z, ρ and λ for each iteration, stored and trained as log10.

    Each is one number, or one an iteration. Past its end a schedule repeats its last iteration.

    With `noise_range` = (lowest σ, highest σ) the schedule follows the noise. A sample's noise
    level is log10 of its σ, as the physics estimates it and clamped to that range, over the range's
    geometric mean. Each log10 parameter gains a trained multiple of the level. With `features` = n
    it likewise follows the n numbers of the physics' `solver_features`. Where the physics sets
    its own SNR, each of `snr_knots`, in dB, gives them another slope below it.

    With `inertia` = β, the x-update gains β(x_k − x_{k−1}), and β is trained too.

    >>> round(Schedule(125, 7, (1, 2), iterations=2).values()["rho"].pop(), 3)
    2.0
    """

    def __init__(
        self,
        l_x: Values,
        l_z: Values,
        rho: Values,
        lam: Values = 1.0,
        *,
        iterations: int = 30,
        train_lam: bool = False,
        noise_range: Sequence[float] | None = None,
        inertia: Values | None = None,
        features: int = 0,
        snr_knots: Sequence[float] = (),
    ) -> None:
        super().__init__()
        self.iterations = require_count("iterations", iterations, at_most=_limits.ITERATIONS)
        logs = [
            [math.log10(value) for value in _listed(name, values, iterations, above=0)]
            for name, values in zip(_LOGARITHMIC, (l_x, l_z, rho, lam), strict=True)
        ]
        self.log_l_x, self.log_l_z, self.log_rho = (nn.Parameter(torch.tensor(v)) for v in logs[:3])
        self.log_lam = nn.Parameter(torch.tensor(logs[3]), train_lam)
        self._decades = round(logs[0][0]) if abs(logs[0][0]) > _MODEST_DECADES else 0
        self._log_noise_range = None
        if noise_range is not None:
            bounds = [require_number("noise_range", bound, above=0) for bound in noise_range]
            if len(bounds) != 2 or bounds[0] >= bounds[1]:
                raise InputError(f"noise_range must be [lowest σ, highest σ], got {bounds}")
            self._log_noise_range = (math.log10(bounds[0]), math.log10(bounds[1]))
            self.noise_slopes = nn.Parameter(torch.zeros(iterations, len(_LOGARITHMIC)))
        self.inertia: nn.Parameter | None = None
        if inertia is not None:
            self.inertia = nn.Parameter(torch.tensor(_listed("inertia", inertia, iterations, None)))
        self.features = require_count("features", features, 0, _limits.CHANNELS)
        if features:
            self.feature_slopes = nn.Parameter(torch.zeros(iterations, len(_LOGARITHMIC), features))
        self._knots = _listed("snr_knots", snr_knots, len(snr_knots), None)
        if self._knots:
            self.knot_slopes = nn.Parameter(
                torch.zeros(iterations, len(_LOGARITHMIC), len(self._knots))
            )

    def values(self) -> dict[str, list[float]]:
        """Returns each parameter at each iteration, at the middle noise level if it follows one."""
        found = dict(zip(_LOGARITHMIC, (10 ** self._logs()).T.tolist(), strict=True))
        return found if self.inertia is None else found | {"inertia": self.inertia.tolist()}

    def _logs(self) -> Tensor:
        return torch.stack([self.log_l_x, self.log_l_z, self.log_rho, self.log_lam], 1)


def follows_noise(schedule: Schedule) -> bool:
    return schedule._log_noise_range is not None


def side_information(
    schedule: Schedule, physics: Physics, y: Tensor, unit: float = 1.0
) -> SideInformation:
    """Returns the noise level and the features of each sample, where the schedule follows them."""
    level = features = excess = None
    if schedule._log_noise_range and (sigma := physics.estimate_noise(y)) is not None:
        low, high = schedule._log_noise_range
        level = sigma.log10().clamp(low, high) - (low + high) / 2
        excess = (sigma / 10**high).clamp(min=1)
    if schedule.features:
        features = physics.solver_features(y)
        if (found := 0 if features is None else features.shape[1]) != schedule.features:
            raise InputError(
                f"the solver follows {schedule.features} features of its physics (solver.features),"
                f" but this physics' solver_features gives {found}"
            )
    return SideInformation(level, features, excess, unit, snr_db=physics.own_snr_db)


def common_scale(schedule: Schedule) -> float:
    """Returns what `parameters_for` has divided by, and the gradient must be divided by too.

    Scaling the gradient and all four parameters alike leaves x as it is. It keeps them within
    float32, whatever the units.
    """
    return 10.0**schedule._decades


def parameters_for(schedule: Schedule, x: Tensor, side: SideInformation) -> list[Parameters]:
    """Returns each iteration's parameters, shaped to broadcast against the batch x."""
    logs = schedule._logs().to(x.device, x.real.dtype) - schedule._decades
    if schedule._knots and side.snr_db is not None:
        shortfalls = (logs.new_tensor(schedule._knots) - side.snr_db) / _KNOT_STEP
        logs = logs + schedule.knot_slopes.to(logs) @ shortfalls.clamp(0, _KNOT_REACH)
    shifts = []
    if side.level is not None and follows_noise(schedule):
        shifts.append(schedule.noise_slopes.to(logs.device)[..., None] * side.level)
    if side.features is not None and schedule.features:
        shifts.append(schedule.feature_slopes.to(logs) @ side.features.T)
    if shifts:
        logs = sum(shifts, logs[..., None])
        logs = logs.view(*logs.shape, *[1] * (x.ndim - 1))
    rows = [Parameters(*row.unbind()) for row in (10**logs).unbind()]
    if schedule.inertia is None:
        return rows
    pairs = zip(rows, schedule.inertia.to(logs).unbind(), strict=True)
    return [row._replace(inertia=inertia) for row, inertia in pairs]
