"""User parts that misbehave on request, for runs in other processes."""

import os

import torch

import paladmm


class Noisy(paladmm.L1):
    """Draws from the global generator, as dropout would."""

    def prox(self, v, tau):
        return super().prox(v, tau * (1 + 0.1 * torch.rand(())) if self.training else tau)


class NanOnSecondRank(paladmm.L1):
    def prox(self, v, tau):
        if tau.requires_grad and os.environ.get("LOCAL_RANK") == "1":
            tau.register_hook(lambda gradient: gradient * torch.nan)
        return super().prox(v, tau)


class FailsInTraining(paladmm.L1):
    def __init__(self, fail):
        super().__init__()
        self.fail = fail

    def prox(self, v, tau):
        if self.fail and tau.requires_grad:
            raise ArithmeticError("failing as asked")
        return super().prox(v, tau)
