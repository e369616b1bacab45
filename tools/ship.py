"""Copy a finished run's best model into checkpoints/:  python tools/ship.py RUN_FOLDER"""

import sys
from pathlib import Path

from paladmm.files._checkpoint import read_checkpoint, write_checkpoint

content = read_checkpoint(sys.argv[1])
config = content["config"]
# Local files mean nothing elsewhere; the default source has the same CIFAR-10 images.
if config["data"]["kind"] == "images":
    config["data"] |= {"source": "cifar10", "test_source": None}
config["evaluation"]["lpips_backbone"] = None
write_checkpoint(Path(__file__).parents[1] / "checkpoints" / f"{config['name']}.ckpt", content)
