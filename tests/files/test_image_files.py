import struct
import zlib
from pathlib import Path

import numpy as np
import png
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageOps

import paladmm
from paladmm import InputError
from paladmm.files._images import read_image, write_image
from paladmm.files._picture import Picture

from ..support import image_stack

RGB = image_stack(1, side=12)[0, :9]


def _planes(picture):
    return picture.pixels if picture.alpha is None else np.dstack([picture.pixels, picture.alpha])


def _decode_with_pypng(path):
    """From the raw samples: pypng's own conversions would rescale by the sBIT chunk."""
    reader = png.Reader(bytes=path.read_bytes())
    width, height, rows, info = reader.read()
    raw = np.array(list(rows)).reshape(height, width, -1)
    if reader.colormap:
        return np.array(info["palette"])[raw[..., 0]] / 255
    samples = raw / (2 ** info["bitdepth"] - 1)
    if "transparent" in info:
        return np.dstack([samples, (raw != info["transparent"]).any(2)])
    return samples


def test_pngsuite_reads_as_pypng_reads_it(shared):
    files = sorted((shared / "inputs/pngsuite").glob("*.png"))
    assert len(files) > 150
    for path in files:
        found, expected = _planes(read_image(path)), _decode_with_pypng(path)
        assert found.shape == expected.shape and np.abs(found - expected).max() < 1e-6, path.name


def test_exif_photographs_come_out_upright(shared):
    files = sorted((shared / "inputs/exif").glob("*.jpg"))
    upright, *others = (read_image(path).pixels for path in files)
    assert len(others) == 7
    wrong = upright[::-1], upright[:, ::-1], upright[::-1, ::-1]
    for pixels in others:  # each shows its own number, so they are alike but not equal
        assert np.abs(pixels - upright).mean() < min(np.abs(pixels - w).mean() for w in wrong) / 5


