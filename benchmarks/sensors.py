"""Waveform inversion with many shots, on one rank and on two. It also runs as each rank."""

import importlib.util
import json
import os
import runpy
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

import paladmm

from .measuring import HEADER, compared, ms, peak_megabytes, table

_EXAMPLE = Path(__file__).parents[1] / "examples" / "with_deepwave.py"


def _launch(ranks: int, *task: object) -> Any:
    launcher = [
        "-m",
        "torch.distributed.run",
        "--standalone",
        "--local-addr=127.0.0.1",
        f"--nproc-per-node={ranks}",
    ]
    command = [sys.executable, *launcher, "-m", __name__, *map(str, task)]
    variables = os.environ | {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": "lo"}
    done = subprocess.run(command, env=variables, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return json.loads(done.stdout.splitlines()[-1])


def _timed(call: Callable[[], Any]) -> tuple[Any, float]:
    started = time.perf_counter()
    return call(), time.perf_counter() - started


def _shots(count: str, iterations: str) -> dict[str, float]:
    example = runpy.run_path(str(_EXAMPLE))
    survey, truth = example["survey"](int(count)), example["ground"]()
    y, start = survey(truth), torch.full_like(truth, 2000)
    schedule = paladmm.Schedule(1e3, 1e3, 1e3, 1e-3, iterations=int(iterations))
    paladmm.solve(survey, paladmm.L1(), schedule, y, x0=start, iterations=1)
    _, duration = _timed(lambda: paladmm.solve(survey, paladmm.L1(), schedule, y, x0=start))
    return {"seconds": duration, "peak": peak_megabytes()}


def _views() -> tuple[list[Any], torch.Tensor, torch.Tensor]:
    """Sixteen blurs of one picture, as deepinv distributes only linear misfits."""
    torch.manual_seed(0)
    filters = torch.rand(16, 1, 1, 1, 9, 9) ** 8
    filters = filters / filters.sum((-1, -2), keepdim=True)
    views = [lambda x, f=f: torch.nn.functional.conv2d(x, f[0]) for f in filters]
    return views, filters.flip(-1, -2), torch.rand(1, 1, 256, 256)


def _blurs(library: str) -> dict[str, float]:
    (views, filters, x), steps = _views(), 20
    y = [view(x) for view in views]
    if library == "paladmm":
        survey = paladmm.Sensors(views)
        schedule = paladmm.Schedule(16, 1, 1, 1e-6, iterations=steps)
        paladmm.solve(survey, paladmm.L1(), schedule, y, x0=0 * x, iterations=2)
        return {
            "seconds": _timed(lambda: paladmm.solve(survey, paladmm.L1(), schedule, y, x0=0 * x))[1]
        }
    import deepinv
    from deepinv.distributed import DistributedContext, distribute

    with DistributedContext(device_mode="cpu") as context:
        physics = distribute([deepinv.physics.Blur(f[0]) for f in filters], context)
        fidelity, y = distribute(deepinv.optim.L2(), context), deepinv.utils.TensorList(y)

        def descend(count: int) -> None:
            estimate = 0 * x
            for _ in range(count):
                estimate = (estimate - fidelity.grad(estimate, y, physics) / 17).detach()

        descend(2)
        return {"seconds": _timed(lambda: descend(steps))[1]}


def _forms() -> dict[str, list[float]]:
    """The exchanges and the seconds to come within 1% of the limit."""
    torch.manual_seed(0)
    mixing = torch.randn(16, 200, 40) * torch.logspace(0, -1, 200)[:, None] / 25
    survey = paladmm.Sensors([lambda x, m=m: (x @ m).tanh() for m in mixing])
    y, found = survey(x := torch.randn(1, 200)), {}

    def solve(rho: float, steps: int | None, count: int) -> torch.Tensor:
        schedule = paladmm.Schedule(0.8, rho, rho, 1e-3, iterations=1)
        return paladmm.solve(
            survey, paladmm.L1(), schedule, y, x0=0 * x, iterations=count, local_steps=steps
        ).x

    limit = solve(0.01, None, 1500)
    for steps in (None, 4, 16):
        for count in (round(8 * 1.3**power) for power in range(18)):
            trials = [_timed(lambda r=r, s=steps, c=count: solve(r, s, c)) for r in (0.01, 0.04)]
            if near := [
                t for estimate, t in trials if (estimate - limit).norm() < 0.01 * limit.norm()
            ]:
                found[str(steps)] = [count, near[0]]
                break
    return found


def sensors() -> None:
    if not all(map(importlib.util.find_spec, ("deepwave", "deepinv"))):
        print("\nDeepwave or deepinv is not installed, so the sensors are left out.")
        return
    one, two = (_launch(ranks, "shots", 16, 20)["seconds"] for ranks in (1, 2))
    few, many = (_launch(1, "shots", count, 1)["peak"] for count in (4, 64))
    ours, theirs = (_launch(2, "blurs", library)["seconds"] for library in ("paladmm", "deepinv"))
    rows = [
        ["16 shots: two ranks, against one", ms(two), ms(one), f"{one / two:.3g}×"],
        [
            "peak memory: 64 shots, against 4",
            f"{many:.0f} MB",
            f"{few:.0f} MB",
            f"{many / few:.3g}×",
        ],
        ["16 blurs on two ranks, against deepinv", *compared(ours, theirs)],
    ]
    table("Sensors, with one thread for each rank", HEADER, rows)
    forms = _launch(2, "forms").items()
    rows = [
        ["summed" if k == "None" else f"consensus, {k} steps", str(n), ms(t)] for k, (n, t) in forms
    ]
    table("To within 1% of the limit, on two ranks", ["Form", "Exchanges", "Time"], rows)


if __name__ == "__main__":
    tasks: dict[str, Any] = {"shots": _shots, "blurs": _blurs, "forms": _forms}
    outcome = tasks[sys.argv[1]](*sys.argv[2:])
    if os.environ["RANK"] == "0":
        print(json.dumps(outcome))
