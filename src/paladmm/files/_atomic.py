"""Writing files so that a crash leaves either the old content or the new."""

import contextlib
import csv
import io
import json
import os
import secrets
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO

from paladmm.base._stopping import if_aborted

from ._guard import require_no_input


@contextlib.contextmanager
def atomic_file(path: Path) -> Iterator[IO[bytes]]:
    require_no_input(path)
    partial = path.with_name(f".{secrets.token_hex(6)}.partial")
    try:
        with if_aborted(partial.unlink), partial.open("x+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        partial.unlink(missing_ok=True)


def write_atomically(path: Path, content: str | bytes) -> None:
    with atomic_file(path) as file:
        file.write(content.encode() if isinstance(content, str) else content)


def write_json(path: Path, content: object) -> None:
    write_atomically(path, json.dumps(content, indent=2) + "\n")


def write_csv(path: Path, rows: Sequence[Mapping[str, object]]) -> None:
    text, columns = io.StringIO(), list(dict.fromkeys(key for row in rows[::-1] for key in row))
    writer = csv.DictWriter(text, columns, lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    write_atomically(path, text.getvalue())
