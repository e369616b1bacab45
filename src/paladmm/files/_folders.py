"""Output folders: no two runs share one, and each says how its run ended."""

import contextlib
import itertools
import json
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from paladmm.base._errors import InputError, first_line
from paladmm.base._stopping import if_aborted

from ._atomic import write_json

SWEPT = "swept.json"  # in the folder of a sweep's job: its values of the swept keys
_LOCK = ".lock"


def require_unused(folder: Path) -> None:
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        resume = f", or continue it with resume={folder}" if (folder / "last.ckpt").exists() else ""
        raise InputError(f"{folder} exists and is not an empty folder; choose another out={resume}")


def claim_folder(chosen: Path | None, parent: Path) -> Path:
    """Returns the user's folder if it is unused, or a new one in `parent`, named for the time."""
    if chosen is not None:
        require_unused(chosen)
        chosen.mkdir(parents=True, exist_ok=True)
        return chosen
    parent.mkdir(parents=True, exist_ok=True)
    stamp = time.strftime("%Y-%m-%d_%H-%M-%S")
    for number in itertools.count():
        folder = parent / (f"{stamp}_{number}" if number else stamp)
        with contextlib.suppress(FileExistsError):
            folder.mkdir()
            break
    return folder


@contextlib.contextmanager
def hold_folder(folder: Path) -> Iterator[None]:
    """Keeps a second process out. The system drops the lock however the holder dies."""
    with (folder / _LOCK).open("w") as file:
        if sys.platform != "win32":
            import fcntl

            try:
                fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except (BlockingIOError, PermissionError):
                raise InputError(f"another run is writing to {folder}") from None
            except OSError:
                pass  # some network file systems have no locks
        yield


def write_status(folder: Path, status: str, **details: str) -> None:
    write_json(folder / "status.json", {"status": status} | details)


def read_status(folder: Path) -> str | None:
    path = folder / "status.json"
    return json.loads(path.read_bytes())["status"] if path.exists() else None


@contextlib.contextmanager
def track_status(folder: Path) -> Iterator[None]:
    write_status(folder, "running")
    try:
        with if_aborted(lambda: write_status(folder, "interrupted")):
            yield
    except BaseException as error:
        with contextlib.suppress(OSError):  # a full disk may be the very cause
            if isinstance(error, Exception):
                write_status(folder, "failed", error=first_line(error))
            else:
                write_status(folder, "interrupted")
        raise
    write_status(folder, "finished")


def files_in_folder(folder: Path, suffixes: tuple[str, ...]) -> list[Path]:
    """Returns the measurements directly in a folder, without hidden files or our own plots."""
    return sorted(
        file
        for file in folder.iterdir()
        if file.suffix.lower() in suffixes
        and not (file.is_dir() or file.name.startswith(".") or file.name.endswith(".plot.png"))
        and not (file.suffix == ".sigmf-data" and file.with_suffix(".sigmf-meta").exists())
    )
