"""One solve, and one gradient."""

import torch

from . import workloads
from .measuring import against, ms, seconds, table

HEADER = ["What", "Ours", "Theirs", "Ratio", "Target"]


def gradients() -> None:
    rows = []
    for kind, target in (("image", 30), ("fiber", 6)):
        ours, theirs = seconds(workloads.gradient(kind), workloads.gradient(kind, backend="torch"))
        rows.append([f"{kind} gradient", ms(ours), ms(theirs), *against(theirs / ours, target)])
        ours, theirs = seconds(workloads.forward(kind), workloads.forward(kind, backend="torch"))
        rows.append([f"{kind} forward", ms(ours), ms(theirs), f"{theirs / ours:.3g}×", ""])
    table("Kernels against the PyTorch form, batch 32", HEADER, rows)


def lengths() -> None:
    points = (2048, 2187, 2250, 2400, 2500, 2560)
    base, *others = seconds(*(workloads.gradient("fiber", grid_points=n) for n in points))
    pairs = zip(points[1:], others, strict=True)
    rows = [
        [f"{n} points", ms(time), ms(base), *against(time / base, 1.6, True)] for n, time in pairs
    ]
    table("A fiber gradient, against 2,048 points", HEADER, rows)


def compiled() -> None:
    ours, theirs = seconds(workloads.gradient("image"), workloads.compiled_gradient())
    row = ["image gradient", ms(ours), ms(theirs), *against(theirs / ours, 10)]
    table("Against torch.compile, batch 32", HEADER, [row])


def batches() -> None:
    rows, threads = [], torch.get_num_threads()
    for kind in ("image", "fiber"):
        for batch in (1, 32, 512):
            ours = workloads.gradient(kind, batch=batch)
            many, theirs = seconds(ours, workloads.gradient(kind, batch=batch, backend="torch"))
            torch.set_num_threads(1)
            (one,) = seconds(ours)
            torch.set_num_threads(threads)
            rows.append([kind, str(batch), ms(one), ms(many), ms(theirs), f"{theirs / many:.3g}×"])
    header = ["Gradient", "Batch", "1 thread", f"{threads} threads", "Autograd", "Ratio"]
    table("Batch size and threads", header, rows)
