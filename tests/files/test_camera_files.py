"""Pictures as phones and microscopes write them."""

import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image
from skimage.data import astronaut

import paladmm
from paladmm.files._images import read_image
from paladmm.physics._base import simulate

from ..support import ROOT

RAMP = np.stack(np.broadcast_arrays(4 * np.arange(48), 5 * np.arange(32)[:, None], 90), 2)
HEIC = ROOT / "tests" / "fixtures" / "ramp.heic"


def test_avif_and_heic_are_read_but_not_written(cli, refused, tmp_path):
    Image.fromarray(RAMP.astype(np.uint8)).save(avif := tmp_path / "ramp.avif", quality=95)
    for path in (avif, HEIC):
        assert abs(255 * read_image(path).pixels - RAMP).mean() < 2
        assert cli("restore", path, "-m", "image_paper", "-o", "out.png", "--force")[0] == 0
    assert "cannot write .avif" in refused("restore", avif, "-m", "image_paper", "-o", "out.avif")


def test_heic_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pi_heif", None)
    with pytest.raises(paladmm.InputError, match=r"paladmm\[heic\]"):
        read_image(HEIC)


def test_ome_keeps_its_pixel_sizes(cli):
    sizes = {"PhysicalSizeX": 0.25, "PhysicalSizeY": 0.5, "PhysicalSizeZ": 2.0}
    planes = np.moveaxis(RAMP, 2, 0)[:2].astype(np.uint8)
    tifffile.imwrite("in.ome.tif", planes, metadata={"axes": "ZYX"} | sizes)
    assert cli("restore", "in.ome.tif", "-m", "image_paper", "-o", "out.ome.tif")[0] == 0
    with tifffile.TiffFile("out.ome.tif") as written:
        pixels = tifffile.xml2dict(written.ome_metadata)["OME"]["Image"]["Pixels"]
    assert {name: pixels[name] for name in sizes} == sizes


def test_a_sharp_photograph_is_warned_of_and_a_diffused_one_is_not():
    model = paladmm.load("photo")
    sharp = torch.from_numpy(astronaut()[:256, 128:384] / 255).float().permute(2, 0, 1)[None]
    with pytest.warns(paladmm.FitWarning) as caught:
        model.restore(sharp)
    assert "sharp already" in str(caught[0].message)
    model.restore(simulate(model.physics, sharp, 25.0, seed=0))


def test_a_grey_heic_of_ten_bits_keeps_its_levels():
    pixels = read_image(ROOT / "tests" / "fixtures" / "grey_10_bits.heic").pixels
    assert pixels[8, :, 0] == pytest.approx(np.linspace(0, 1, 64), abs=0.02)


def _restored_tiff(cli):
    assert cli("restore", "in.tif", "-m", "image_paper", "-o", "out.tif")[0] == 0
    return tifffile.TiffFile("out.tif")


@pytest.mark.parametrize("positions", [1, 3])
@pytest.mark.parametrize("axes", ["YX", "ZYX"])
def test_an_ome_tiff_keeps_its_positions_and_its_pixel_size(cli, positions, axes):
    planes = np.full((2, 16, 16)[-len(axes) :], 9000, np.uint16)
    with tifffile.TiffWriter("in.tif", ome=True) as writer:
        for k in range(positions):
            metadata = {"axes": axes, "PhysicalSizeX": 0.25, "PhysicalSizeXUnit": "µm"}
            writer.write(planes * (k + 1), photometric="minisblack", metadata=metadata)
    with _restored_tiff(cli) as file:
        assert [series.axes for series in file.series] == [axes] * positions
        assert file.series[-1].asarray().mean() == pytest.approx(9000 * positions, rel=0.05)
        assert file.ome_metadata.count('PhysicalSizeX="0.25"') == positions


@pytest.mark.parametrize("unit", [b"\\u00B5m", "µm".encode(), "µm".encode("latin-1")])
@pytest.mark.parametrize("planes", [1, 2])
def test_imagejs_micrometres_are_kept(cli, unit, planes):
    description = b"ImageJ=1.54f\nimages=%d\nslices=%d\nunit=%s\n" % (planes, planes, unit)
    samples = np.full((planes, 16, 16), 90, np.uint8)
    tifffile.imwrite(
        "in.tif",
        samples,
        description=description,
        metadata=None,
        resolution=(4, 4),
        photometric="minisblack",
    )
    with _restored_tiff(cli) as file:
        assert file.imagej_metadata["unit"] == "\\u00B5m" and file.pages[0].resolution == (4, 4)


def test_no_one_file_stops_the_rest_of_its_folder(cli, monkeypatch):
    from paladmm.cli import _media

    def read(path, bands):
        return {}[path.stem] if path.stem == "a" else read_image(path, bands)

    Path("in").mkdir()
    for name in "ab":
        np.save(f"in/{name}.npy", np.full((16, 16), 0.5))
    monkeypatch.setattr(_media, "read_image", read)
    code, _, errors = cli("restore", "in", "-m", "image_paper", "-o", "out")
    assert code == 2 and "1 of 2 files failed" in errors and Path("out/b.npy").exists()
