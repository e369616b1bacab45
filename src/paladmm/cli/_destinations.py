"""Where each input's result goes."""

import collections
import os
from collections.abc import Sequence
from pathlib import Path

from paladmm.base._errors import InputError
from paladmm.files._waveforms import WAVEFORM_SUFFIXES

from ._media import IMAGE_SUFFIXES, Media


def plan(
    sources: list[Path], out: str, media: Media, is_single: bool, beside: Sequence[str]
) -> dict[Path, Path]:
    """Returns each input file with its output.

    Args:
        media: of the outputs.
        is_single: whether the user named one file, so that `out` may be one too.
        beside: words in the names of an output's further files, which no other may take.
    """
    sources = list(dict.fromkeys(sources))
    target = Path(out)
    suffix = target.suffix.lower()
    is_folder = target.is_dir() or out.endswith(("/", os.sep)) or not suffix
    if not is_folder and is_single:
        if suffix not in media.writable:
            raise InputError(
                f"cannot write {suffix} for this model; use {' '.join(media.writable)}, "
                f"or end a folder's name with /"
            )
        return {sources[0]: target}
    if target.is_file() or (not is_folder and suffix in (*IMAGE_SUFFIXES, *WAVEFORM_SUFFIXES)):
        raise InputError(f"-o {out} is a file, where a folder is needed")

    stems = collections.Counter(source.stem.casefold() for source in sources)
    outputs, taken, ends = {}, set[str](), ["", *(f".{word}" for word in beside)]
    for source in sources:
        base = source.stem if stems[source.stem.casefold()] == 1 else source.name.replace(".", "_")
        name, copy = base, 1
        while taken & (own := {f"{name}{end}".casefold() for end in ends}):
            copy += 1
            name = f"{base}_{copy}"
        taken |= own
        outputs[source] = target / (name + media.output_suffix(source))
    return outputs
