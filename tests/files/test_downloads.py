"""Downloads, against a server on loopback."""

import hashlib
import http.server
import socket
import threading
import time
from pathlib import Path

import pytest

from paladmm.files import _download

CONTENT = bytes(range(256)) * 40
DIGEST = hashlib.sha256(CONTENT).hexdigest()[:8]


class _Unreliable(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests += 1
        self.send_response(200)
        self.send_header("Content-Length", str(len(CONTENT)))
        self.end_headers()
        time.sleep(self.server.pause)
        self.wfile.write(self.server.content)

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with http.server.HTTPServer(("127.0.0.1", 0), _Unreliable) as server:
        vars(server).update(content=CONTENT, pause=0, requests=0)
        url = f"http://127.0.0.1:{server.server_port}/file"
        server.fetch = lambda: _download.download(url, Path("file"), "sha256", DIGEST)
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


def test_a_silent_server_is_given_up(server, monkeypatch):
    monkeypatch.setattr(_download, "_SECONDS_OF_SILENCE", 0.05)
    server.pause = 0.2
    with pytest.raises(OSError, match="timed out"):
        server.fetch()
    assert not list(Path().iterdir()) and socket.getdefaulttimeout() is None


@pytest.mark.parametrize("sent", [CONTENT[::-1], CONTENT[:4000]], ids=["wrong", "cut off"])
def test_a_wrong_file_is_refused_and_a_wrong_cached_one_is_replaced(server, sent):
    server.content = sent
    with pytest.raises(OSError, match="wrong sha256"):
        server.fetch()
    assert not list(Path().iterdir())
    server.content = CONTENT
    Path("file").write_bytes(CONTENT[:100])
    for _ in range(2):
        server.fetch()
    assert Path("file").read_bytes() == CONTENT and server.requests == 2
