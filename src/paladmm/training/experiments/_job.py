"""One job of a sweep, in its own process, so that a crash ends it alone and DDP can relaunch it."""

import os
import re
import signal
import subprocess
import sys
import threading
from pathlib import Path
from typing import Any

from paladmm.base._stopping import if_aborted
from paladmm.files._atomic import write_json
from paladmm.files._folders import SWEPT, read_status, write_status

_KEPT_BYTES = 20_000  # the last ones of a job's stderr
_LAST_WORDS = re.compile(
    r"^paladmm: error: (.+)|^Traceback \(most recent call last\):\n(?:[ \t].*\n)*(.+)", re.MULTILINE
)


def run_job(words: list[str], folder: Path, number: int, swept: dict[str, str]) -> None:
    """Leaves status.json and swept.json in the folder, however the job or this process ends."""
    command = [sys.executable, "-m", "paladmm", "train", *words, f"out={folder}"]
    variables = dict(os.environ)
    if shared_id := variables.get("WANDB_RUN_ID"):  # each job is a run of its own
        variables["WANDB_RUN_ID"] = f"{shared_id}-{number}"

    def note_ending(status: str, **details: str) -> None:
        write_json(folder / SWEPT, swept)  # not before, as a run takes only an empty folder
        if read_status(folder) in (None, "running"):  # it was killed, or refused before it began
            write_status(folder, status, **details)

    process, said = subprocess.Popen(command, env=variables, stderr=subprocess.PIPE), bytearray()
    reader = threading.Thread(target=_pass_on, args=(process.stderr, said), daemon=True)
    reader.start()
    with if_aborted(lambda: note_ending("interrupted")):
        try:
            code = process.wait()
        except BaseException:
            process.send_signal(signal.SIGTERM)
            process.wait()
            note_ending("interrupted")
            raise
    reader.join(timeout=5)  # a process that the job left behind may hold the pipe open
    note_ending("failed", error=_cause(code, said.decode(errors="replace")))


def _pass_on(stream: Any, said: bytearray) -> None:
    with stream:
        while piece := stream.read1():
            os.write(2, piece)
            said[:] = (said + piece)[-_KEPT_BYTES:]


def _cause(code: int, said: str) -> str:
    if code < 0:
        return f"the job was ended by a signal: {signal.strsignal(-code)}"
    messages = _LAST_WORDS.findall(said.replace("\r\n", "\n").replace("\r", "\n"))
    return "".join(messages[-1]) if messages else f"the job exited with code {code}"
