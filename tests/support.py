"""What several test files share."""

import csv
import json
import struct
import subprocess
import sys
from pathlib import Path

import numpy as np
import torch

import paladmm
from paladmm.cli._main import main

ROOT = Path(__file__).parents[1]

NO_BASELINES = ["evaluation=basic", "evaluation.baselines.gd=null", "evaluation.mse_per_entry=true"]
TINY_FIBER = [
    *NO_BASELINES,
    *("solver.iterations=4", "trainer.max_epochs=3", "logger=csv"),
    *("data.train_size=21", "data.batch_size=10", "data.val_size=9", "data.test_size=8"),
    "data.eval_batch_size=4",
]
QUICK_FIT = [
    *("logger=csv", "trainer.max_epochs=1", "training.replays=10", "solver.iterations=12"),
    "evaluation.baselines.lbfgs.iterations=20",
]


def run_main(*words):
    return main([str(word) for word in words])


def run_python(*words, check=True, **options):
    command = [sys.executable, *map(str, words)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600, **options)
    assert not check or done.returncode == 0, done.stdout + done.stderr
    return done


def relative_error(found, expected):
    return ((found - expected).norm() / expected.norm().clamp(min=1e-30)).item()


def widen(tensor):
    return tensor.to(torch.promote_types(tensor.dtype, torch.float64))


def sparse_signals(count, pulses=30):
    x = torch.zeros(count, pulses, dtype=torch.complex64)
    support = torch.rand(count, pulses).argsort(1)[:, :3]
    return x.scatter(1, support, torch.exp(2j * torch.pi * torch.rand(count, 3)))


def layered(count, cells=24):
    """Positive signals in SI units, in up to three flat pieces."""
    random = np.random.default_rng(0)
    pieces = (np.arange(cells) > random.integers(cells, size=(count, 2, 1))).sum(1)
    levels = np.take_along_axis(random.uniform(size=(count, 3)), pieces, 1)
    return (1e-9 * 10**levels).astype(np.float32)


def blur(u):
    for _ in range(6):
        u = u + 0.25 * (1 + 0.2 * u.tanh()) * (u.roll(1, -1) + u.roll(-1, -1) - 2 * u)
    return u


def blocks(count, seed=0, cells=32):
    """Signals that jump between 1 and 2."""
    jumps = np.random.default_rng(seed).random((count, cells)) < 0.1
    return torch.from_numpy(1 + jumps.cumsum(1) % 2).float()


def on_parts(x, c):
    """The physics of the fixture format_4/parts.ckpt."""
    return torch.cat([blur(x["cells"]) * (1 + c), x["gain"][:, None] * x["cells"][:, :4]], 1)


def smooth_images(count, height=32, width=32, channels=3):
    coarse = torch.rand(count, channels, 2 + height // 6, 2 + width // 6)
    return torch.nn.functional.interpolate(coarse, (height, width), mode="bicubic").clamp(0, 1)


def qam_symbols(count, length, polarisations=2):
    levels = 2 * torch.randint(4, (count, polarisations, length, 2)) - 3
    return torch.view_as_complex(levels / 10**0.5)


def disc(pixels, radius, x=0.0, y=0.0):
    """The share of each cell that a disc covers, on a square from −1 to 1."""
    centres = (torch.arange(8 * pixels) + 0.5) / (4 * pixels) - 1
    inside = (centres - x).hypot(centres[:, None] - y) < radius
    return torch.nn.functional.avg_pool2d(inside.float()[None], 8)


def quick_model(name):
    """A shipped model. Scattering in PyTorch's own form is slow, so that gets a coarse grid."""
    kind = {"scattering": paladmm.Scattering, "microwave": paladmm.Microwave}.get(name)
    return paladmm.load(name, physics=kind and kind(frequencies=[1e9, 2e9], pixels=16))


def signals_for(name, count=2):
    if name == "link":
        return qam_symbols(count, 64)
    if name.startswith("impedance"):
        return 1 + 9 * disc(64, 0.3).expand(count, -1, -1)
    if name in ("scattering", "microwave"):
        return 1 + (0.5 if name == "scattering" else 0.5 + 0.2j) * disc(16, 0.3).expand(
            count, -1, -1
        )
    return sparse_signals(count) if name.startswith("fiber") else smooth_images(count)


def image_stack(count, side=32):
    pixels = smooth_images(count, side, side).permute(0, 2, 3, 1).numpy()
    return np.rint(255 * pixels).astype(np.uint8)


def read_weights(path):
    return torch.load(path, weights_only=True)["state_dict"]


def same_weights(first, second, tolerance=0.0):
    first, second = read_weights(first), read_weights(second)
    return all(((first[key] - second[key]).abs() <= tolerance).all() for key in first)


def read_history(folder):
    with Path(folder, "metrics.csv").open() as file:
        return list(csv.DictReader(file))


def read_status(folder):
    return json.loads(Path(folder, "status.json").read_text())["status"]


def _wandb_log(path):
    from wandb.proto.wandb_internal_pb2 import Record

    content, position, payload = path.read_bytes(), 7, b""
    while position + 7 <= len(content):  # LevelDB's log format, after a 7-byte file header
        if (left := -position % 32768) in range(1, 7):
            position += left
            continue
        _, length, kind = struct.unpack_from("<IHB", content, position)
        payload += content[position + 7 : position + 7 + length]
        position += 7 + length
        if kind in (1, 4):  # a whole record, or the last part of one
            yield Record.FromString(payload)
            payload = b""


def wandb_runs(folder):
    paths = Path(folder).glob("wandb/offline-run-*/*.wandb")
    return [next(r.run for r in _wandb_log(path) if r.HasField("run")) for path in paths]


def wandb_summary_keys(folder):
    (path,) = Path(folder).glob("wandb/offline-run-*/*.wandb")
    return {i.key or "/".join(i.nested_key) for r in _wandb_log(path) for i in r.summary.update}


def wandb_records(folder):
    """The logged rows and the exit code of the one offline wandb run in a folder."""
    (path,) = Path(folder).glob("wandb/offline-run-*/*.wandb")
    rows, exit_code = [], None
    for record in _wandb_log(path):
        if items := record.history.item:
            rows.append({i.key or "/".join(i.nested_key): json.loads(i.value_json) for i in items})
        if record.HasField("exit"):
            exit_code = record.exit.exit_code
    return rows, exit_code
