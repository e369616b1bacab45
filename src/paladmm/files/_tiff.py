"""TIFF: single pictures, many bands, and stacks."""

import math
from pathlib import Path
from typing import IO, Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from paladmm.base._errors import InputError

from ._arrays import require_size
from ._picture import Picture, Stack, as_picture, require_pixels, to_unit_range, upright

_THUMBNAIL_SIDE = 512
_ALPHAS = (tifffile.EXTRASAMPLE.ASSOCALPHA, tifffile.EXTRASAMPLE.UNASSALPHA)
_LARGEST = 2**32 - 2**25  # bytes, in a plain TIFF
_IMAGEJ_TYPES = ("uint8", "uint16", "float32")
_OME_KEPT = ("PhysicalSize", "TimeIncrement")
_IMAGEJ_KEPT = ("spacing", "unit", "yunit", "zunit", "tunit", "finterval", "fps", "mode", "Labels")


def _area(series: Any) -> int:
    return series.keyframe.imagelength * series.keyframe.imagewidth


def _full_size_series(file: tifffile.TiffFile) -> list[Any]:
    """Returns the series but for thumbnails, masks and a pyramid's lower levels: one stack."""
    largest = max(file.series, key=_area)
    kept = []
    for series in file.series:
        page = series.keyframe
        is_small = 4 * _area(series) <= _area(largest) and _area(series) <= _THUMBNAIL_SIDE**2
        if series is largest or not (
            page.is_reduced or page.is_mask or (is_small and len(series) == 1)
        ):
            kept.append(series)
    if len({(series.shape, series.dtype) for series in kept}) > 1:
        shapes = ", ".join(str(series.shape) for series in kept[:4])
        raise InputError(
            f"it holds pictures of different kinds ({shapes}); save each as its own file"
        )
    return kept


def read_tiff(path: Path) -> Picture:
    with tifffile.TiffFile(path) as file:
        found = _full_size_series(file)
        page, axes, shape = found[0].keyframe, found[0].axes, found[0].shape
        require_pixels((page.imagelength, page.imagewidth))
        require_size((len(found), *shape))
        if sum(page is None for series in found for page in series) > 0:
            raise InputError("truncated: some of the stack's planes are missing")
        samples = (
            np.stack([series.asarray() for series in found]) if found[1:] else found[0].asarray()
        )
        axes = "I" * (len(found) > 1) + axes
        planar = "S" in axes and not axes.endswith("S")
        plane = (page.imagelength, page.imagewidth, page.samplesperpixel)
        samples = np.moveaxis(samples, axes.index("S"), -1) if planar else samples
        count = samples.size // math.prod(plane)
        leading = samples.shape[
            : next(n for n in range(samples.ndim + 1) if math.prod(samples.shape[:n]) == count)
        ]
        samples = upright(samples.reshape(count, *plane), page.tags.valueof("Orientation"))
        picture = _decoded(samples if count > 1 else samples[0], page)
        stack = Stack(leading, axes[: len(leading)]) if count > 1 else None
        return picture._replace(
            options=_metadata(file, page),
            stack=stack,
            planar=planar,
            flat=plane[2] == picture.pixels.shape[-1] == 1,
        )


def _escaped(value: Any) -> Any:
    """Returns text as ImageJ writes it, in ASCII: µm is \\u00B5m."""
    if not isinstance(value, str):
        return value
    return "".join(c if c.isascii() else f"\\u{ord(c):04X}" for c in value)


def _metadata(file: tifffile.TiffFile, page: Any) -> dict[str, Any]:
    options: dict[str, Any] = {"imagej": file.is_imagej, "ome": file.is_ome, "metadata": {}}
    if file.is_imagej and file.imagej_metadata:
        options["metadata"] = {
            k: _escaped(v) for k, v in file.imagej_metadata.items() if k in _IMAGEJ_KEPT
        }
    if file.is_ome and file.ome_metadata:
        elements = ElementTree.fromstring(file.ome_metadata).iter()
        pixels = next((e.attrib for e in elements if e.tag.endswith("Pixels")), {})
        options["metadata"] = {k: v for k, v in pixels.items() if k.startswith(_OME_KEPT)}
    if page.tags.valueof("XResolution") and min(page.resolution) > 0:
        options |= {"resolution": page.resolution, "resolutionunit": page.resolutionunit}
    return options


