"""Rigs, readouts and parameters that vary, in our own files and in other programs'."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from pytest import approx

import blocks
import bundle
from blocks import InputError, rotations
from blocks.names import Names
from tests.blocks.formats.making import (
    RADIAL,
    residuals,
    small_block,
    write_lines,
    write_opensfm,
    write_pix4d,
)
from tests.edits import changed, with_every_kind

OFFSET = blocks.Offset((2.0, -1.0, 0.5), (0.05, -0.03, 0.02))


@cache
def paired(model="radial"):
    """Three stations of two cameras, with the photos of the second last."""
    block = small_block(RADIAL if model == "radial" else blocks.Camera("brown", {"f": 20.0}), origin=(0, 0, 0), noise=0)
    (camera,), position, rotation = block.cameras.values(), block.photos.position[:3], block.photos.rotation[:3]
    block = changed(
        replace(block, cameras={"a": camera, "b": camera}, rigs={"pair": blocks.Rig(["a", "b"], {"b": OFFSET})}),
        "photos",
        camera=np.arange(6, dtype=np.int32) // 3,
        station=Names("123123"),
        position=np.vstack([position, position + rotation @ OFFSET.position]),
        rotation=np.concatenate([rotation, rotation @ rotations.from_opk(np.array(OFFSET.angles))]),
    )
    return changed(block, "observations", xy=block.observations.xy + residuals(block))


def assert_has_the_rig(block):
    result = bundle.adjust(block, blunders="report")
    assert result.summary["stations"] == 3 and result.sigma0 < 0.01
    assert result.rigs.array("omega", "phi", "kappa")[1] == approx(np.degrees(OFFSET.angles), abs=1e-3)
    position = result.rigs.array("X", "Y", "Z")[1]
    assert position / position[0] == approx(np.divide(OFFSET.position, OFFSET.position[0]), abs=1e-3)


@pytest.mark.parametrize("name", ["block", "block.h5"])
def test_our_own_files_keep_everything(tmp_path, name):
    block = bundle.adjust(with_every_kind(), blunders="report", statistics=False).block
    blocks.write(block, tmp_path / name)
    found = blocks.read(tmp_path / name)
    assert found.cameras == block.cameras and found.photos.station == block.photos.station
    for rig, other in zip(found.rigs.values(), block.rigs.values(), strict=True):
        assert rig.cameras == other.cameras
        for camera, offset in other.offsets.items():
            for key, value in vars(offset).items():
                assert getattr(rig.offsets[camera], key) == (value and approx(value, rel=1e-14))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('["a", "b"]', '["a", "c"]', r"block\.toml, line \d+: there is no camera 'c'"),
        ('["a", "b"]', '["b", "a"]', r"block\.toml, line \d+: .*b is the reference"),
        ("position = ", "sigma_position = 1\n#", r"block\.toml, line \d+: .*sigma_position has no value"),
        ("angles = [", "angels = [", r"block\.toml, line \d+: .*angels.*angles"),
    ],
)
def test_a_bad_rig_is_refused_with_its_line(tmp_path, old, new, words):
    blocks.write(paired(), tmp_path)
    text = (tmp_path / "block.toml").read_text().replace("[\n    ", "[").replace(",\n    ", ", ").replace(",\n]", "]")
    (tmp_path / "block.toml").write_text(text.replace(old, new))
    with pytest.raises(InputError, match=words):
        blocks.read(tmp_path)


@pytest.mark.parametrize(("station", "words"), [(None, "station"), (Names("123113"), "IMG_3.JPG and IMG_4.JPG")])
def test_bad_stations_are_refused(station, words):
    with pytest.raises(InputError, match=words):
        bundle.adjust(changed(paired(), "photos", station=station))


@pytest.mark.parametrize("format", ["colmap", "colmap-binary"])
def test_pycolmap_reads_our_rigs_and_we_read_them_back(tmp_path, format):
    pycolmap, block = pytest.importorskip("pycolmap"), paired()
    blocks.write(block, tmp_path, format)
    model = pycolmap.Reconstruction(tmp_path)
    model.update_point_3d_errors()
    assert (model.num_rigs(), model.num_frames()) == (1, 3) and model.compute_mean_reprojection_error() < 1e-6
    found = blocks.read(tmp_path)
    assert found.photos.station == block.photos.station and found.rigs.keys() == {"pair"}
    (tmp_path / "aerobundle.json").unlink()
    ((offset,),) = (rig.offsets.values() for rig in blocks.read(tmp_path).rigs.values())
    assert (offset.position, offset.angles) == (approx(OFFSET.position), approx(OFFSET.angles))
    assert_has_the_rig(blocks.read(tmp_path, estimate="none"))


def test_a_format_without_rigs_or_shutters_says_so(tmp_path):
    block = replace(paired(), cameras=dict.fromkeys("ab", replace(RADIAL, readout=0.03)))
    lost = " ".join(blocks.write(block, tmp_path / "out.txt", "bal"))
    assert "rig" in lost and "shutter" in lost


def test_opensfms_rig_instances(tmp_path):
    block = changed(paired(), "observations", xy=paired().observations.xy - (5, -3))
    path = write_opensfm(tmp_path, block, {"projection_type": "perspective", "focal": 1.0, "k1": -0.05, "k2": 0.01})
    (model,), names = json.loads(path.read_text()), block.photos.names
    model["rig_cameras"] = {
        "side": {"rotation": [0.05, 0.03, -0.02], "translation": [-2.0, -1.0, 0.5]},
        "main": {"rotation": [0.0] * 3, "translation": [0.0] * 3},
    }
    model["rig_instances"] = {n: {"rig_camera_ids": {names[n + 3]: "side", names[n]: "main"}} for n in range(3)}
    path.write_text(json.dumps([model]))
    found = blocks.read(path, estimate="none", navigation="none")
    assert [rig.cameras for rig in found.rigs.values()] == [("c main", "c side")]
    assert_has_the_rig(found)


def pix4d_project(folder, second):
    """Its cameras are known by their index in the table of errors."""
    write_pix4d(folder, paired("brown"))
    (folder / "survey.csv").unlink()
    lens = ["#Focal Length mm assuming a sensor width of 20x15mm", "F 20", "Px 10", "Py 7.5"]
    lens += [f"{name} 0" for name in ("K1", "K2", "K3", "T1", "T2")]
    write_lines(folder / "p.cam", "Pix4D camera calibration file 0", *lens, "Pix4D camera calibration file 1", *lens)
    rows = (f"IMG_{n}.JPG, {n // 3}, {'ab'[n // 3]}" for n in range(6))
    write_lines(
        folder / "p_calibrated_external_camera_parameters_error.txt", "imageName, cameraIndex, cameraName", *rows
    )
    write_lines(folder / "p_calibrated_rig_parameters.txt", "Rig pair", '0 "a" reference', second)
    return folder


@pytest.mark.parametrize("sign", [1, -1])
def test_pix4ds_rig_file_is_checked_against_the_photos(tmp_path, sign):
    found = blocks.read(pix4d_project(tmp_path, (1, '"b"', *sign * np.degrees(OFFSET.angles), *OFFSET.position)))
    assert any("contradict" in note for note in found.notes) == (sign < 0)
    assert found.rigs["pair"].offsets["camera1"].angles == approx(OFFSET.angles)
    assert_has_the_rig(found)


@pytest.mark.parametrize(("line", "words"), [('1 "b" 1 2', "three angles"), ('7 "c" reference', "no camera 'c'")])
def test_a_bad_line_of_it_is_named(tmp_path, line, words):
    with pytest.raises(InputError, match=rf"rig_parameters\.txt, line 3: .*{words}"):
        blocks.read(pix4d_project(tmp_path, line))
