"""A user's script, which knows nothing of ranks: python shared_solve.py OUT [FAULT]"""

import functools
import os
import sys
import time

import torch

import paladmm

out, fault, rank = sys.argv[1], sys.argv[2:], os.environ.get("RANK", "alone")
torch.manual_seed(0)
matrices, x, built, read = torch.randn(5, 12, 4) / 4, torch.rand(2, 12), [], []
calls = iter(range(10**9))


def build(k):
    def forward(x):
        if fault and rank == "1" and next(calls) > 9:
            os._exit(1) if fault == ["dies"] else time.sleep(60)
        return (x @ matrices[k]).tanh()

    built.append(k)
    return forward


def load(k):
    read.append(k)
    return (x @ matrices[k]).tanh()


sensors = paladmm.Sensors({f"s{k}": functools.partial(build, k) for k in range(5)})
y = {f"s{k}": functools.partial(load, k) for k in range(5)}
solve = functools.partial(paladmm.solve, sensors, paladmm.L1(), y=y, x0=0 * x)
schedule = paladmm.Schedule(3, 0.3, 0.3, 1e-3, iterations=30)
results = {
    "summed": solve(schedule=schedule).x,
    "auto": solve(schedule="auto", iterations=10).x,
    "limit": solve(schedule=schedule, iterations=1200).x,
    "consensus": solve(schedule=schedule, iterations=400, local_steps=5).x,
}
torch.save(results | {"built": built, "read": sorted(set(read))}, f"{out}-{rank}.pt")
