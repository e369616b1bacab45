"""What the loggers are shown. wandb makes a panel of each key, so it gets only a few."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from pytorch_lightning.loggers import Logger, TensorBoardLogger, WandbLogger

from paladmm.evaluation._plots import parameter_names
from paladmm.evaluation._report import Report
from paladmm.evaluation._score import Score

_STEP = "trainer/global_step"
_LOWER_IS_BETTER = ("train/loss_step", "train/loss", "train/diverged", "train/skipped_steps")


class Dashboard(WandbLogger):
    """Leaves out the intervals and the schedule's many values, which metrics.csv has."""

    def __init__(self, run: Any, folder: Path, scores: Mapping[str, Score]) -> None:
        super().__init__(experiment=run, save_dir=folder)
        run.define_metric("*", step_metric=_STEP, step_sync=True)
        for key in (_STEP, "epoch"):
            run.define_metric(key, hidden=True)
        best = dict.fromkeys([*_LOWER_IS_BETTER, "val/loss", "val/diverged"], "min")
        for name, score in scores.items():
            best[f"val/{name}"] = {True: "max", False: "min", None: "last"}[score.higher_is_better]
        for key, summary in best.items():
            run.define_metric(key, step_metric=_STEP, summary=summary)

    def log_metrics(self, metrics: Mapping[str, Any], step: int | None = None) -> None:
        shown = {
            key: value
            for key, value in metrics.items()
            if not key.endswith("_ci95") and not key.startswith("schedule/")
        }
        super().log_metrics(shown, step)

    def log_report(self, report: Report, step: int) -> None:
        import wandb

        headline = {f"test/{name}" for name in report.scores}
        known = {key: value for key, value in report.metrics.items() if value is not None}
        self.experiment.summary.update({k: v for k, v in known.items() if k not in headline})
        keys = list(dict.fromkeys(key for row in report.results.values() for key in row))
        rows = [[report.titles[k], *map(row.get, keys)] for k, row in report.results.items()]
        shown: dict[str, Any] = {"test/results": wandb.Table(["method", *keys], rows)}
        for name in parameter_names(report.schedules):
            lines = {title: own[name] for title, own in report.schedules.items() if name in own}
            iterations = [list(range(1, len(values) + 1)) for values in lines.values()]
            shown[f"schedule/{name}"] = wandb.plot.line_series(
                iterations, [*map(list, lines.values())], list(lines), name, "Iteration"
            )
        super().log_metrics(shown | {k: v for k, v in known.items() if k in headline}, step)


def shows_images(logger: Any) -> bool:
    return isinstance(logger, WandbLogger | TensorBoardLogger)


def log_images(loggers: list[Logger], images: dict[str, Image.Image], step: int) -> None:
    for logger in loggers:
        if isinstance(logger, WandbLogger):
            import wandb

            logger.log_metrics({key: wandb.Image(image) for key, image in images.items()}, step)  # type: ignore[misc]
        elif isinstance(logger, TensorBoardLogger):
            for key, image in images.items():
                logger.experiment.add_image(key, np.asarray(image), step, dataformats="HWC")


def log_report(loggers: list[Logger], report: Report, step: int) -> None:
    """Logs an evaluation. The baselines are a table in wandb, and scalars elsewhere."""
    scalars = report.metrics
    for label, row in report.results.items():
        if label != report.first:
            scalars |= {f"baselines/{label.replace('/', '-')}/{k}": v for k, v in row.items()}
    if any(map(shows_images, loggers)):
        images = {}
        for path in report.figures:
            key = f"test/{path.stem}"  # a logger keeps one kind of value under a key
            with Image.open(path) as image:
                images[f"{key}_figure" if key in {*scalars, "test/results"} else key] = image.copy()
        log_images(loggers, images, step)
    for logger in loggers:
        if isinstance(logger, Dashboard):
            logger.log_report(report, step)
        else:
            logger.log_metrics({key: v for key, v in scalars.items() if v is not None}, step)


def log_model(loggers: list[Logger], checkpoint: Path) -> None:
    """Gives wandb a checkpoint, under the names that Lightning's own `log_model` would."""
    for run in (logger.experiment for logger in loggers if isinstance(logger, Dashboard)):
        run.log_artifact(checkpoint, name=f"model-{run.id}", type="model", aliases=["best"])
