"""Give shipped models their error bars:  python tools/ship_error_bars.py DATA_FOLDER [NAME ...]

DATA_FOLDER holds cifar10-train.npy, cifar10-test.npy and bsds500/. The weights stay as they are.
"""

import sys
from pathlib import Path

import paladmm
from paladmm.files._bundled import shipped_models
from paladmm.models._checkpoint import pack, read_checkpoint, write_checkpoint

folder = Path(sys.argv[1]).resolve()
CIFAR = {
    "data.source": str(folder / "cifar10-train.npy"),
    "data.test_source": str(folder / "cifar10-test.npy"),
}
ALL_POWERS = {"data.power_offsets": [-8.5, 0.5], "data.val_size": 768, "data.batch_size": 4}
# By the kind of data: the samples and steps for the widths, and the data's settings.
RECIPES = {
    "sparse": (4096, 2000, {"data.val_size": 8192}),
    "images": (1840, 1500, CIFAR),
    "photos": (2000, 3000, {"data.source": str(folder / "bsds500")}),
    "symbols": (768, 4000, {"data.eval_batch_size": 4} | ALL_POWERS),
    "tanks": (768, 2000, {"data.val_size": 512, "data.eval_batch_size": 8}),
    "objects": (256, 2000, {"data.val_size": 128}),
    "materials": (256, 2000, {"data.val_size": 104, "data.other_rigs": 0.6}),
}

for name in sys.argv[2:] or shipped_models():
    content = read_checkpoint(name)
    samples, steps, settings = RECIPES[content["config"]["data"]["kind"]]
    print(name, flush=True)
    packed = pack(paladmm.add_error_bars(name, settings, samples=samples, steps=steps))
    content |= {key: packed[key] for key in ("format_version", "domain", "receiver", "error_bars")}
    write_checkpoint(Path(__file__).parents[1] / "checkpoints" / f"{name}.ckpt", content)
