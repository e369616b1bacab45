"""Where the configs and shipped models are: inside a wheel, or at the top of a checkout."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[1]
_ROOT = _PACKAGE / "_bundled" if (_PACKAGE / "_bundled").is_dir() else _PACKAGE.parents[1]

CONFIGS = _ROOT / "configs"


def shipped_models() -> dict[str, Path]:
    return {path.stem: path for path in sorted((_ROOT / "checkpoints").glob("*.ckpt"))}
