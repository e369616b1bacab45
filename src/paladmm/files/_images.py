"""Reading and writing pictures at their full precision."""

from pathlib import Path
from typing import IO, NamedTuple

import imagecodecs
import numpy as np
import tifffile
from PIL import Image

from paladmm._errors import InputError

from ._arrays import Shape, decoding, read_npy, require_finite
from ._atomic import atomic_file

MAX_PIXELS = 64_000_000
PICTURE_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".webp")

_USUAL_CHANNELS = 4
_ORIENTATION_TAG = 274
_TIFF_MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


class Picture(NamedTuple):
    pixels: np.ndarray  # float32, H×W×(1 or 3), nominally in [0, 1]
    alpha: np.ndarray | None = None  # float32, H×W×1
    bits: int = 32  # 8, 16, or 32 for floats and anything deeper
    flat: bool = False  # grey, and stored without a channel axis
    profile: bytes | None = None  # ICC


def to_unit_range(samples: np.ndarray) -> np.ndarray:
    """Integers over their type's largest value; floats as they are."""
    if samples.dtype.kind in "bf":
        return samples.astype(np.float32)
    if samples.dtype.kind == "c":
        raise InputError("it holds complex values, not an image; is it for a fiber model?")
    if samples.dtype.kind == "i" and samples.dtype.itemsize > 2:
        raise InputError(f"{samples.dtype} has no white level; save uint8, uint16 or floats")
    return samples.astype(np.float32) / np.float32(np.iinfo(samples.dtype).max)


def require_channels_last(shape: Shape) -> None:
    if len(shape) == 3 and shape[0] <= _USUAL_CHANNELS < min(shape[1:]):
        raise InputError(
            f"shape {tuple(shape)} looks channels-first, but files hold pictures as H×W×C; "
            f"save np.moveaxis(picture, -3, -1)"
        )


def _require_pixels(shape: Shape) -> None:
    height, width = (*shape, 1, 1)[:2]
    if height * width > MAX_PIXELS:
        raise InputError(f"{width}×{height} is past the limit of {MAX_PIXELS // 10**6} megapixels")


def _upright(samples: np.ndarray, orientation: object) -> np.ndarray:
    if orientation in (5, 6, 7, 8):
        samples = samples.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        samples = samples[:, ::-1]
    return samples[::-1] if orientation in (3, 4, 7, 8) else samples


def _picture(samples: np.ndarray, bits: int | None = None, profile: bytes | None = None) -> Picture:
    """From H×W, or H×W×C with C of 1 (grey), 2 (and alpha), 3 (colour) or 4 (and alpha)."""
    values = np.atleast_3d(to_unit_range(samples))
    if samples.ndim not in (2, 3) or (samples.ndim == 3 and samples.shape[2] > 4):
        raise InputError(f"an image must be H×W or H×W×(1 to 4), got shape {samples.shape}")
    require_finite(values)
    bits = bits or (32 if samples.dtype.kind == "f" else 8 * samples.dtype.itemsize)
    if values.shape[2] % 2:
        return Picture(values, None, bits, samples.ndim == 2, profile)
    return Picture(values[..., :-1], values[..., -1:], bits, False, profile)


def read_image(path: Path) -> Picture:
    if path.suffix.lower() == ".npy":
        return _picture(read_npy(path, check=_require_pixels))
    with path.open("rb") as file:
        is_tiff = file.read(4) in _TIFF_MAGIC
    with decoding("image"):
        return _read_tiff(path) if is_tiff else _read_with_pillow(path)


def _read_with_pillow(path: Path) -> Picture:
    try:
        image = Image.open(path, formats=["PNG", "JPEG", "BMP", "WEBP"])
    except Image.DecompressionBombError:
        raise InputError(f"it is past the limit of {MAX_PIXELS // 10**6} megapixels") from None
    except Image.UnidentifiedImageError:
        raise InputError("it is not a PNG, JPEG, TIFF, BMP, WebP or .npy image") from None
    with image:
        _require_pixels((image.height, image.width))
        if getattr(image, "n_frames", 1) > 1 and image.format != "MPO":  # MPO: a camera's JPEG
            raise InputError("it is animated; save each frame as its own file")
        image.load()
        if image.format == "PNG":  # Pillow would cut 16-bit colour to 8 bits
            samples = imagecodecs.png_decode(path.read_bytes())
        else:
            mode = "L" if image.mode in ("1", "L") else "RGB"
            samples = np.asarray(image.convert(mode + "A" * image.has_transparency_data))
        profile = None if image.mode == "CMYK" else image.info.get("icc_profile")
        return _picture(_upright(samples, image.getexif().get(_ORIENTATION_TAG)), None, profile)