@pytest.mark.parametrize("suffix", [".png", ".webp", ".tif"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation_is_applied_as_pillow_applies_it(suffix, orientation):
    exif, path = Image.Exif(), Path("turned" + suffix)
    exif[274] = orientation
    for name in (path, "reference.png"):
        Image.fromarray(RGB).save(name, exif=exif, lossless=True)
    expected = np.asarray(ImageOps.exif_transpose(Image.open("reference.png")))
    np.testing.assert_allclose(read_image(path).pixels, expected / 255, atol=1e-6)


@pytest.mark.parametrize(
    ("suffix", "mode"),
    [(".tif", mode) for mode in ("1", "L", "LA", "P", "RGB", "RGBA", "CMYK")]
    + [(".bmp", mode) for mode in ("1", "L", "P", "RGB")]
    + [(".jpg", "L"), (".jpg", "CMYK"), (".webp", "RGBA")],
)
def test_colour_modes_read_as_pillow_shows_them(suffix, mode):
    path, image = Path("picture" + suffix), Image.fromarray(np.dstack([RGB, RGB[..., 0]]))
    image = image.convert("RGB") if mode == "P" else image
    image.convert(mode).save(path, **({"compression": "tiff_lzw"} if suffix == ".tif" else {}))
    expected, picture = np.asarray(Image.open(path).convert("RGBA")) / 255, read_image(path)
    assert np.abs(picture.pixels - expected[..., :3]).max() < 0.005
    if "A" in mode:
        np.testing.assert_allclose(picture.alpha, expected[..., 3:], atol=1e-6)


def test_unusual_tiffs_keep_their_meaning():
    deep = np.arange(108, dtype=np.uint16).reshape(9, 12) * 37
    cases = [
        (deep, {"photometric": "miniswhite"}, 1 - deep / 65535),
        (deep, {"bitspersample": 12}, deep / 4095),
        (deep, {"byteorder": ">"}, deep / 65535),
        (deep - 99.5, {}, deep - 99.5),
        (np.moveaxis(RGB, 2, 0), {"photometric": "rgb", "planarconfig": "separate"}, RGB / 255),
    ]
    for samples, options, expected in cases:
        tifffile.imwrite("case.tif", samples, **options)
        found = read_image(Path("case.tif")).pixels
        np.testing.assert_allclose(found, np.atleast_3d(expected), atol=1e-6, err_msg=str(options))


@given(
    kind=st.sampled_from(
        [(".png", 8), (".png", 16), (".tif", 8), (".tif", 16), (".tif", 32), (".npy", 32)]
    ),
    height=st.integers(1, 5),
    width=st.integers(1, 5),
    channels=st.sampled_from([1, 3]),
    has_alpha=st.booleans(),
)
def test_writing_and_reading_loses_nothing(kind, height, width, channels, has_alpha):
    suffix, bits = kind
    values = np.random.default_rng(0).random((height, width, channels + 1), np.float32)
    values = 3 * values - 1 if bits == 32 else np.rint(values * (2**bits - 1)) / (2**bits - 1)
    picture = Picture(values[..., 1:], values[..., :1] if has_alpha else None, bits)
    write_image(Path("round" + suffix), picture)
    again = read_image(Path("round" + suffix))
    assert again.bits == bits and (again.alpha is not None) == (has_alpha and suffix != ".npy")
    np.testing.assert_array_equal(_planes(again), _planes(picture))


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif", ".bmp", ".webp", ".npy"])
@pytest.mark.parametrize("kept", [0.02, 0.6])
def test_a_truncated_image_is_refused(suffix, kept):
    path = Path("cut" + suffix)
    write_image(path, Picture(np.random.default_rng(0).random((64, 64, 3), np.float32), bits=8))
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(InputError, match=r"truncated|not a PNG"):
        read_image(path)


@pytest.mark.parametrize("side", [9000, 60000])
def test_a_huge_image_is_refused_from_its_header(side):
    Image.fromarray(RGB).save("huge.png")
    raw = bytearray(Path("huge.png").read_bytes())
    raw[16:24] = struct.pack(">II", side, side)
    raw[29:33] = struct.pack(">I", zlib.crc32(raw[12:29]))
    Path("huge.png").write_bytes(raw)
    with open("huge.npy", "wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": (side, side, 3)}
        np.lib.format.write_array_header_1_0(file, header)
    for name in ("huge.png", "huge.npy"):
        with pytest.raises(InputError, match="past the limit"):
            read_image(Path(name))


def test_animations_are_refused_rather_than_cut_to_one_frame():
    frames = [Image.fromarray(RGB), Image.fromarray(RGB[::-1])]
    for name in ("stack.png", "stack.webp"):
        frames[0].save(name, save_all=True, append_images=frames[1:])
        with pytest.raises(InputError, match="its own file"):
            read_image(Path(name))


STACKS = {
    "pages": ((5, 9, 12), {"photometric": "minisblack", "metadata": None}),
    "colour pages": ((2, 9, 12, 3), {"photometric": "rgb"}),
    "imagej": ((2, 3, 2, 9, 12), {"imagej": True, "metadata": {"axes": "TZCYX", "spacing": 0.5}}),
    "ome": ((4, 2, 9, 12), {"ome": True, "metadata": {"axes": "ZCYX"}}),
    "bands": ((9, 12, 7), {"photometric": "minisblack", "planarconfig": "contig"}),
    "four bands": ((9, 12, 4), {"photometric": "minisblack", "planarconfig": "contig"}),
    "planar bands": ((6, 9, 12), {"photometric": "minisblack", "planarconfig": "separate"}),
    "infrared": ((9, 12, 4), {"photometric": "rgb", "extrasamples": ["unspecified"]}),
}


@pytest.mark.parametrize("name", STACKS)
def test_each_plane_of_a_tiff_is_restored_and_written_back_in_its_layout(cli, name):
    shape, options = STACKS[name]
    samples = np.random.default_rng(0).integers(20000, 24000, shape, np.uint16)
    tifffile.imwrite("in.tif", samples, **options)
    assert cli("restore", "in.tif", "-m", "image_paper", "-o", "out.tif")[0] == 0
    with tifffile.TiffFile("in.tif") as before, tifffile.TiffFile("out.tif") as after:
        layouts = [
            (f.series[0].shape, f.series[0].axes, f.is_imagej, f.is_ome) for f in (before, after)
        ]
        assert layouts[0] == layouts[1]
        assert (after.imagej_metadata or {}).get("spacing") == (before.imagej_metadata or {}).get(
            "spacing"
        )
        found = after.asarray()
    planes = np.moveaxis(samples, -1, -3) if shape[-1] != 12 else samples
    y = planes.reshape(-1, 1, 9, 12) / np.float32(65535)
    expected = paladmm.load("image_paper").solve(y).x.numpy().reshape(planes.shape)
    expected = np.moveaxis(expected, -3, -1) if shape[-1] != 12 else expected
    np.testing.assert_allclose(found / 65535, expected, atol=1e-4)


@pytest.mark.parametrize("way", ["flagged", "unflagged", "pyramid"])
def test_the_full_picture_is_taken_and_not_its_thumbnail(way):
    with tifffile.TiffWriter("two.tif") as file:
        if way == "pyramid":
            file.write(RGB, subifds=1)
        file.write(RGB[::4, ::4], subfiletype=int(way != "unflagged"), photometric="rgb")
        if way != "pyramid":
            file.write(RGB)
    np.testing.assert_allclose(read_image(Path("two.tif")).pixels, RGB / 255, atol=1e-6)


def test_what_a_format_cannot_hold_is_refused_by_name(refused):
    tifffile.imwrite("stack.tif", np.zeros((5, 9, 12), np.uint8), photometric="minisblack")
    np.save("wide.npy", np.zeros((1, 66000), np.float32))
    np.save("first.npy", np.zeros((3, 9, 12), np.float32))
    np.save("planes.npy", np.zeros((10, 40, 40), np.float32))
    for name, out, cause in [
        ("stack.tif", "x.png", "cannot hold a stack"),
        ("wide.npy", "x.jpg", "JPEG's limit of 65,500"),
        ("first.npy", "x.npy", "channels-first"),
        ("planes.npy", "x.npy", "looks like 10 planes"),
    ]:
        assert cause in refused("restore", name, "-m", "image_paper", "-o", out)
