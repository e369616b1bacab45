"""PA-LADMM."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from paladmm.priors._base import Prox

from ._fused_step import fused_step
from ._iteration import Gradient, Iteration, Values, Variables
from ._step import update_u, update_x, update_z

_MODEST_DECADES = 4


class Schedule(Iteration):
    """PA-LADMM, with L_x, L_z, ρ and λ for each iteration, stored and trained as log10:

        z ← prox_{λR/L_z}(z + (ρ(x − z) + u) / L_z)
        x ← (L_x x + ρz − u − ∇½‖F(x) − y‖²) / (L_x + ρ)
        u ← u + ρ(x − z)

    Each parameter is one number, or one for each iteration. λ is trained only with `train_lam`.
    With `inertia` = β, the x-update gains β(x_k − x_{k−1}), and β is trained too. The other
    arguments are those of any `Iteration`.

    >>> round(Schedule(125, 7, (1, 2), iterations=2).values()["rho"].pop(), 3)
    2.0
    """

    title = "DU-PA-LADMM"
    positive = {"l_x": 1.0, "l_z": 1.0, "rho": 1.0, "lam": 1.0}
    tile_halo = 0

    log_l_x: Tensor
    log_lam: Tensor

    def start(self, x0: Tensor) -> Variables:
        return {"x": x0, "z": x0, "u": torch.zeros_like(x0)}

    def step(self, state: Variables, p: Any, gradient: Gradient, prox: Prox) -> Variables:
        x, z, u = state["x"], state["z"], state["u"]
        z = update_z(x, z, u, p, prox)
        x = update_x(x, z, u, p, gradient(x))
        x = with_inertia(x, state, p)
        u = update_u(x, z, u, p)
        return state | {"x": x, "z": z, "u": u, "earlier_x": state["x"]}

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
        **starts: Values,
    ) -> None:
        self.positive = {**Schedule.positive, **self.positive}
        if inertia is not None:
            self.free = {**self.free, "inertia": inertia}
        starts |= {"l_x": l_x, "l_z": l_z, "rho": rho, "lam": lam}
        following: Any = {"noise_range": noise_range, "features": features, "snr_knots": snr_knots}
        super().__init__(iterations, **following | starts)
        self.log_lam.requires_grad_(train_lam)
        self._first_decade = self.log_l_x[0].item()

    def _is_the_papers(self) -> bool:
        return getattr(self.step, "__func__", None) is Schedule.step

    def _decades(self) -> int:
        """Scaling the gradient and all four parameters alike leaves x as it is. It keeps them
        within float32, whatever the units."""
        is_extreme = abs(self._first_decade) > _MODEST_DECADES
        return round(self._first_decade) if is_extreme and self._is_the_papers() else 0

    def _fastest_step(self) -> Callable[[Variables, Any, Gradient, Prox], Variables]:
        if self._is_the_papers() and not self.free:
            return functools.partial(fused_step, self.step)
        return self.step


def with_inertia(x: Tensor, state: Variables, p: Any) -> Tensor:
    """Returns x + β(x_k − x_{k−1}), if there is a β."""
    if not hasattr(p, "inertia"):
        return x
    return x.addcmul(state["x"] - state.get("earlier_x", state["x"]), p.inertia)
