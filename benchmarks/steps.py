"""One training step."""

import importlib.util
from collections.abc import Callable
from typing import Any

from .measuring import HEADER, compared, in_new_process, ms, peak_megabytes, seconds, table
from .workloads import Call, deepinv_step, training_step


def _cost(make: Callable[..., Call], *arguments: Any, **options: Any) -> tuple[float, float]:
    """Seconds a step, and the whole process's peak memory, imports included."""
    (duration,) = seconds(make(*arguments, **options), rounds=3)
    return duration, peak_megabytes()


def steps() -> None:
    calls = training_step("fiber"), training_step("fiber", backend="torch")
    ours, theirs = seconds(*calls)
    rows = [["fiber, against the PyTorch path", *compared(ours, theirs)]]
    if importlib.util.find_spec("deepinv") is None:
        print("\ndeepinv is not installed, so its rows are left out; install the bench extra.")
    else:
        calls = training_step("image"), training_step("image", "exact"), deepinv_step()
        replay, exact, theirs = seconds(*calls)
        their_peak = in_new_process(_cost, deepinv_step)[1]
        for method, ours in (("replay", replay), ("exact", exact)):
            label = f"image, {method}"
            peak = in_new_process(_cost, training_step, "image", method)[1]
            memory = f"{their_peak / peak:.3g}×"
            rows.append([f"{label}, against deepinv", *compared(ours, theirs)])
            rows.append([f"{label}: peak memory", f"{peak:.0f} MB", f"{their_peak:.0f} MB", memory])
    table("One training step, batch 32", HEADER, rows)


_TENFOLD = {
    "image": {
        "10× the pixels": {"side": 100},
        "10× the iterations": {"longer": 10},
        "10× the solver steps": {"step": 0.005},
    },
    "fiber": {
        "10× the grid points": {"grid_points": 2560},
        "10× the iterations": {"longer": 10},
        "10× the solver steps": {"step": 0.001},
    },
}


def growth() -> None:
    rows = []
    for kind, changes in _TENFOLD.items():
        for label, options in ({"the paper's sizes": {}} | changes).items():
            duration, peak = in_new_process(_cost, training_step, kind, "exact", **options)
            rows.append([f"{kind}, {label}", ms(duration), f"{peak:.0f} MB"])
    table("Growth of an exact training step", ["Case", "Time", "Peak memory"], rows)
