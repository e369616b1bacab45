"""Reading and writing pictures at their full precision."""

from pathlib import Path
from typing import IO

import numpy as np
from PIL import Image

from paladmm.base._errors import InputError

from ._arrays import Shape, decoding, read_npy
from ._atomic import atomic_file
from ._picture import (
    MAX_PIXELS,
    Picture,
    Stack,
    as_picture,
    require_channels_last,
    require_pixels,
    upright,
)

PICTURE_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".webp")
READ_ONLY_SUFFIXES = (".avif", ".heic", ".heif")

_ORIENTATION_TAG = 274
_TIFF_MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_HEIF_BRANDS = (b"ftypheic", b"ftypheix", b"ftypheim", b"ftypheis", b"ftypmif1")
_LONGEST_SIDES = {"JPEG": 65_500, "WEBP": 16_383}
_WIDE_ENOUGH_FOR_A_SIDE = 32


def read_image(path: Path, bands: int | None = None) -> Picture:
    """Returns a file's picture. `bands` channels are taken as meant, however odd the shape."""
    if path.suffix.lower() == ".npy":
        return _read_array(path, bands)
    with path.open("rb") as file:
        is_tiff = file.read(4) in _TIFF_MAGIC
    with decoding("image"):
        if not is_tiff:
            return _read_with_pillow(path)
        from ._tiff import read_tiff

        return read_tiff(path)


def _read_array(path: Path, bands: int | None) -> Picture:
    def check(shape: Shape) -> None:
        require_pixels(shape[1:] if len(shape) == 4 else shape)

    samples = read_npy(path, check=check)
    picture = as_picture(np.atleast_3d(samples), False, flat=samples.ndim == 2)
    if not 2 <= samples.ndim <= 4:
        raise InputError(f"an image must be H×W or H×W×C, and a stack N×H×W×C; got {samples.shape}")
    if samples.ndim > 2 and samples.shape[-1] != bands:
        first, *others = samples.shape[-3:]
        require_channels_last(samples.shape[-3:])
        if (
            2 * first < min(others)
            and others[1] >= _WIDE_ENOUGH_FOR_A_SIDE
            and others[1] >= others[0] / 2
        ):
            raise InputError(
                f"shape {samples.shape} looks like {first} planes, but is read as H×W×C; "
                f"save a stack as N×H×W×1, or bands with np.moveaxis(picture, 0, -1)"
            )
    return picture._replace(stack=Stack(samples.shape[:1]) if samples.ndim == 4 else None)


def _heif_format(path: Path) -> list[str]:
    with path.open("rb") as file:
        if file.read(12)[4:] not in _HEIF_BRANDS:
            return []
    try:
        import pi_heif
    except ImportError:
        raise InputError('reading HEIC needs the extra: pip install "paladmm[heic]"') from None
    pi_heif.register_heif_opener()
    return ["HEIF"]


def _read_with_pillow(path: Path) -> Picture:
    formats = ["PNG", "JPEG", "BMP", "WEBP", "AVIF", *_heif_format(path)]
    try:
        image = Image.open(path, formats=formats)
    except Image.DecompressionBombError:
        raise InputError(f"it is past the limit of {MAX_PIXELS // 10**6} megapixels") from None
    except Image.UnidentifiedImageError:
        raise InputError(
            "it is not a PNG, JPEG, TIFF, BMP, WebP, AVIF, HEIC or .npy image"
        ) from None
    with image:
        require_pixels((image.height, image.width))
        _require_sides(str(image.format), image.size)
        if getattr(image, "n_frames", 1) > 1 and image.format != "MPO":  # MPO: a camera's JPEG
            raise InputError("it is animated; save each frame as its own file, or as a TIFF stack")
        image.load()
        if image.format == "PNG":  # Pillow would cut 16-bit colour to 8 bits
            import imagecodecs

            samples = imagecodecs.png_decode(path.read_bytes())
        elif image.mode.startswith("I;16"):  # converting it would clip all but the darkest
            samples = np.asarray(image).astype(np.uint16)
        else:
            mode = "L" if image.mode in ("1", "L") else "RGB"
            samples = np.asarray(image.convert(mode + "A" * image.has_transparency_data))
        profile = None if image.mode == "CMYK" else image.info.get("icc_profile")
        planes = upright(np.atleast_3d(samples), image.getexif().get(_ORIENTATION_TAG))
        return as_picture(
            planes, planes.shape[2] in (2, 4), flat=samples.ndim == 2, profile=profile
        )


def _require_sides(kind: str, sides: tuple[int, ...]) -> None:
    if max(sides) > (longest := _LONGEST_SIDES.get(kind, max(sides))):
        raise InputError(
            f"a side of {max(sides):,} pixels is past {kind}'s limit of {longest:,}; use PNG"
        )


def stored_bits(suffix: str, bits: int) -> int:
    """Returns the depth at which a format keeps a picture of `bits`."""
    return {".npy": 32, ".tif": bits, ".tiff": bits, ".png": min(bits, 16)}.get(suffix.lower(), 8)


def holds_anything(suffix: str) -> bool:
    return suffix.lower() in (".npy", ".tif", ".tiff")


def require_room(suffix: str, picture: Picture) -> None:
    """Refuses a format that cannot hold a picture. It is cheap, so it can precede the work."""
    if holds_anything(suffix):
        return
    if picture.stack or picture.pixels.shape[-1] not in (1, 3):
        what = "a stack" if picture.stack else f"{picture.pixels.shape[-1]} bands"
        raise InputError(f"{suffix} cannot hold {what}; use .tif or .npy")
    if picture.alpha is not None and suffix.lower() in (".jpg", ".jpeg", ".bmp"):
        raise InputError(f"{suffix} cannot hold this image's alpha; use .png, .tif or .webp")
    _require_sides(Image.registered_extensions()[suffix.lower()], picture.pixels.shape[:2])


def write_image(path: Path, picture: Picture) -> None:
    """Writes a picture. Integer formats clip to [0, 1]."""
    suffix, bits = path.suffix.lower(), stored_bits(path.suffix, picture.bits)
    require_room(suffix, picture)
    samples = picture.pixels
    if picture.alpha is not None:
        samples = np.concatenate([samples, picture.alpha], -1)
    if bits < 32:
        samples = np.rint(samples.clip(0, 1) * (2**bits - 1)).astype(f"uint{bits}")
    if picture.stack:
        samples = samples.reshape(*picture.stack.leading, *samples.shape[-3:])
    with atomic_file(path) as file:
        if suffix in (".tif", ".tiff"):
            from ._tiff import write_tiff

            write_tiff(file, samples, picture)
            return
        if samples.shape[-1] == 1 and (picture.flat or suffix != ".npy"):
            samples = samples[..., 0]
        samples = np.ascontiguousarray(samples)
        if suffix == ".npy":
            np.save(file, samples)
        elif bits == 16:
            import imagecodecs

            file.write(imagecodecs.png_encode(samples))
        else:
            _write_with_pillow(file, samples, suffix, picture.profile)


def _write_with_pillow(
    file: IO[bytes], samples: np.ndarray, suffix: str, profile: bytes | None
) -> None:
    options = {"quality": 95, "subsampling": 0, "lossless": True, "exact": True}
    kind = Image.registered_extensions()[suffix]
    Image.fromarray(samples).save(file, kind, icc_profile=profile, **options)
