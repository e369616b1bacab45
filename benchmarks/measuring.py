"""Timing, peak memory and tables."""

import contextlib
import io
import resource
import statistics
import sys
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

from paladmm.cli._main import main

HEADER = ["What", "Ours", "Theirs", "Ratio"]
_ROUNDS = 5
_SECONDS_A_ROUND = 0.25


def seconds(*calls: Callable[[], object], rounds: int = _ROUNDS) -> list[float]:
    """Each call's median time. They take turns, so a slow spell of the machine hits them alike."""
    samples: list[list[float]] = [[] for _ in calls]
    for call in calls:
        call()
    for _ in range(rounds):
        for call, times in zip(calls, samples, strict=True):
            deadline = time.perf_counter() + _SECONDS_A_ROUND
            while (start := time.perf_counter()) < deadline:
                call()
                times.append(time.perf_counter() - start)
    return [statistics.median(times) for times in samples]


def restoring_seconds(folder: Path, name: str, model: str) -> float:
    """Of `paladmm restore` on one array, in this process."""
    words = ["restore", f"{folder}/{name}.npy", "-m", model, "-o", f"{folder}/out/", "--force"]
    start = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        if main(words):
            raise RuntimeError(f"paladmm {' '.join(words)} failed")
    return time.perf_counter() - start


def first_accurate(calls: Iterable[Any], reference: Any, accuracy: float) -> Any:
    """The first call whose result has at most that relative error."""
    for call in calls:
        if (call() - reference).norm() <= accuracy * reference.norm():
            return call
    raise RuntimeError("no setting reaches the accuracy")


def peak_megabytes() -> float:
    if sys.platform == "linux":  # ru_maxrss would include the peak of the parent process
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if "VmHWM" in line) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def in_new_process(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
    """So that its peak memory is its own."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments, **keywords).result()


def ms(duration: float) -> str:
    return f"{1e3 * duration:.3g} ms" if duration < 1 else f"{duration:.3g} s"


def compared(ours: float, theirs: float) -> list[str]:
    """The cells under `HEADER`, for two durations."""
    return [ms(ours), ms(theirs), f"{theirs / ours:.3g}×"]


def table(title: str, header: list[str], rows: Iterable[list[str]]) -> None:
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)
