import csv
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import blocks
from blocks import rotations
from blocks.block import Block, Control, Observations, Photos, Points
from blocks.cameras import Camera
from blocks.examples import johnson_resection, yassa_block
from blocks.names import Names
from blocks.simulator import simulate
from bundle.findings import Code
from bundle.start import orient


def stripped(block):
    photos = block.photos
    return replace(block, photos=replace(photos, position=photos.position * np.nan, rotation=photos.rotation * np.nan))


def keeping(block, rows):
    old = block.observations
    return replace(block, observations=Observations(old.photo[rows], old.point[rows], old.xy[rows]))


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"relief": 0},
        {"relief": 0, "jitter": 0, "noise": 0},
        {"relief": 300, "jitter": 4},
        {"mismatch_share": 0.2, "mismatch_pixels": 3000},
        {"points_per_photo": 20},
        {"cross_strips": 2, "shuffle": True},
        {"forward_overlap": 0.9, "side_overlap": 0.7},
        {"focal_length": 30},
        {"focal_length": 300},
        {"strips": 1, "photos_per_strip": 2},
        {"control": "chains", "control_spacing": 2},
        {"control_blunders": 1, "blunder_min": 20000, "blunder_max": 30000},
        {"control": "none", "navigation": "positions"},
    ],
    ids=str,
)
@pytest.mark.parametrize("seed", [1, 2])
def test_from_nothing(settings, seed, errors, unused):
    block, truth = simulate(**{"strips": 3, "photos_per_strip": 8, "start": "none", "seed": seed} | settings)
    found, findings = orient(block, unused)
    distance, angle = errors(found, truth)
    assert distance < 8 and angle < 0.4
    assert [one.text for one in findings] == [
        f"Start values for all {len(block.photos)} photos were found from the measurements."
    ]
    assert np.isnan(block.photos.position).all()


def test_many_strips_do_not_fold(errors, unused):
    block, truth = simulate(strips=20, photos_per_strip=20, points_per_photo=80, start="none", shuffle=True)
    distance, angle = errors(orient(block, unused)[0], truth)
    assert distance < 10 and angle < 0.5


@pytest.mark.parametrize("settings", [{}, {"strips": 1, "jitter": 0}, {"strips": 1}, {"forward_overlap": 0.5}], ids=str)
def test_from_positions_alone(settings, errors, unused, changed):
    block, truth = simulate(start="positions", control="none", photos_per_strip=9, **settings)
    far = np.array([500000.0, 5500000.0, 0.0])
    found, _ = orient(changed(block, "photos", position=block.photos.position + far), unused)
    distance, angle = errors(changed(found, "photos", position=found.photos.position - far), truth)
    assert distance < 15 and angle < 5


def test_given_values_are_kept(errors, unused):
    block, truth = simulate(strips=4, photos_per_strip=12, control="none")
    lacking = (truth.strip == 1) | (np.arange(48) == 40)
    block.photos.position[lacking] = block.photos.rotation[lacking] = np.nan
    found, findings = orient(block, unused)
    assert np.array_equal(found.photos.rotation[~lacking], block.photos.rotation[~lacking])
    distance, angle = errors(found, truth, lacking)
    assert distance < 5 and angle < 0.5
    assert findings[0].text.startswith("Start values for 13 photos (s2p01, ")


def test_one_given_photo_sets_the_attitudes(errors, unused):
    block, truth = simulate(control="none")
    block.photos.position[1:] = block.photos.rotation[1:] = np.nan
    assert errors(orient(block, unused)[0], truth)[1] < 1.5


def test_navigation_gives_start_values(errors, unused):
    block, truth = simulate(start="none", navigation="rph", lever_arm=2, boresight=3)
    distance, angle = errors(orient(block, unused)[0], truth)
    assert distance < 0.3 and angle < 0.1


