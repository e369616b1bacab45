"""Write clean.npy, 1,000 initial states of three smooth bumps each, and one more as example.npy."""

from pathlib import Path

import numpy as np

random = np.random.default_rng(0)
angle = np.linspace(0, 2 * np.pi, 64, endpoint=False)
ranges = (0, 2 * np.pi), (-0.7, 0.7), (0.3, 0.6)
centre, height, width = (random.uniform(low, high, (1001, 3, 1)) for low, high in ranges)
states = (height * np.exp((np.cos(angle - centre) - 1) / width**2)).sum(1)
np.save(Path(__file__).with_name("clean.npy"), states[1:])
np.save(Path(__file__).with_name("example.npy"), states[0])
