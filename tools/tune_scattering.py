"""Search each scattering baseline's options on simulated validation objects, and print the best."""

import itertools

import torch

import paladmm
from paladmm.base._batches import norm
from paladmm.evaluation._baselines import pa_ladmm
from paladmm.problems.scattering._baselines import born, csi, fista_tv
from paladmm.training.experiments._compose import compose_config

OBJECTS = 6
CONFIG = compose_config(["experiment=scattering"])
TV = CONFIG.evaluation.baselines["pa_ladmm"]["prior"]
GRIDS = {
    born: {"lam": [0.002, 0.01, 0.03], "iterations": [20]},
    csi: {"iterations": [300, 600]},
    fista_tv: {"step": [0.6], "lam": [0.003, 0.007], "iterations": [75]},
    pa_ladmm: {"l_x": [0.9], "l_z": [0.3], "rho": [0.3], "lam": [0.002, 0.005], "iterations": [200]}
    | {"prior": [TV]},
}

model = paladmm.Model(paladmm.Scattering(), paladmm.L1(), paladmm.Schedule(1, 1, 1))
data = paladmm.ObjectDataModule(model.physics)
context = paladmm.Context(model, data, CONFIG, None)
x, y, *_ = data.batch(paladmm.Split.VAL, range(OBJECTS))

for builder, grid in GRIDS.items():
    for values in itertools.product(*grid.values()):
        options = dict(zip(grid, values, strict=True))
        with torch.no_grad():
            path = builder(context, **options).path(context.pose(y), None)
            errors = torch.stack([(norm(found - x) / norm(x - 1)).mean() for found in path])
        options.pop("prior", None)
        along = [f"{error:.3f}" for error in errors[24::25]]
        print(builder.__name__, options, f"{errors[-1]:.3f}", "every 25th:", *along, flush=True)
