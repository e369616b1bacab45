"""Downloads, against a server on loopback."""

import hashlib
import http.server
import threading
import time
from pathlib import Path

import pytest

from paladmm.files import _download

CONTENT = bytes(range(256)) * 40
DIGEST = hashlib.sha256(CONTENT).hexdigest()[:8]


class _Unreliable(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        server = self.server
        start = int(self.headers.get("Range", "bytes=0-")[6:-1]) if server.resumes else 0
        server.starts.append(start)
        self.send_response(206 if start else 200)
        self.send_header("Content-Length", str(len(CONTENT) - start))
        self.end_headers()
        time.sleep(server.pause)
        self.wfile.write(server.content[start : start + server.most])

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with http.server.HTTPServer(("127.0.0.1", 0), _Unreliable) as server:
        vars(server).update(content=CONTENT, most=len(CONTENT), resumes=True, pause=0, starts=[])
        url = f"http://127.0.0.1:{server.server_port}/file"
        server.fetch = lambda: _download.download(url, Path("file"), "sha256", DIGEST)
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


def test_a_slow_server_that_keeps_hanging_up_is_waited_for_and_resumed(server, monkeypatch):
    monkeypatch.setattr(_download, "_SECONDS_TO_CONNECT", 0.2)
    server.most, server.pause = 4000, 0.3
    server.fetch()
    assert Path("file").read_bytes() == CONTENT and server.starts == [0, 4000, 8000]


def test_a_failed_download_is_kept_for_the_next_and_never_taken_for_the_file(server):
    server.most, server.resumes = 4000, False
    with pytest.raises(OSError, match="closed early"):
        server.fetch()
    assert not Path("file").exists()
    server.most, server.resumes = len(CONTENT), True
    server.fetch()
    assert Path("file").read_bytes() == CONTENT and server.starts[-1] == 4000


def test_a_wrong_file_is_refused_and_a_wrong_cached_one_is_replaced(server):
    server.content = CONTENT[::-1]
    with pytest.raises(OSError, match="wrong sha256"):
        server.fetch()
    assert not list(Path().iterdir())
    server.content = CONTENT
    Path("file").write_bytes(CONTENT[:100])
    Path("file.partial").write_bytes(b"stale")
    for _ in range(2):
        server.fetch()
    assert Path("file").read_bytes() == CONTENT and server.starts == [0, 5, 0]
