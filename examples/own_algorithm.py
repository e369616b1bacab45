from typing import Any

import paladmm


class Fista(paladmm.Iteration):
    title = "My FISTA"
    positive = {"rate": 0.02, "lam": 1.0}  # trained as log10, one for each iteration
    free = {"beta": 0.3}  # trained as it is

    def start(self, x0: Any) -> dict:
        return {"x": x0, "earlier": x0}

    def step(self, state: dict, p: Any, gradient: Any, prox: Any) -> dict:
        v = state["x"] + p.beta * (state["x"] - state["earlier"])
        return {"x": prox(v - p.rate * gradient(v), p.rate * p.lam), "earlier": state["x"]}
