"""Try to tell T from one blurred photograph:  python tools/blind_duration.py FOLDER"""

import sys

import numpy as np

import paladmm
from paladmm.problems.diffusion._sharpness import estimate_duration

for duration in (0.3, 1.0, 2.0, 4.0):
    data = paladmm.PhotoDataModule(
        paladmm.PeronaMalik(duration=duration), test_source=sys.argv[1], test_size=68
    )
    found = [estimate_duration(batch.y[0].numpy()) for batch in data.batches(paladmm.Split.TEST)]
    errors = abs(np.array(found) / duration - 1)
    print(
        f"T = {duration:g}: median {np.median(errors):.0%}, within 10%: {(errors < 0.1).mean():.0%}"
    )