def test_control_with_one_ray_each(errors, unused):
    block, truth = simulate(start="none", control="corners")
    first = np.unique(block.observations.point, return_index=True)[1]
    block = keeping(block, (block.observations.point >= 4) | np.isin(np.arange(len(block.observations)), first))
    assert errors(orient(block, unused)[0], truth)[0] < 5


def test_two_horizontal_and_three_height_points(errors, unused):
    block, truth = simulate(start="none", control_spacing=3)
    keep = np.zeros((len(block.control), 3), bool)
    keep[[0, -1], :2] = keep[[1, 5, -3], 2] = True
    block.control.position[~keep] = np.nan
    assert errors(orient(block, unused)[0], truth)[0] < 5


def test_check_points_play_no_part(unused):
    block, _ = simulate(start="none", control="corners", check_points=9)
    before = orient(block, unused)[0].photos.position
    block.control.position[block.control.check] += 500
    assert np.array_equal(orient(block, unused)[0].photos.position, before)


def test_unconnected_parts_are_placed_each_by_itself(errors, unused):
    block, truth = simulate(strips=5, start="none", control_spacing=1.5)
    block = keeping(block, truth.strip[block.observations.photo] != 2)
    found, findings = orient(block, unused)
    assert errors(found, truth, truth.strip != 2)[0] < 5
    assert np.isnan(found.photos.position[truth.strip == 2]).all()
    assert findings[-1].text.startswith("No start values could be found for 6 photos (s3p1, s3p2, ")

    block.control.position[block.control.position[:, 1] > 0] = np.nan
    found, findings = orient(block, unused)
    assert np.isfinite(found.photos.position[truth.strip > 2]).all()
    assert findings[1].text.startswith("No control or position places 12 photos (s4p1, ")


def test_a_photo_of_mismatches_is_left_out(errors, unused):
    block, truth = simulate(start="none")
    rows = np.flatnonzero(block.observations.photo == 5)
    block.observations.xy[rows] = np.random.default_rng(0).permutation(block.observations.xy[rows])
    found, findings = orient(block, unused)
    assert errors(found, truth, np.arange(18) != 5)[0] < 5
    assert "No start values could be found for photo s1p6" in findings[-1].text


@pytest.mark.parametrize("relief", [0, 100])
def test_exchanged_easting_and_northing_are_named(relief, unused, changed):
    block, _ = simulate(start="none", relief=relief)
    block = changed(block, "control", position=block.control.position[:, [1, 0, 2]])
    finding = orient(block, unused)[1][1]
    assert finding.code is Code.MIRRORED and "easting and northing" in finding.remedy


@pytest.mark.parametrize("seed", range(4))
def test_six_points_to_a_model(seed, errors, unused):
    block = yassa_block(seed=seed)
    distance, angle = errors(orient(stripped(block), unused)[0], block.photos)
    assert distance < 60 and angle < 3


def test_johnsons_resection(unused):
    block = stripped(johnson_resection())
    found, _ = orient(block, unused)
    assert found.photos.position[0] == pytest.approx([0.5005, -0.49997, 9.9999], abs=0.02)
    found, findings = orient(keeping(block, [2, 6, 8]), unused)
    assert found.photos.position[0] == pytest.approx([0.5005, -0.49997, 9.9999], abs=0.2)
    assert findings[1].text.startswith("Three points alone orient photo 1")


