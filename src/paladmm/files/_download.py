"""Downloads that resume and are checked. torch's and torchvision's do neither reliably."""

import hashlib
import http.client
import urllib.error
import urllib.request
from pathlib import Path

from tqdm import tqdm

_SECONDS_TO_CONNECT = 8  # so that a machine with no network says so soon
_SECONDS_OF_SILENCE = 120
_FRUITLESS_TRIES = 3
_CHUNK = 2**16


class _Patient:
    """A connection that is quick to give up on connecting, and slow to give up on reading."""

    def connect(self) -> None:
        super().connect()  # type: ignore[misc]
        self.sock.settimeout(_SECONDS_OF_SILENCE)  # type: ignore[attr-defined]


class _Http(_Patient, http.client.HTTPConnection):
    pass


class _Https(_Patient, http.client.HTTPSConnection):
    pass


class _Handler(urllib.request.HTTPHandler, urllib.request.HTTPSHandler):
    def http_open(self, request: urllib.request.Request) -> http.client.HTTPResponse:
        return self.do_open(_Http, request)

    def https_open(self, request: urllib.request.Request) -> http.client.HTTPResponse:
        return self.do_open(_Https, request)


def _has_hash(path: Path, algorithm: str, start: str) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return hashlib.file_digest(file, algorithm).hexdigest().startswith(start)


def _size(path: Path) -> int:
    return path.stat().st_size if path.exists() else 0


def _fetch_rest(url: str, partial: Path) -> None:
    done = _size(partial)
    request = urllib.request.Request(url, headers={"Range": f"bytes={done}-"} if done else {})
    try:
        response = urllib.request.build_opener(_Handler).open(request, timeout=_SECONDS_TO_CONNECT)
    except urllib.error.HTTPError as error:
        if done and error.code == http.HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
            return
        raise
    done = done if response.status == http.HTTPStatus.PARTIAL_CONTENT else 0
    total = done + int(response.headers.get("Content-Length", 0))
    partial.parent.mkdir(parents=True, exist_ok=True)
    bar = tqdm(
        None, partial.stem, total, False, initial=done, unit="B", unit_scale=True, disable=None
    )
    with response, bar, partial.open("ab" if done else "wb", buffering=0) as file:
        while chunk := response.read1(_CHUNK):
            bar.update(file.write(chunk))
    if _size(partial) < total:
        raise ConnectionError("the connection closed early")


def download(url: str, target: Path, algorithm: str, hash_start: str) -> None:
    """Downloads `target`, whose hash must start so. A failed call's part is kept for the next."""
    if _has_hash(target, algorithm, hash_start):
        return
    partial = target.with_name(target.name + ".partial")
    inherited, furthest, fruitless = partial.exists(), _size(partial), 0
    while True:
        try:
            _fetch_rest(url, partial)
            break
        except (OSError, http.client.HTTPException) as error:
            fruitless = 0 if _size(partial) > furthest else fruitless + 1
            furthest = max(furthest, _size(partial))
            if fruitless >= _FRUITLESS_TRIES or not furthest:
                raise OSError(str(error)) from error
    if _has_hash(partial, algorithm, hash_start):
        partial.replace(target)
        return
    partial.unlink()
    if not inherited:
        raise OSError(f"what the server sent has the wrong {algorithm} hash")
    download(url, target, algorithm, hash_start)
