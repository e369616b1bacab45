"""Copy a finished run's best model into checkpoints/:  python tools/ship.py RUN_FOLDER"""

import sys
from pathlib import Path

from paladmm.models._checkpoint import read_checkpoint, write_checkpoint
from paladmm.training.experiments._compose import compose_config

content = read_checkpoint(sys.argv[1])
config = content["config"]
# Local files mean nothing elsewhere, and how the run was logged and tested is not the model's.
published = compose_config([f"experiment={config['name']}"]).model_dump()
config |= {key: published[key] for key in ("evaluation", "logger")}
config["data"] = published["data"] | config["data"]
if "source" in config["data"]:
    config["data"] |= {"source": Path(published["data"]["source"]).name, "test_source": None}
else:  # simulated test samples move no other split
    config["data"]["test_size"] = published["data"]["test_size"]
write_checkpoint(Path(__file__).parents[1] / "checkpoints" / f"{config['name']}.ckpt", content)