@pytest.mark.parametrize("scene", ["tower", "facade", "corridor"])
def test_close_range(scene, errors, unused):
    random, step = np.random.default_rng(3), np.linspace(0, 1, 36, endpoint=False)
    angles = np.column_stack([np.full(36, np.pi / 2), random.normal(0, 0.05, (36, 2))])
    u, v = random.random((2, 1500))
    if scene == "tower":
        angles[:, 1] += 2 * np.pi * step
        position = 12 * rotations.from_opk(angles)[:, :, 2]
        points = np.column_stack([4 * np.cos(2 * np.pi * u), 4 * np.sin(2 * np.pi * u), 6 * v - 3])
        normals = points * (0.25, 0.25, 0)
    elif scene == "facade":
        position = np.column_stack([60 * step, np.full(36, -8.0), random.normal(0, 0.1, 36)])
        points, normals = np.column_stack([60 * u, 0 * u, 6 * v - 3]), np.array([0, -1, 0])
    else:
        position = np.column_stack([random.normal(0, 0.1, 36), 36 * step, 0 * step])
        normals = -np.column_stack([np.cos(2 * np.pi * v), 0 * v, np.sin(2 * np.pi * v)])
        points = -3 * normals + np.outer(45 * u, [0, 1, 0])
    rotation, camera = rotations.from_opk(angles), Camera("brown", {"f": 24.0})
    rays = points - position[:, None]
    photo, point = np.nonzero((rays * normals).sum(-1) < -0.3 * np.linalg.norm(rays, axis=-1))
    xy = camera.project(np.einsum("nji,nj->ni", rotation[photo], rays[photo, point]))
    seen = (np.abs(xy) < (18, 12)).all(1)
    block = Block(
        {"camera": camera},
        Photos(Names(range(36)), np.zeros(36, np.int32), position, rotation),
        Points(Names(range(1500))),
        Observations(photo[seen], point[seen], xy[seen] + random.normal(0, 0.005, xy[seen].shape)),
        Control(Names(range(8)), points[:8], np.zeros((8, 3)), np.zeros(8, bool)),
    )
    found, findings = orient(stripped(block), unused)
    distance, angle = errors(found, block.photos)
    assert distance < 0.3 and angle < 1 and len(findings) == 1


@pytest.mark.parametrize(("name", "metres", "degrees"), [("camcal", 0.2, 5), ("strasbourg", 5, 0.2)])
def test_real_blocks_against_their_published_orientation(shared, name, metres, degrees, errors, unused):
    block = blocks.read(shared / "blocks" / name)
    with open(shared / "blocks" / name / "expected" / "photos.csv") as file:
        rows = {row["photo"]: row for row in csv.DictReader(file)}
    keys = ("X", "Y", "Z", "omega", "phi", "kappa")
    table = np.array([[float(rows[photo][key]) for key in keys] for photo in block.photos.names])
    rotation = Rotation.from_euler("XYZ", table[:, 3:], degrees=True).as_matrix()
    found, findings = orient(stripped(block), unused)
    distance, angle = errors(found, SimpleNamespace(position=table[:, :3], rotation=rotation))
    assert distance < metres and angle < degrees and len(findings) == 1


@pytest.mark.parametrize("strips", [1, 5])
def test_a_block_that_an_unknown_lens_bends_is_straightened_on_its_positions(strips, errors, unused):
    block, truth = simulate(
        strips=strips, photos_per_strip=40, points_per_photo=80, estimate="k1", camera_error=60, start="positions"
    )
    block.photos.position[7] += 3000
    distance, angle = errors(orient(block, unused)[0], truth)
    assert distance < 80 and angle < 7


def test_an_unknown_lens_does_not_bend_a_block_held_at_its_corners(errors, unused):
    settings = {"points_per_photo": 150, "estimate": "k1", "camera_error": 100, "control": "corners"}
    block, truth = simulate(strips=5, photos_per_strip=24, start="none", **settings)
    found, _ = orient(block, unused)
    assert errors(found, truth)[1] < 1.5 and found.cameras == block.cameras


def test_a_ring_of_photos_around_a_lake_closes(errors, unused):
    block, truth = simulate(strips=10, photos_per_strip=26, points_per_photo=100, start="none", control="corners")
    shore = (np.abs(truth.position[:, :2]) > (2300, 2500)).any(1)
    distance, angle = errors(orient(keeping(block, shore[block.observations.photo]), unused)[0], truth, shore)
    assert distance < 10 and angle < 0.5
