"""A solver made safe to use: what it was trained on, tiling, rescue, judging, checkpoints."""
