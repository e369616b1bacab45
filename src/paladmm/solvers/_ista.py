"""Proximal gradient methods."""

from typing import Any

from torch import Tensor

from paladmm.priors._base import Prox

from ._iteration import Gradient, Iteration, Variables


class Ista(Iteration):
    """PA-ISTA, with η as `rate` and λ as `lam`:

    x ← prox_{ηλR}(x − η ∇½‖F(x) − y‖²)
    """

    title = "PA-ISTA"
    positive = {"rate": 0.01, "lam": 1.0}
    tile_halo = 0

    def step(self, state: Variables, p: Any, gradient: Gradient, prox: Prox) -> Variables:
        x = state["x"]
        return {"x": prox(x - p.rate * gradient(x), p.rate * p.lam)}


class Fista(Iteration):
    """PA-FISTA, with η as `rate`, λ as `lam` and a trained momentum `beta`:

    v ← x_k + β(x_k − x_{k−1})
    x ← prox_{ηλR}(v − η ∇½‖F(v) − y‖²)
    """

    title = "PA-FISTA"
    positive = {"rate": 0.02, "lam": 1.0}
    free = {"beta": 0.3}
    tile_halo = 0

    def start(self, x0: Tensor) -> Variables:
        return {"x": x0, "earlier": x0}

    def step(self, state: Variables, p: Any, gradient: Gradient, prox: Prox) -> Variables:
        v = state["x"] + p.beta * (state["x"] - state["earlier"])
        return {"x": prox(v - p.rate * gradient(v), p.rate * p.lam), "earlier": state["x"]}
