"""Pictures as phones and microscopes write them."""

import sys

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
