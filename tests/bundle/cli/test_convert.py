"""Other programs' files through the command line, with the adjustment between them."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest
from pyproj import Transformer

import blocks
import bundle
from blocks.block import Control
from blocks.formats import WRITERS
from bundle.results.restoring import restore
from tests.blocks.formats import making
from tests.blocks.formats.making import BROWN, RADIAL, assert_same, small_block
from tests.commands import run


def adjusted(block):
    return bundle.adjust(block, blunders="report")


@pytest.mark.parametrize("crs", [None, "EPSG:25832"])
@pytest.mark.parametrize("format", ["folder", "hdf5", "colmap", "colmap-binary", "blocksexchange", "bal"])
def test_a_round_trip_keeps_the_result(tmp_path, format, crs):
    """BAL holds no control, so it gets a free network, and its cameras and sigma by options."""
    block = small_block(replace(RADIAL, estimate=[] if format == "bal" else ["f", "k1"]), crs)
    block = replace(block, control=Control()) if format == "bal" else block
    blocks.write(block, tmp_path / "block")
    assert run("adjust", tmp_path / "block", "-o", tmp_path / "result", "--blunders", "report", "--no-report") == 0
    assert run("convert", tmp_path / "block", tmp_path / "out", "--to", format, "--adjusted", tmp_path / "result") == 0
    options = {"estimate": "none", "sigma_image": 0.3} if format == "bal" else {}
    first, second = adjusted(block), adjusted(blocks.read(tmp_path / "out", **options))
    assert (second.sigma0, second.redundancy) == (pytest.approx(first.sigma0, rel=1e-6), first.redundancy)
    if not (format == "bal" and crs):
        np.testing.assert_allclose(second.block.photos.position, first.block.photos.position, rtol=0, atol=1e-4)


def test_a_result_folder_gives_the_adjusted_block(tmp_path):
    block = small_block(replace(BROWN, estimate=["f"]), "EPSG:32632")
    block.observations.xy[100] += 20
    position = block.photos.position + np.array([0.1, 0, 0.3])
    position[2, 1] += 5
    navigation = replace(
        block.navigation,
        photo=np.arange(6, dtype=np.int32),
        position=position,
        sigma_position=np.full((6, 3), 0.1),
        attitude=np.full((6, 3), np.nan),
        sigma_attitude=np.full((6, 3), np.nan),
        estimate_lever_arm=True,
    )
    result = bundle.adjust(block := replace(block, navigation=navigation))
    result.write(tmp_path / "result", report=False)
    restored, sigma, blunders = restore(block, tmp_path / "result")
    assert set(blunders["kind"].to_pylist()) == {"image", "navigation"}
    assert_same(result.block, restored)
    assert np.array_equal(sigma[block.points.names.find(result.points["point"]), 2], result.points["sigma_Z"])
    blocks.write(block, tmp_path / "block")
    assert run("convert", tmp_path / "block", tmp_path / "all.geojson", "--adjusted", tmp_path / "result") == 0
    features = json.loads((tmp_path / "all.geojson").read_text())["features"]
    assert sum(feature["properties"]["layer"] == "blunders" for feature in features) == len(blunders)


@pytest.mark.parametrize("system", ["WGS84 UTM 32N", "EPSG:4326"])
def test_colmap_and_a_gcp_list_are_one_command(tmp_path, system):
    true = small_block(RADIAL, "EPSG:32632", origin=(600_000, 5_500_000, 100))
    turn = blocks.rotations.from_opk(np.array([2.0, -1.0, 0.5]))
    photos, points = true.photos, true.points
    arbitrary = replace(
        true,
        photos=replace(
            photos, position=(photos.position - points.position[0]) @ turn.T / 40, rotation=turn @ photos.rotation
        ),
        points=replace(points, position=(points.position - points.position[0]) @ turn.T / 40),
        control=Control(),
        crs=None,
    )
    blocks.write(arbitrary, tmp_path / "sparse", "colmap-binary")
    (tmp_path / "sparse" / "aerobundle.json").unlink()
    to_system = Transformer.from_crs(32632, 4326 if "4326" in system else 32632, always_xy=True)
    control = np.column_stack(to_system.transform(*true.control.position.T))
    gcp_list = making.write_gcp_list(tmp_path / "gcp_list.txt", true, system, control, "12345")
    assert run("adjust", tmp_path / "sparse", "--control", gcp_list, "-o", tmp_path / "result") == 0
    table = np.loadtxt(tmp_path / "result" / "photos.csv", delimiter=",", skiprows=1, usecols=(1, 2, 3, 7, 8, 9))
    assert (np.abs(table[:, :3] - photos.position) < 4 * table[:, 3:]).all()
    assert table[:, 3:].max() < 2
    assert (
        run(
            "convert", tmp_path / "sparse", tmp_path / "a.ply", "--control", gcp_list, "--adjusted", tmp_path / "result"
        )
        == 0
    )
    assert run("convert", tmp_path / "sparse", tmp_path / "b.ply", "--adjusted", tmp_path / "result") == 2


def test_pix4d_is_calibrated_from_its_control(tmp_path):
    block = small_block(blocks.Camera("brown", {"f": 20.0, "k1": 1e-4}), points=80)
    result = adjusted(blocks.read(making.write_pix4d(tmp_path, block), tmp_path / "survey.csv", sigma_image=0.003))
    assert result.sigma0 == pytest.approx(1, abs=0.1)
    assert result.block.cameras["H_20.0_15.0"].parameters["f"] == pytest.approx(20, abs=0.2)


def test_pix4ds_two_cameras_keep_their_focal_lengths(shared):
    result = adjusted(blocks.read(shared / "samples" / "pix4d-two-cameras", sigma_image=0.002))
    assert [camera.parameters["f"] for camera in result.block.cameras.values()] == pytest.approx([28, 43], abs=0.1)
    assert result.sigma0 == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("format", ["orthority", "opensfm", "nerfstudio"])
def test_the_next_program_gets_the_adjusted_camera(tmp_path, format):
    block = small_block(RADIAL, "EPSG:25832", noise=0)
    wrong = replace(RADIAL, parameters=RADIAL.parameters | {"f": 1.01 * RADIAL.parameters["f"]}, estimate=["f"])
    blocks.write(replace(block, cameras=dict.fromkeys(block.cameras, wrong)), tmp_path / "block")
    assert run("adjust", tmp_path / "block", "-o", tmp_path / "result", "--blunders", "report", "--no-report") == 0
    assert run("convert", tmp_path / "block", tmp_path / "out", "--to", format, "--adjusted", tmp_path / "result") == 0
    text = (tmp_path / "out" / WRITERS[format].files[0]).read_text()
    focal = float(re.search(r"(?:focal_len|focal_x|fl_x)\W+([\d.]+)", text)[1])
    assert focal * (RADIAL.width if format == "opensfm" else 1) == pytest.approx(RADIAL.parameters["f"], rel=1e-4)


def test_ladybug_reaches_ceres_minimum(shared):
    """Two points are mismatches that lie behind a camera. Far points stay."""
    result = adjusted(blocks.read(shared / "samples" / "bal"))
    assert result.sum_of_squares / 2 <= 13_358 and list(result.set_aside["reason"]) == ["behind a camera"] * 2


def test_bad_input_exits_with_2_and_the_input_stays(tmp_path, capsys):
    blocks.write(small_block(), tmp_path / "block")
    before = {path: path.read_bytes() for path in (tmp_path / "block").iterdir()}
    for arguments, words in (
        ([tmp_path / "block"], "give another name"),
        ([tmp_path / "out", "--to", "las"], "cannot be written"),
        ([tmp_path / "out", "--control", tmp_path / "none.csv"], "no such file"),
        ([tmp_path / "out", "--sigma-control", "1,2,3"], "control sigma"),
        ([tmp_path / "out", "--crs", "nowhere"], "coordinate system"),
        ([tmp_path / "out", "--encoding", "none"], "encoding"),
        ([tmp_path / "out", "--adjusted", tmp_path], "not a result folder"),
    ):
        assert run("convert", tmp_path / "block", *arguments) == 2
        assert words in capsys.readouterr().err
    assert {path: path.read_bytes() for path in tmp_path.glob("*/*")} == before


def test_losses_are_said_and_the_help_lists_every_format(tmp_path, capsys):
    blocks.write(small_block(), tmp_path / "block")
    assert run("convert", tmp_path / "block", tmp_path / "out.bal") == 0
    assert "5 control and check points" in capsys.readouterr().err
    assert run("convert", "--help") == 0
    words = capsys.readouterr().out.replace("-\n", "-").replace(" ", "")
    assert all(name in words for name in (*WRITERS, "--sigma-control"))
