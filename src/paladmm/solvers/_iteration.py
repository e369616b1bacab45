"""An algorithm: its step, and the parameters of each of its iterations."""

import collections
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from paladmm.base import _limits
from paladmm.base._errors import InputError, require_count, require_number, suggest
from paladmm.base._recorded import Recorded
from paladmm.physics._base import Physics
from paladmm.priors._base import Prox, SideInformation

Values = float | Sequence[float]
Variables = dict[str, Any]
Gradient = Callable[[Tensor], Tensor]

_KNOT_STEP = 3.0  # dB
_KNOT_REACH = 1.7  # in such steps, after which a knot's slope ends
_SLOPES = ("noise_slopes", "feature_slopes", "knot_slopes")


class Iteration(Recorded):
    """An algorithm that is unrolled. A subclass names its parameters and defines `step`.

    It is a `torch.nn.Module`, so it may hold layers, which are trained at the prior's rate.

    Attributes:
        title: its name in tables and figures; by default the class's.
        positive: parameters that are trained as log10, with their starting values.
        free: parameters that are trained as they are.
        tile_halo: entries that a tile needs around it: 0 for a step that works entry by entry.
            None, the default, solves a large picture in one piece.

    Args:
        iterations: K. Each iteration has its own parameters. Past K, the last one is repeated.
        noise_range: (lowest σ, highest σ), to follow the noise. A sample's noise level is log10
            of its σ, as the physics estimates it and clamped to that range, over the range's
            geometric mean. Each positive parameter's log10 gains a trained multiple of the level.
        features: how many of the physics' `solver_features` they follow in the same way.
        snr_knots: in dB. Where the physics sets its own SNR, they get another slope below each.
        starts: other starting values, each one number or one for each iteration.

    >>> class Descent(Iteration):
    ...     positive = {"rate": 0.1}
    ...     def step(self, state, p, gradient, prox):
    ...         return {"x": state["x"] - p.rate * gradient(state["x"])}
    >>> Descent(iterations=2, rate=[1, 10]).values()
    {'rate': [1.0, 10.0]}
    """

    title = "Iteration"
    positive: Mapping[str, Values] = {}
    free: Mapping[str, Values] = {}
    tile_halo: int | None = None

    like: Tensor  # has the device and the precision in which it works

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "step" in vars(cls):  # another algorithm, of which its parent's word no longer holds
            cls.title = vars(cls).get("title", cls.__name__)
            cls.tile_halo = vars(cls).get("tile_halo")

    def __init__(
        self,
        iterations: int = 30,
        *,
        noise_range: Sequence[float] | None = None,
        features: int = 0,
        snr_knots: Sequence[float] = (),
        **starts: Values,
    ) -> None:
        super().__init__()
        self.iterations = require_count("iterations", iterations, at_most=_limits.ITERATIONS)
        self.features = require_count("features", features, 0, _limits.CHANNELS)
        self._log_noise_range = _log_range(noise_range)
        self._knots = _listed("snr_knots", snr_knots, len(snr_knots))
        self.register_buffer("like", torch.zeros(()), persistent=False)
        self._check_names(starts)
        starts = {**self.positive, **self.free} | starts

        # A saved optimizer and a model's error bars know the weights by this order.
        for name in self.positive:
            logs = [math.log10(v) for v in _listed(name, starts[name], iterations, above=0)]
            self.register_parameter(f"log_{name}", nn.Parameter(torch.tensor(logs)))
        shape = iterations, len(self.positive)
        if noise_range is not None:
            self.noise_slopes = nn.Parameter(torch.zeros(shape))
        for name in self.free:
            values = _listed(name, starts[name], iterations)
            self.register_parameter(name, nn.Parameter(torch.tensor(values)))
        if features:
            self.feature_slopes = nn.Parameter(torch.zeros(*shape, features))
        if self._knots:
            self.knot_slopes = nn.Parameter(torch.zeros(*shape, len(self._knots)))

    def start(self, x0: Tensor) -> Variables:
        """Returns the first state: a dict, whose "x" is the estimate. The rest may be anything."""
        return {"x": x0}

    def step(self, state: Variables, p: Any, gradient: Gradient, prox: Prox) -> Variables:
        """Returns the next state. Each tensor is a batch, whose samples must not mix.

        Args:
            p: this iteration's parameters by name, as tensors that broadcast against x.
            gradient: `gradient(v)` is that of ½‖F(v) − y‖². Each call costs two PDE solves.
            prox: `prox(v, tau)` is the prior's proximal operator, or its denoiser.
        """
        raise InputError(f"{type(self).__name__} must define step(state, p, gradient, prox)")

    def values(self) -> dict[str, list[float]]:
        """Returns each parameter at each iteration, at the middle noise level if it follows one."""
        found = dict(zip(self.positive, (10 ** self._logs()).T.tolist(), strict=True))
        return found | {name: getattr(self, name).tolist() for name in self.free}

    def _logs(self) -> Tensor:
        columns = [getattr(self, f"log_{name}") for name in self.positive]
        return torch.stack(columns, 1) if columns else self.like.new_zeros(self.iterations, 0)

    def _decades(self) -> int:
        """Returns the power of ten that the gradient and the positive parameters are divided by."""
        return 0

    def _fastest_step(self) -> Callable[[Variables, Any, Gradient, Prox], Variables]:
        return self.step

    def _check_names(self, starts: Mapping[str, Values]) -> None:
        kind, names = type(self).__name__, [*self.positive, *self.free]
        for name in starts:
            if name not in names:
                raise InputError(f"{kind} has no parameter {name}; {suggest(name, names)}")
        try:
            _row_type(*names)
        except ValueError as error:
            raise InputError(f"{kind} cannot name its parameters so: {error}") from None
        for name in self.free:
            if hasattr(self, name):
                raise InputError(f"{kind} already has a member {name}; rename the free parameter")


