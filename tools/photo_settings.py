"""Score the image models under other physics and noise.

python tools/photo_settings.py FOLDER [MODEL [COUNT]]
"""

import sys

import torch

import paladmm
from paladmm.evaluation._metrics import psnr

FOLDER, PHOTO = sys.argv[1], sys.argv[2] if sys.argv[2:] else "photo"
COUNT = int(sys.argv[3]) if sys.argv[3:] else 68
CASES = [
    *(({"duration": duration}, "white") for duration in (1.0, 0.3, 2.0, 4.0)),
    ({"kappa": 0.1}, "white"),
    *(({}, noise) for noise in ("shared", "signal", "rounded", "jpeg")),
]

print("| Setting | Noise | Measured | `image_cnn` | `photo` |\n|---|---|---|---|---|")
for setting, noise in CASES:
    physics = paladmm.PeronaMalik(**setting)
    data = paladmm.PhotoDataModule(physics, test_source=FOLDER, test_size=COUNT, test_noise=noise)
    models = [paladmm.load(name, physics=physics) for name in ("image_cnn", PHOTO)]
    models = models if noise == "white" else models[1:]
    scores = [
        torch.cat(
            [
                psnr(found.clamp(0, 1), x)
                for found in (y, *(m.solve(y, tile=None).x for m in models))
            ]
        )
        for x, y, *_ in data.batches(paladmm.Split.TEST)
    ]
    measured, *others, ours = (f"{score:.2f}" for score in torch.stack(scores).mean(0))
    means = f"{measured} | {''.join(others)} | {ours}"
    print(f"| κ = {physics.kappa:g}, T = {physics.duration:g} | {noise} | {means} |", flush=True)
