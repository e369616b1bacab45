"""Downloads that are checked against their hash."""

import hashlib
import http.client
import socket
import sys
from pathlib import Path

import torch.hub

_SECONDS_OF_SILENCE = 30  # without a limit, a machine with no network may wait for ever


def download(url: str, target: Path, algorithm: str, hash_start: str) -> None:
    """Downloads `target`, unless it is there already. Its hash must start so."""
    if target.is_file() and _digest(target, algorithm).startswith(hash_start):
        return
    target.parent.mkdir(parents=True, exist_ok=True)
    usual = socket.getdefaulttimeout()
    socket.setdefaulttimeout(_SECONDS_OF_SILENCE)
    try:
        torch.hub.download_url_to_file(url, str(target), progress=sys.stderr.isatty())
    except http.client.HTTPException as error:
        raise OSError(str(error)) from error
    finally:
        socket.setdefaulttimeout(usual)
    if not _digest(target, algorithm).startswith(hash_start):
        target.unlink()
        raise OSError(f"what the server sent is incomplete, or has the wrong {algorithm} hash")


def _digest(path: Path, algorithm: str) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, algorithm).hexdigest()
