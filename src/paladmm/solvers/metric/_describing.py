"""One description of any kind of signal: on a grid, on a mesh, or in named parts."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from paladmm.base._errors import InputError
from paladmm.physics._named import WHOLE, Packing

from ._canvas import Canvas, Picture, canvas_of, mesh_modes, mesh_picture
from ._coordinates import Blocks, Fields, Whitening
from ._finding_fields import Guesses, find_fields, require_variety, sign_treatments
from ._statistics import find_whitening


class Description(NamedTuple):
    fields: Fields
    whitening: Whitening
    canvas: Canvas
    guesses: dict[str, Guesses]  # for each part


def describe(
    x: Tensor,
    held: Tensor,
    given: Guesses,
    most_axes: int = 1024,
    packing: Packing | None = None,
    points: np.ndarray | None = None,
) -> Description:
    """Returns the coordinates of the training signals x, checked on `held` out ones."""
    require_variety(x)
    parts, others = ({WHOLE: v} if packing is None else packing.unpack(v) for v in (x, held))
    on_mesh = {} if points is None else _on_mesh(parts, len(points))
    found, guesses = {}, {}
    for name, part in parts.items():
        may_hold_fields = packing is None or part.ndim > 2
        own = given._replace(fields=on_mesh.get(name, given.fields if may_hold_fields else "auto"))
        if packing is not None and given.positive == "free":  # the other parts may have no sign
            own = own._replace(positive=sign_treatments(part)[0])
        found[name], guesses[name] = find_fields(_with_axis(part), _with_axis(others[name]), own)
    fields = found[WHOLE] if packing is None else _in_one_row(found, packing, x)
    canvas, blocks = Canvas(), Blocks()
    if packing is not None or points is not None:
        canvas, blocks = _canvas_and_blocks(found, on_mesh, points)
    whitening = find_whitening(fields.of(x), fields.of(held), most_axes, blocks)
    return Description(fields, whitening, canvas.to(x.real.dtype), guesses)


def _with_axis(part: Tensor) -> Tensor:
    return part if part.ndim > 1 else part[:, None]


def _on_mesh(parts: Mapping[str, Tensor], count: int) -> dict[str, str]:
    """Returns the parts that have an entry for each point, each with where its fields are."""
    found = {}
    for name, part in parts.items():
        if part.ndim in (2, 3) and count in part.shape[1:]:
            found[name] = (
                "none" if part.ndim == 2 else "first" if part.shape[2] == count else "last"
            )
    if not found:
        shapes = ", ".join(str(tuple(part.shape[1:])) for part in parts.values())
        raise InputError(f"points has {count} rows, but a signal has shape {shapes}")
    return found


def _in_one_row(found: Mapping[str, Fields], packing: Packing, rows: Tensor) -> Fields:
    """Returns the parts' fields as one. In an error, each part counts as much as any other."""
    size = rows.shape[1]
    places = packing.unpack(torch.arange(size, dtype=torch.float64)[None])
    order = [own.arranged(_with_axis(places[name])).flatten() for name, own in found.items()]
    names = ("warp", "offset", "scale", "low", "high", "floor")
    joined = {k: [own.get_buffer(k).flatten() for own in found.values()] for k in names}
    joined["spread"] = [
        own.spread.flatten() * math.sqrt(own.spread.numel() * len(found) / size)
        for own in found.values()
    ]
    form = torch.tensor([0.0, 0.0, size])
    tensors = {name: torch.cat(parts)[None] for name, parts in joined.items()}
    return Fields(form=form, order=torch.cat(order), **tensors).to(rows.dtype)


def _canvas_and_blocks(
    found: Mapping[str, Fields], on_mesh: Mapping[str, str], points: np.ndarray | None
) -> tuple[Canvas, Blocks]:
    pictures, shapes, first = [], [], 0
    for name, own in found.items():
        numbers = first + torch.arange(own.offset.numel()).view(own.offset.shape)
        first += numbers.numel()
        if points is not None and name in on_mesh:
            pictures.append(mesh_picture(numbers, points))
        else:
            pictures.append(Picture(numbers, torch.ones_like(numbers, dtype=torch.bool)))
        shapes.append([name in on_mesh, *numbers.shape, *[0] * (4 - numbers.ndim)])
    modes = torch.zeros(0) if points is None else mesh_modes(points)
    return canvas_of(pictures), Blocks(shapes=torch.tensor(shapes).float(), modes=modes)
