"""Try to tell T from one blurred photograph:  python tools/blind_duration.py FOLDER

Its spectrum is fitted as a power law, times the diffusion's linear response, plus white noise.
"""

import sys

import numpy as np
import scipy.fft
import scipy.optimize

import paladmm

BINS = 32


def estimate_duration(picture: np.ndarray) -> float:
    height, width = (side - side % BINS for side in picture.shape[1:])
    power = scipy.fft.dctn(picture.mean(0)[:height, :width], norm="ortho") ** 2
    spectrum = np.log(power.reshape(BINS, height // BINS, BINS, -1).mean((1, 3)))
    down, across = np.meshgrid(*[np.pi * (np.arange(BINS) + 0.5) / BINS] * 2, indexing="ij")
    radius, decay = np.hypot(down, across), 2 * (np.sin(down) ** 2 + np.sin(across) ** 2)

    def misfit(unknowns: np.ndarray) -> np.ndarray:
        level, slope, noise, duration = unknowns
        modelled = np.logaddexp(level - slope * np.log(radius) - duration * decay, noise)
        return (modelled - spectrum)[radius > 0.25]

    return scipy.optimize.least_squares(misfit, [-5, 2.5, -8, 1]).x[3]


for duration in (0.3, 1.0, 2.0, 4.0):
    data = paladmm.PhotoDataModule(
        paladmm.PeronaMalik(duration=duration), test_source=sys.argv[1], test_size=68
    )
    found = [estimate_duration(batch.y[0].numpy()) for batch in data.batches(paladmm.Split.TEST)]
    errors = abs(np.array(found) / duration - 1)
    print(
        f"T = {duration:g}: median {np.median(errors):.0%}, within 10%: {(errors < 0.1).mean():.0%}"
    )
