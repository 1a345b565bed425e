from dataclasses import replace

import numpy as np
import pytest

import blocks
from blocks import InputError
from blocks.formats.projects.colmap.model import CAMERAS
from tests.blocks.cameras.test_models import PIXELS
from tests.blocks.formats.making import RADIAL, residuals, small_block

pycolmap = pytest.importorskip("pycolmap")


def assert_errors_equal(block, model, tolerance=1e-6):
    theirs = {}
    for image in model.images.values():
        for feature in image.get_observation_points2D():
            projected = image.project_point(model.points3D[feature.point3D_id].xyz)
            theirs.setdefault((image.name, str(feature.point3D_id)), []).append(projected - feature.xy)
    rows = block.observations
    keys = list(zip(block.photos.names.take(rows.photo), block.points.names.take(rows.point), strict=True))
    assert sorted(keys) == sorted(theirs)
    expected = [min(theirs[key], key=np.linalg.norm) for key in keys]
    np.testing.assert_allclose(residuals(block), expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize("name", ["colmap-text", "colmap-binary"])
def test_samples_have_pycolmaps_errors(shared, name):
    block, model = blocks.read(shared / "samples" / name), pycolmap.Reconstruction(shared / "samples" / name)
    # The text has quaternions of six digits. pycolmap uses them as they are, and so not quite as rotations.
    assert_errors_equal(block, model, 1e-3)
    for frame in model.frames.values():
        pose = frame.rig_from_world
        unit = pycolmap.Rotation3d(pose.rotation.quat / np.linalg.norm(pose.rotation.quat))
        frame.rig_from_world = pycolmap.Rigid3d(unit, pose.translation)
    assert_errors_equal(block, model)


@pytest.mark.parametrize("name", CAMERAS)
@pytest.mark.parametrize("format", ["colmap", "colmap-binary"])
def test_every_camera_with_rigs_in_and_out(tmp_path, name, format):
    pycolmap.set_random_seed(0)
    options = pycolmap.SyntheticDatasetOptions(num_rigs=2, num_cameras_per_rig=2, num_frames_per_rig=2, num_points3D=12)
    options.camera_model_id, options.camera_width, options.camera_height = pycolmap.CameraModelId(name), 2000, 1500
    options.camera_params = [PIXELS[parameter] for parameter in CAMERAS[name][2].split()]
    model = pycolmap.synthesize_dataset(options)
    pycolmap.synthesize_noise(pycolmap.SyntheticNoiseOptions(point2D_stddev=1.0), model)
    (model.write_text if format == "colmap" else model.write_binary)(tmp_path)
    block = blocks.read(tmp_path)
    assert_errors_equal(block, model)
    assert any("rig" in note for note in block.notes)
    blocks.write(block, tmp_path / "out", format)
    assert_errors_equal(block, written := pycolmap.Reconstruction(tmp_path / "out"))
    model.update_point_3d_errors()
    if name == "EQUIRECTANGULAR":  # the errors that we write are distances in the image, and COLMAP's own are not
        written.update_point_3d_errors()
    assert written.compute_mean_reprojection_error() == pytest.approx(model.compute_mean_reprojection_error())


@pytest.mark.parametrize("crs", [None, "EPSG:25832"])
def test_pycolmap_sees_an_aerial_block_as_it_is(tmp_path, crs):
    block = small_block(crs=crs)
    lost = blocks.write(block, tmp_path, "colmap")
    model = pycolmap.Reconstruction(tmp_path)
    model.update_point_3d_errors()
    assert model.compute_mean_reprojection_error() == pytest.approx(np.hypot(*residuals(block).T).mean(), abs=1e-6)
    assert "5 control and check points" in lost[0]


def test_a_project_folder_is_searched(tmp_path):
    blocks.write(small_block(RADIAL), tmp_path / "sparse" / "0", "colmap-binary")
    assert len(blocks.read(tmp_path).photos) == 6
    blocks.write(small_block(RADIAL), tmp_path / "sparse" / "1", "colmap")
    with pytest.raises(InputError, match="2 COLMAP models"):
        blocks.read(tmp_path)


def test_what_to_estimate(tmp_path):
    blocks.write(small_block(replace(RADIAL, estimate=["cx"])), tmp_path, "colmap")
    assert blocks.read(tmp_path).cameras["camera"].estimate == ("cx",)
    (tmp_path / "aerobundle.json").unlink()
    assert blocks.read(tmp_path).cameras["1"].estimate == ("f", "k1", "k2")
    assert blocks.read(tmp_path, estimate="none").cameras["1"].estimate == ()
    with pytest.raises(InputError, match="no camera has the parameter 'x0'"):
        blocks.read(tmp_path, estimate="f,x0")


def test_an_unsupported_camera_is_named(tmp_path):
    blocks.write(small_block(RADIAL), tmp_path, "colmap")
    (tmp_path / "cameras.txt").write_text("1 PUSHBROOM 2000 1500 2000 2000 1000 750 0.5\n")
    with pytest.raises(InputError, match=r"cameras\.txt, line 1: the camera model 'PUSHBROOM'"):
        blocks.read(tmp_path)
