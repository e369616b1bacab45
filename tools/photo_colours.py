"""Train a photo model on with varied colours, in two passes of 20 minutes on one core.

python tools/photo_colours.py MODEL BSDS500 OUTPUT
"""

import sys
from typing import Any

from pytorch_lightning import Trainer

import paladmm
from paladmm.base._memory import keep_freed_memory
from paladmm.problems.diffusion._photos import _SHARES

given, source, output = sys.argv[1:]


def train(start: str, epochs: int, rates: dict[str, Any], **settings: Any) -> None:
    module = paladmm.UnrolledModule.load_from_checkpoint(start, **rates).train()
    data = paladmm.PhotoDataModule(
        module.model.physics, source=source, val_size=400, recoloured_share=0.2, **settings
    )
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    Trainer(max_epochs=epochs, limit_val_batches=0, accelerator="cpu", **quiet).fit(module, data)
    paladmm.save(module.model, output)


keep_freed_memory()
train(given, 3, {"lr": 1e-3, "prior_lr": 5e-4, "muon_lr": 3e-3})
# The first pass costs a little under signal-dependent noise, so the second sees more of that.
_SHARES["signal"] *= 1.8
_SHARES |= {kind: share / sum(_SHARES.values()) for kind, share in _SHARES.items()}
train(output, 1, {"lr": 6e-4, "prior_lr": 3e-4, "muon_lr": 2e-3}, plain_share=0.4, train_size=24000)
