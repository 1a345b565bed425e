"""An export's rays meet where the adjustment has put the points, though the images were deformed."""

import re

import numpy as np
import pytest

import bundle
from blocks.formats.common import export
from tests.bundle.model.test_film import scanned
from tests.commands import run

BLOCK = {"strips": 4, "photos_per_strip": 8, "points_per_photo": 100, "deformation": 2.0}


def misses(block, result):
    """How far, in sigmas, nine tenths of the block's intersected points lie from the result's."""
    met = export.intersect(export.in_memory(block), np.ones(len(block.points), bool))
    errors = met[block.points.names.find(result.points["point"])] - result.points.array("X", "Y", "Z")
    return np.nanquantile(np.abs(errors / result.points.array("sigma_X", "sigma_Y", "sigma_Z")), 0.9)


@pytest.mark.parametrize(
    ("format", "name", "kind"),
    [("colmap", "model", "digital"), ("inpho", "job.prj", "flights"), ("pat-b", "files", "film")],
)
def test_the_rays_of_an_export_meet_in_the_adjusted_points(tmp_path, format, name, kind):
    flights = {"flights": 2, "lens_by_flight": 0.002} if kind == "flights" else {}
    block = bundle.simulate(**BLOCK, **flights)[0]
    bundle.write(scanned(block)[0] if kind == "film" else block, tmp_path / "block")
    result = bundle.adjust(bundle.read(tmp_path / "block"))
    result.write(tmp_path / "result")
    assert any(one["flight"] for one in result.summary["deformation"]) == (kind == "flights")
    assert kind == "film" or misses(result.block, result) > 3
    bundle.write(result.block, tmp_path / f"python-{name}", format)
    assert run("convert", tmp_path / "block", tmp_path / name, "--to", format, "--adjusted", tmp_path / "result") == 0
    for written in (name, f"python-{name}"):
        assert misses(bundle.read(tmp_path / written), result) < 0.2


def test_the_export_says_how_far_the_rest_moves_the_ground(tmp_path):
    result = bundle.adjust(bundle.simulate(**BLOCK)[0])
    said = " ".join(bundle.write(result.block, tmp_path / "model", "colmap"))
    written, given = bundle.read(tmp_path / "model"), result.block
    in_the_images = bundle.Block(written.cameras, given.photos, given.points, given.observations)
    heights = export.intersect(in_the_images, np.ones(len(given.points), bool))[:, 2] - given.points.position[:, 2]
    stated = float(re.search(r"that rest moves 95% .*? and ([\d.]+) in height", said)[1])
    assert stated == pytest.approx(np.nanquantile(np.abs(heights), 0.95), rel=0.25)