def _listed(name: str, values: Values, iterations: int, above: float | None = None) -> list[float]:
    listed = values.tolist() if hasattr(values, "tolist") else values
    if not isinstance(listed, Sequence) or isinstance(listed, str):
        listed = [listed] * iterations  # type: ignore[list-item]
    if len(listed) != iterations:
        raise InputError(f"{name} has {len(listed)} values for {iterations} iterations")
    return [float(require_number(name, value, above=above)) for value in listed]


def _log_range(noise_range: Sequence[float] | None) -> tuple[float, float] | None:
    if noise_range is None:
        return None
    bounds = [require_number("noise_range", bound, above=0) for bound in noise_range]
    if len(bounds) != 2 or bounds[0] >= bounds[1]:
        raise InputError(f"noise_range must be [lowest σ, highest σ], got {bounds}")
    return math.log10(bounds[0]), math.log10(bounds[1])


@functools.cache
def _row_type(*names: str) -> Any:
    return collections.namedtuple("Parameters", names)


def follows_noise(iteration: Iteration) -> bool:
    return iteration._log_noise_range is not None


def scheduled_weights(iteration: Iteration) -> list[nn.Parameter]:
    """Returns the weights that make up the schedule. Any others are the iteration's own layers."""
    names = {*(f"log_{name}" for name in iteration.positive), *iteration.free, *_SLOPES}
    return [weight for name, weight in iteration.named_parameters() if name in names]


def side_information(
    iteration: Iteration, physics: Physics, y: Tensor, unit: float = 1.0
) -> SideInformation:
    """Returns the noise level and the features of each sample, where the schedule follows them."""
    level = features = excess = None
    if iteration._log_noise_range and (sigma := physics.estimate_noise(y)) is not None:
        low, high = iteration._log_noise_range
        level = sigma.log10().clamp(low, high) - (low + high) / 2
        excess = (sigma / 10**high).clamp(min=1)
    if iteration.features:
        features = physics.solver_features(y)
        if (found := 0 if features is None else features.shape[1]) != iteration.features:
            raise InputError(
                f"the solver follows {iteration.features} features of its physics "
                f"(solver.features), but this physics' solver_features gives {found}"
            )
    return SideInformation(level, features, excess, unit, snr_db=physics.own_snr_db)


def common_scale(iteration: Iteration) -> float:
    """Returns what `parameters_for` has divided by, and the gradient must be divided by too."""
    return 10.0 ** iteration._decades()


def parameters_for(iteration: Iteration, x: Tensor, side: SideInformation) -> list[Any]:
    """Returns each iteration's parameters as a named tuple, shaped to broadcast against x."""
    logs = iteration._logs().to(x.device, x.real.dtype) - iteration._decades()
    if iteration._knots and side.snr_db is not None:
        shortfalls = (logs.new_tensor(iteration._knots) - side.snr_db) / _KNOT_STEP
        logs = logs + iteration.knot_slopes.to(logs) @ shortfalls.clamp(0, _KNOT_REACH)
    shifts = []
    if side.level is not None and follows_noise(iteration):
        shifts.append(iteration.noise_slopes.to(logs.device)[..., None] * side.level)
    if side.features is not None and iteration.features:
        shifts.append(iteration.feature_slopes.to(logs) @ side.features.T)
    if shifts:
        logs = sum(shifts, logs[..., None])
        logs = logs.view(*logs.shape, *[1] * (x.ndim - 1))
    free = [getattr(iteration, name).to(logs).unbind() for name in iteration.free]
    row = _row_type(*iteration.positive, *iteration.free)
    return [row(*own.unbind(), *rest) for own, *rest in zip(10**logs, *free, strict=True)]


def iterate(
    iteration: Iteration,
    x0: Tensor,
    gradient: Gradient,
    operators: Iterable[Prox],
    side: SideInformation = SideInformation(),  # noqa: B008
) -> Iterator[tuple[Variables, Any]]:
    """Yields each state with the parameters that made it, for as long as there are `operators`."""
    table, step = parameters_for(iteration, x0, side), iteration._fastest_step()
    scale = common_scale(iteration)
    scaled = gradient if scale == 1 else lambda v: gradient(v) / scale
    state = _checked(iteration, "start", iteration.start(shielded(iteration, x0)), x0)
    rows = itertools.chain(table, itertools.repeat(table[-1]))
    for p, prox in zip(rows, operators, strict=False):
        state = {**state, "x": shielded(iteration, state["x"])}
        state = _checked(iteration, "step", step(state, p, scaled, prox), x0)
        yield state, p


def shielded(iteration: Iteration, kept: Tensor) -> Tensor:
    """Returns a copy if the step is the user's, which may work in place."""
    return kept if type(iteration).__module__.startswith("paladmm.") else kept.clone()


def _checked(iteration: Iteration, method: str, state: Any, x0: Tensor) -> Variables:
    x = state.get("x") if isinstance(state, Mapping) else None
    if not isinstance(x, Tensor) or x.shape != x0.shape:
        raise InputError(
            f'{type(iteration).__name__}.{method} must return a dict whose "x" is the estimate, '
            f"a tensor of shape {tuple(x0.shape)}"
        )
    return state


def path_of(iteration: Iteration, x0: Tensor, gradient: Gradient, prox: Prox) -> Iterator[Tensor]:
    """Yields x₁ … x_K, with one operator for all the iterations."""
    operators = itertools.repeat(prox, iteration.iterations)
    return (state["x"] for state, _ in iterate(iteration, x0, gradient, operators))
