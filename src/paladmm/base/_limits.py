"""Sizes past which a setting is refused at once. Each lies well above any real use."""

STEPS = 100_000  # of a PDE solver, in one solve
ITERATIONS = 10_000  # of a schedule or a baseline
SOLVE_ITERATIONS = 10_000_000  # of `solve`, which stores nothing for each
GRID_POINTS = 2**24
VALUES = 200_000_000  # in one array
LAYERS = 200
CHANNELS = 2_048
WEIGHTS = 100_000_000  # of a built-in prior
SAMPLES = 100_000_000  # in a split
BATCH = 1_000_000
JOBS = 10_000  # in a sweep's grid
WORKERS = 1_024
WORKSPACE_BYTES = 16 * 2**30  # of one thread of a kernel