def _decoded(samples: np.ndarray, page: Any) -> Picture:
    kind, depth = tifffile.PHOTOMETRIC(page.photometric).name, page.bitspersample
    if kind == "PALETTE":
        return as_picture(page.colormap.T[samples[..., 0].astype(np.intp)], False)
    if samples.dtype.kind == "u":  # 4 or 12 bits arrive in a wider type
        values = samples.astype(np.float32) / np.float32(2**depth - 1)
    else:
        values = to_unit_range(samples)
    profile = page.tags.valueof("InterColorProfile")
    has_alpha = bool(page.extrasamples) and page.extrasamples[-1] in _ALPHAS
    if kind == "MINISWHITE":
        shades = values[..., : values.shape[-1] - has_alpha]
        shades[...] = 1 - shades
    elif kind == "SEPARATED" and values.shape[-1] >= 4:
        colour = (1 - values[..., :3]) * (1 - values[..., 3:4])
        values, profile = np.concatenate([colour, values[..., 4:]], -1), None
    elif kind not in ("MINISBLACK", "RGB") and not (kind == "YCBCR" and page.compression == 7):
        raise InputError(f"its colour space, {kind}, is not supported; convert it to RGB")
    if has_alpha and page.extrasamples[-1] == tifffile.EXTRASAMPLE.ASSOCALPHA:
        values[..., :-1] /= np.maximum(values[..., -1:], 1e-6)
    bits = 32 if samples.dtype.kind == "f" or depth > 16 else 16 if depth > 8 else 8
    return as_picture(values, has_alpha, bits=bits, profile=profile, is_colour="MINIS" not in kind)


def write_tiff(file: IO[bytes], samples: np.ndarray, picture: Picture) -> None:
    """Writes `samples` of shape (…, H, W, C), with the alpha if there is one."""
    channels, bands = samples.shape[-1], picture.pixels.shape[-1]
    is_colour = bands == 3 if picture.is_colour is None else picture.is_colour
    extras = ["unspecified"] * (bands - (3 if is_colour else 1))
    extras += ["unassalpha"] * (picture.alpha is not None)
    planar, axes = picture.planar and channels > 1, "YXS"
    if channels == 1:
        samples, axes = samples[..., 0], "YX"
    elif planar:
        samples, axes = np.moveaxis(samples, -1, -3), "SYX"
    options, leading = dict(picture.options or {}), picture.stack.axes if picture.stack else ""
    if options.get("imagej") and (
        set(leading) - set("TZC")
        or extras
        or (is_colour and samples.itemsize > 1)
        or samples.dtype.name not in _IMAGEJ_TYPES
    ):
        options["imagej"] = False  # that format has no room for these
    kind = {key: options.pop(key, False) for key in ("imagej", "ome")}
    # OME has no axis for the stage's positions: each is a series of its own.
    has_positions = kind["ome"] and leading.startswith("I")
    if leading or any(kind.values()):
        options["metadata"] = options.get("metadata", {}) | {"axes": leading[has_positions:] + axes}
    with tifffile.TiffWriter(
        file, bigtiff=samples.nbytes > _LARGEST and not kind["imagej"], **kind
    ) as writer:
        for series in samples if has_positions else [samples]:
            writer.write(
                np.ascontiguousarray(series),
                photometric="rgb" if is_colour else "minisblack",
                planarconfig=None if channels == 1 else "separate" if planar else "contig",
                extrasamples=extras or None,
                iccprofile=picture.profile,
                compression=None if kind["imagej"] else "zlib",
                **options,
            )
