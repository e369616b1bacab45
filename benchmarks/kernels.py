"""One solve, and one gradient."""

import torch

from . import workloads
from .measuring import HEADER, compared, ms, seconds, table


def gradients() -> None:
    rows = []
    for kind in ("image", "fiber"):
        ours, theirs = seconds(workloads.gradient(kind), workloads.gradient(kind, backend="torch"))
        rows.append([f"{kind} gradient", *compared(ours, theirs)])
        ours, theirs = seconds(workloads.forward(kind), workloads.forward(kind, backend="torch"))
        rows.append([f"{kind} forward", *compared(ours, theirs)])
    table("Kernels against the PyTorch form, batch 32", HEADER, rows)


def lengths() -> None:
    points = (2048, 2187, 2250, 2400, 2500, 2560)
    base, *others = seconds(*(workloads.gradient("fiber", grid_points=n) for n in points))
    pairs = zip(points[1:], others, strict=True)
    rows = [[f"{n} points", ms(time), ms(base), f"{time / base:.3g}×"] for n, time in pairs]
    table("A fiber gradient, against 2,048 points", HEADER, rows)


def compiled() -> None:
    ours, theirs = seconds(workloads.gradient("image"), workloads.compiled_gradient())
    row = ["image gradient", *compared(ours, theirs)]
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
