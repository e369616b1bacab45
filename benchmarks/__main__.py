"""python -m benchmarks [SECTION ...]"""

import sys

import torch

from .kernels import batches, compiled, gradients
from .photographs import photographs
from .steps import growth, steps

SECTIONS = {f.__name__: f for f in (gradients, compiled, batches, steps, growth, photographs)}

if __name__ == "__main__":
    if set(sys.argv[1:]) - set(SECTIONS):
        sys.exit(f"the sections are: {' '.join(SECTIONS)}")
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads")
    for name in sys.argv[1:] or SECTIONS:
        SECTIONS[name]()
