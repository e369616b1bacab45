"""Score `scattering` on two Fresnel files and draw docs/fresnel.png.

python tools/fresnel.py FOLDER
"""

import itertools
import sys
import time
from pathlib import Path

import torch

import paladmm
from paladmm.evaluation._figures import save
from paladmm.models._parts import build_part
from paladmm.models._solving import pose_for, solver_of, with_physics
from paladmm.problems.scattering._figures import permittivities
from paladmm.solvers._loop import estimates

FOLDER, MODEL = Path(sys.argv[1]), paladmm.load("scattering")
POINTS = (torch.arange(512) + 0.5) * 150 / 512 - 75


def disc(diameter: float, x: float, y: float) -> torch.Tensor:
    inside = (POINTS - x).hypot(POINTS[:, None] - y) < diameter / 2
    return torch.nn.functional.avg_pool2d(inside.float()[None], 8)


SHIFTS = list(itertools.product(range(-5, 6), repeat=2))
DRAWINGS = torch.cat([0.45 * disc(80, x, y) + 2 * disc(31, x - 55.5, y) for x, y in SHIFTS])


def errors(estimate: torch.Tensor) -> torch.Tensor:
    return (estimate - 1 - DRAWINGS).flatten(1).norm(dim=1) / DRAWINGS.flatten(1).norm(dim=1)


@torch.no_grad()
def timed_path(model: paladmm.Model, y: torch.Tensor) -> list[tuple[torch.Tensor, float]]:
    started = time.perf_counter()
    path = estimates(solver_of(model), pose_for(model, y))
    return [(x.clamp(min=1), time.perf_counter() - started) for x in path]


foam = FOLDER / "FoamDielExtTM.exp"
physics, y = MODEL.physics.read_measurement(foam)
options = dict(MODEL.config["evaluation"]["baselines"]["pa_ladmm"], iterations=600)
prior = build_part("prior", options.pop("prior"), trust=False)
trained = with_physics(MODEL, physics)
untrained = paladmm.Model(physics, prior, paladmm.Schedule(**options))
trained.restore(y)  # compiles the kernel
ours, seconds = min((timed_path(trained, y)[-1] for _ in range(3)), key=lambda found: found[1])
print(f"Ours: {errors(ours).min():.3f}, {MODEL.schedule.iterations} gradients, {seconds:.2f} s")
path = timed_path(untrained, y)
best = min(range(len(path)), key=lambda k: errors(path[k][0]).min())
print(f"Untrained: {errors(path[best][0]).min():.3f}, {best + 1} gradients, {path[best][1]:.2f} s")

drawing = 1 + DRAWINGS[errors(ours).argmin()][None]
for gigahertz in (3, 5, 6, 7):
    unused, field = paladmm.Scattering(frequencies=[1e9 * gigahertz]).read_measurement(foam)
    misfits = [
        ((unused(x) - field).norm() / field.norm()).item()
        for x in (ours, drawing, 1 + DRAWINGS[60:61])
    ]
    print(f"{gigahertz} GHz: ours, the drawing shifted, as drawn: {[round(m, 3) for m in misfits]}")

physics_2001, y_2001 = MODEL.physics.read_measurement(FOLDER / "dielTM_dec8f.txt")
cylinder = with_physics(MODEL, physics_2001).restore(y_2001)[0]
inside, centres = cylinder > 2, POINTS.view(64, 8).mean(1)
x_mm, y_mm = (along.expand(64, 64)[inside].mean().item() for along in (centres, centres[:, None]))
diameter = 2 * (inside.sum() / torch.pi).sqrt() * 150 / 64
core = cylinder[disc(20, x_mm, y_mm)[0] == 1].mean()
print(f"dielTM_dec8f: ε {core:.2f}, {diameter:.1f} mm across, at ({x_mm:.1f}, {y_mm:.1f}) mm")

panels = {"The drawing": drawing, "PA-LADMM with TV": path[best][0], "DU-PA-LADMM": ours}
figure = permittivities(paladmm.Examples(physics, None, y, panels))
save(figure, Path(__file__).parents[1] / "docs" / "fresnel.png")