def _read_tiff(path: Path) -> Picture:
    with tifffile.TiffFile(path) as file:
        page = file.pages.first
        _require_pixels((page.imagelength, page.imagewidth))
        if page.samplesperpixel > 5 or page.imagedepth > 1:
            raise InputError(f"it has shape {page.shape}, which is not one grey or colour image")
        if (pages := sum(not other.aspage().is_reduced for other in file.pages)) > 1:
            raise InputError(f"it has {pages} pages; save each as its own file")
        samples = page.asarray()
        if page.axes.startswith("S"):
            samples = np.moveaxis(samples, 0, -1)
        samples = _upright(samples, page.tags.valueof(_ORIENTATION_TAG))
        kind, depth = tifffile.PHOTOMETRIC(page.photometric).name, page.bitspersample
        if kind == "PALETTE":
            assert page.colormap is not None
            return _picture(page.colormap.T[samples.astype(np.intp)])
        is_float = samples.dtype.kind == "f"
        if samples.dtype.kind == "u":  # 4 or 12 bits arrive in a wider type
            values = samples.astype(np.float32) / np.float32(2**depth - 1)
        else:
            values = to_unit_range(samples)
        profile, planes = page.tags.valueof("InterColorProfile"), np.atleast_3d(values)
        if kind == "MINISWHITE":
            planes[..., 0] = 1 - planes[..., 0]
        elif kind == "SEPARATED" and planes.shape[2] >= 4:
            colour = (1 - planes[..., :3]) * (1 - planes[..., 3:4])
            values, profile = np.concatenate([colour, planes[..., 4:]], 2), None
        elif kind not in ("MINISBLACK", "RGB") and not (kind == "YCBCR" and page.compression == 7):
            raise InputError(f"its colour space, {kind}, is not supported; convert it to RGB")
        if page.extrasamples == (tifffile.EXTRASAMPLE.ASSOCALPHA,):
            values[..., :-1] /= np.maximum(values[..., -1:], 1e-6)
        bits = 32 if is_float or depth > 16 else 16 if depth > 8 else 8
        return _picture(values, bits, profile)


def stored_bits(suffix: str, bits: int) -> int:
    """The depth at which a format keeps a picture of `bits`."""
    return {".npy": 32, ".tif": bits, ".tiff": bits, ".png": min(bits, 16)}.get(suffix.lower(), 8)


def write_image(path: Path, picture: Picture) -> None:
    """Integer formats clip to [0, 1]."""
    suffix, bits = path.suffix.lower(), stored_bits(path.suffix, picture.bits)
    samples, has_alpha = picture.pixels, picture.alpha is not None
    if picture.alpha is not None:
        if suffix in (".jpg", ".jpeg", ".bmp"):
            raise InputError(f"{suffix} cannot hold this image's alpha; use .png, .tif or .webp")
        samples = np.concatenate([samples, picture.alpha], 2)
    if bits < 32:
        samples = np.rint(samples.clip(0, 1) * (2**bits - 1)).astype(f"uint{bits}")
    if samples.shape[2] == 1 and (picture.flat or suffix != ".npy"):
        samples = samples[..., 0]
    samples = np.ascontiguousarray(samples)
    with atomic_file(path) as file:
        if suffix == ".npy":
            np.save(file, samples)
        elif suffix in (".tif", ".tiff"):
            tifffile.imwrite(
                file,
                samples,
                photometric="rgb" if picture.pixels.shape[2] == 3 else "minisblack",
                planarconfig="contig" if samples.ndim == 3 else None,
                extrasamples=["unassalpha"] if has_alpha else None,
                iccprofile=picture.profile,
                compression="zlib",
            )
        elif bits == 16:
            file.write(imagecodecs.png_encode(samples))
        else:
            _write_with_pillow(file, samples, suffix, picture.profile)


def _write_with_pillow(
    file: IO[bytes], samples: np.ndarray, suffix: str, profile: bytes | None
) -> None:
    options = {"quality": 95, "subsampling": 0, "lossless": True, "exact": True}
    kind = Image.registered_extensions()[suffix]
    try:
        Image.fromarray(samples).save(file, kind, icc_profile=profile, **options)
    except ValueError as error:  # WebP and JPEG limit a side's length
        raise InputError(f"{kind} cannot hold this image: {error}") from error
