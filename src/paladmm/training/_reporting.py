"""What a run logs: a CSV, and a wandb run that is offline unless the user has set wandb up."""

import contextlib
import netrc
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pytorch_lightning import Callback, Trainer

from paladmm._config import Config
from paladmm.data._base import Signals
from paladmm.evaluation._figures import examples_figure, render
from paladmm.files._atomic import write_csv

from ._checkpointing import Progress

_PANELS_IN_A_RUN = 5


def wandb_mode(requested: str) -> str:
    """Never "online" without a key, because wandb would then prompt for one."""
    chosen = os.environ.get("WANDB_MODE", "online") if requested == "auto" else requested
    return "offline" if chosen == "online" and not _has_wandb_key() else chosen


def _has_wandb_key() -> bool:
    if os.environ.get("WANDB_API_KEY"):
        return True
    server = os.environ.get("WANDB_BASE_URL", "api.wandb.ai").split("//")[-1].rstrip("/")
    for path in (os.environ.get("NETRC"), Path.home() / ".netrc", Path.home() / "_netrc"):
        with contextlib.suppress(OSError, netrc.NetrcParseError):
            if path and server in netrc.netrc(path).hosts:
                return True
    return False


@contextlib.contextmanager
def wandb_run(config: Config, folder: Path) -> Iterator[Any]:
    """A run that ends as failed if the block raises."""
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    import wandb

    run = wandb.init(
        project=config.logger.project,
        name=f"{config.name}/{folder.name}",
        dir=folder.absolute(),  # wandb's service keeps the working folder it started in
        config=config.model_dump(),
        mode=wandb_mode(config.logger.mode),  # type: ignore[arg-type]
        settings=wandb.Settings(silent=True, console="off", disable_git=True),
    )
    try:
        yield run
    except BaseException:
        run.finish(exit_code=1)
        raise
    run.finish()


class Reporting(Callback):
    """Runs on the first rank, after `Checkpointing` has recorded the epoch."""

    def __init__(self, folder: Path, progress: Progress, data: Signals, run: Any) -> None:
        self._folder, self._progress, self._data, self._run = folder, progress, data, run

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        if not trainer.is_global_zero:
            return
        write_history(self._folder, self._progress)
        if self._run is None:
            return
        row = {key: value for key, value in self._progress.history[-1].items() if value is not None}
        every = max(1, module.config.trainer.max_epochs // _PANELS_IN_A_RUN)
        panel = {"val/examples": self._examples(module)} if module.epoch % every == 0 else {}
        self._run.log(row | panel, step=module.epoch)

    def _examples(self, module: Any) -> Any:
        import wandb

        batch = self._data.sample(4)
        estimate = module.model.solve(batch.y).x
        figure = examples_figure(module.model.physics, batch.x, batch.y, {"DU-PA-LADMM": estimate})
        return wandb.Image(render(figure))


def write_history(folder: Path, progress: Progress) -> None:
    write_csv(folder / "metrics.csv", progress.history)
