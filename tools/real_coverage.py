"""The 90% intervals' coverage on real data:  python tools/real_coverage.py FOLDER

FOLDER holds fresnel/ and ktc2023/training/. The truths are drawings, with errors of their own.
"""

import itertools
import sys
from pathlib import Path

import scipy.io
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

import paladmm
from paladmm.models._solving import with_physics
from paladmm.problems.impedance._classes import conductivity_of

FOLDER = Path(sys.argv[1])
CONTRAST = 0.96  # the usual one of the simulations' plastic and metal; the truths have only classes
POINTS = (torch.arange(512) + 0.5) * 150 / 512 - 75


def disc(diameter: float, x: float, y: float) -> Tensor:
    return avg_pool2d(((POINTS - x).hypot(POINTS[:, None] - y) < diameter / 2).float()[None], 8)[0]


def solved(name: str, path: Path) -> list[Tensor]:
    physics, y = (model := paladmm.load(name)).physics.read_measurement(path)
    model = with_physics(model, physics)
    return [part[0].real for part in (model.restore(y), *model.interval(y, 0.9))]


def report(name: str, truth: Tensor, lower: Tensor, upper: Tensor, inside: Tensor) -> None:
    covered, is_object = (lower - 1e-6 <= truth) & (truth <= upper + 1e-6), (truth - 1).abs() > 0.01
    shares = (covered[where].float().mean() for where in (inside, is_object))
    print("| {} | {:.0%} | {:.0%} |".format(name, *shares))


print("| Data | All cells | The objects' cells |\n|---|---|---|")
# Each drawing is shifted by up to 5 mm, to where it is nearest the estimate.
DRAWINGS = {
    "FoamDielExtTM.exp": lambda x, y: 0.45 * disc(80, x, y) + 2 * disc(31, x - 55.5, y),
    "dielTM_dec8f.txt": lambda x, y: 2 * disc(30, x, y + 30),
}
for file, name in itertools.product(DRAWINGS, ("scattering", "microwave")):
    estimate, lower, upper = solved(name, FOLDER / "fresnel" / file)
    shifted = (1 + DRAWINGS[file](*shift) for shift in itertools.product(range(-5, 6), repeat=2))
    truth = min(shifted, key=lambda drawing: (drawing - estimate).norm())
    report(f"`{name}`, {file.partition('.')[0]}", truth, lower, upper, torch.ones(64, 64).bool())

tanks = []
for number in range(1, 5):
    classes = scipy.io.loadmat(FOLDER / f"ktc2023/training/true{number}.mat")["truth"]
    contrast = torch.tensor([0.0, -1.0, 1.0])[torch.from_numpy(classes).long()]
    truth = conductivity_of(CONTRAST * avg_pool2d(contrast[None], 4)[0])
    tanks.append([truth, *solved("impedance", FOLDER / f"ktc2023/training/data{number}.mat")[1:]])
across = torch.linspace(-1, 1, 64)
report(
    "`impedance`, four training tanks",
    *map(torch.stack, zip(*tanks, strict=True)),
    (across.hypot(across[:, None]) < 1).expand(4, -1, -1),
)
