"""python -m benchmarks [SECTION ... | all]. With no name it runs the headline comparisons."""

import sys

import torch

from .calls import calls
from .choosing import inverting_equations, inverting_noise, sampling_pelts
from .commands import commands
from .devices import devices
from .error_bars import intervals, probabilities, sampling, trust
from .fitting import (
    fitting,
    fitting_facies,
    fitting_growth,
    fitting_more,
    fitting_one,
    fitting_unusual,
    stepping,
)
from .fitting_step import fitting_step
from .impedance import impedance
from .inverting import inverting, inverting_box, inverting_growth, inverting_survey
from .kernels import batches, compiled, gradients, lengths
from .link import link
from .operations import operations
from .own_training import (
    iteration_steps,
    iterations,
    measurements_alone,
    measurements_alone_more,
    r2r_steps,
)
from .photographs import photographs
from .scattering import scattering
from .sensors import sensors
from .steps import growth, steps
from .yardsticks import (
    inverting_nist,
    inverting_sizes,
    inverting_speed,
    inverting_tomography,
    inverting_wells,
)

_EVERY = (
    gradients,
    lengths,
    compiled,
    batches,
    steps,
    growth,
    iteration_steps,
    iterations,
    r2r_steps,
    measurements_alone,
    measurements_alone_more,
    photographs,
    scattering,
    link,
    impedance,
    operations,
    commands,
    calls,
    devices,
    stepping,
    sensors,
    fitting_one,
    fitting,
    fitting_more,
    fitting_unusual,
    fitting_facies,
    fitting_growth,
    fitting_step,
    inverting,
    inverting_box,
    inverting_growth,
    inverting_survey,
    inverting_nist,
    inverting_wells,
    inverting_speed,
    inverting_equations,
    inverting_noise,
    inverting_sizes,
    inverting_tomography,
    intervals,
    probabilities,
    trust,
    sampling,
    sampling_pelts,
)
SECTIONS = {section.__name__: section for section in _EVERY}
HEADLINES = [
    "gradients",
    "steps",
    "scattering",
    "link",
    "impedance",
    "fitting_one",
    "inverting_nist",
]

if __name__ == "__main__":
    if set(sys.argv[1:]) - {*SECTIONS, "all"}:
        sys.exit(f"the sections are: {' '.join(SECTIONS)}")
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads")
    for name in SECTIONS if "all" in sys.argv else sys.argv[1:] or HEADLINES:
        SECTIONS[name]()
