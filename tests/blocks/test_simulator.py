import csv
import subprocess
import sys
import tomllib

import numpy as np
import pyproj
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import quad
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

import blocks
from blocks import refraction, rotations
from blocks.errors import InputError
from blocks.examples import johnson_resection, yassa_block
from blocks.simulator import Simulation, ground, simulate, write_simulation
from blocks.validate import validate

EVERYTHING = Simulation(
    cross_strips=1,
    control="chains",
    control_spacing=2,
    check_points=2,
    start="all",
    navigation="rph",
    lever_arm=1,
    boresight=0.2,
    shift="strip",
    drift="strip",
    estimate="f,k1",
    blunder_share=0.05,
    control_blunders=1,
    navigation_blunders=1,
    points_per_photo=60,
)


def pixels(block, position, rotation, points):
    """The default camera's projection, written out from the conventions."""
    photo, point = block.observations.photo, block.observations.point
    u, v, w = np.einsum("nji,nj->in", rotation[photo], points[point] - position[photo])
    return np.column_stack([4000 - 80 * u / w / 0.006, 6000 + 80 * v / w / 0.006])


def table(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


def test_measurements_are_the_projections_of_the_truth_plus_noise():
    block, truth = simulate(noise=0.7, cross_strips=2, shuffle=True)
    errors = block.observations.xy - pixels(block, truth.position, truth.rotation, truth.points)
    assert errors.std() == pytest.approx(0.7, rel=0.03) and np.abs(errors.mean(0)).max() < 0.03
    assert block.sigma_image == 0.7 and np.bincount(block.observations.point).min() >= 2
    assert block.photos.strip is None and (np.diff(truth.strip) < 0).any()


def test_no_photo_misses_a_point_that_it_sees(monkeypatch):
    monkeypatch.setattr(ground, "TILE_MEASUREMENTS", 500)
    block, truth = simulate(relief=300, jitter=4, cross_strips=1, noise=0)
    u, v, w = np.einsum("pji,pnj->ipn", truth.rotation, truth.points - truth.position[:, None]) * 80 / 0.006
    inside = (np.abs(u / w) < 3990 * 0.006 / 80) & (np.abs(v / w) < 5990 * 0.006 / 80)
    inside[block.observations.photo, block.observations.point] = False
    assert not inside.any()


def test_overlaps_and_density_are_as_asked():
    block, truth = simulate(strips=5, photos_per_strip=9, forward_overlap=0.8, side_overlap=0.6, jitter=0, relief=0)
    seen = [set(block.observations.point[block.observations.photo == photo]) for photo in (22, 23, 31)]
    assert len(seen[0]) == pytest.approx(300, rel=0.05)
    assert len(seen[0] & seen[1]) / len(seen[0]) == pytest.approx(0.8, abs=0.04)
    assert len(seen[0] & seen[2]) / len(seen[0]) == pytest.approx(0.6, abs=0.04)
    assert_allclose(truth.rotation[[0, 9, 18], 0, 0], [1, -1, 1])


@pytest.mark.parametrize(
    ("pattern", "full", "heights"),
    [("none", 0, 0), ("corners", 4, 0), ("perimeter", 14, 0), ("grid", 20, 0), ("chains", 14, 6)],
)
def test_control_patterns(pattern, full, heights):
    block, truth = simulate(control=pattern, control_spacing=2, photos_per_strip=7, check_points=3, control_sigma=0)
    control = block.control
    assert np.isfinite(control.position[~control.check]).sum(0).tolist() == [full, full, full + heights]
    assert control.check.sum() == 3
    assert np.nanmax(np.abs(control.position - truth.points[block.points.names.find(control.names)])) == 0


def test_start_values():
    block, truth = simulate(strips=10, photos_per_strip=20, points_per_photo=10)
    turns = Rotation.from_matrix(block.photos.rotation @ truth.rotation.mT).as_rotvec(degrees=True)
    assert (block.photos.position - truth.position).std() == pytest.approx(2, rel=0.1)
    assert turns.std() == pytest.approx(0.3, rel=0.1) and block.points.position is None
    photos = simulate(start="positions")[0].photos
    assert np.isfinite(photos.position).all() and np.isnan(photos.rotation).all()


def test_the_true_camera_differs_in_what_is_estimated():
    for name in ("f", "x0", "k1", "k2"):
        block, truth = simulate(estimate=name, camera_error=8, noise=0)
        shift = np.linalg.norm(
            block.observations.xy - pixels(block, truth.position, truth.rotation, truth.points), axis=1
        )
        assert 5 < shift.max() < 8.1 and block.cameras["camera"].estimate == (name,)


def test_blunders_are_recorded_and_change_nothing_else():
    clean, _ = simulate(EVERYTHING, blunder_share=0, control_blunders=0, navigation_blunders=0)
    block, truth = simulate(EVERYTHING, mismatch_share=0.05)
    planted = truth.blunders
    columns = {
        "image": (block.observations.xy, clean.observations.xy),
        "control": (block.control.position, clean.control.position),
        "navigation": (block.navigation.position, clean.navigation.position),
    }
    for kind, (spoilt, before) in columns.items():
        rows = planted.kind == kind
        before[planted.row[rows]] += planted.error[rows, : before.shape[1]]
        assert rows.any()
        assert_allclose(spoilt, before, atol=1e-9)
    image = planted.kind == "image"
    assert_array_equal(block.observations.point[planted.row[image]], planted.point[image])
    assert_array_equal(block.observations.photo[planted.row[image]], planted.photo[image])


def test_image_blunders_have_the_share_and_size_asked_for():
    block, truth = simulate(blunder_share=0.25, blunder_rays=5, blunder_min=30, blunder_max=40)
    rays, sizes = np.bincount(block.observations.point), np.linalg.norm(truth.blunders.error, axis=1) / 0.5
    assert len(set(truth.blunders.point)) == len(truth.blunders) == pytest.approx(0.25 * (rays >= 5).sum(), abs=2)
    assert rays[truth.blunders.point].min() >= 5 and 30 <= sizes.min() < sizes.max() <= 40


@pytest.mark.parametrize("convention", ["opk", "rph"])
def test_navigation_follows_its_model(convention):
    block, truth = simulate(
        EVERYTHING, navigation=convention, navigation_blunders=0, navigation_sigma=1e-6, attitude_sigma=1e-7
    )
    navigation, time = block.navigation, block.photos.time
    elapsed = time - [time[truth.strip == strip].mean() for strip in truth.strip]
    offset = truth.rotation @ truth.lever_arm + truth.shift[truth.strip] + truth.drift[truth.strip] * elapsed[:, None]
    assert_allclose(navigation.position, truth.position + offset, atol=1e-5)
    body = (rotations.from_rph if convention == "rph" else rotations.from_opk)(navigation.attitude)
    assert_allclose(body @ Rotation.from_euler("XYZ", truth.boresight).as_matrix(), truth.rotation, atol=1e-7)
    assert np.linalg.norm(navigation.lever_arm) == pytest.approx(1) and np.abs(truth.drift).min() > 0
    assert simulate(EVERYTHING, estimate_boresight=True)[0].navigation.boresight == (0, 0, 0)


def test_rays_are_straight_in_earth_centred_coordinates():
    block, truth = simulate(crs="EPSG:32632", longitude=11.0, latitude=50.0, flying_height=20000, noise=0)
    to_earth = pyproj.Transformer.from_crs(pyproj.CRS("EPSG:32632").to_3d(), "EPSG:4978")

    def earth(xyz):
        return np.column_stack(to_earth.transform(*xyz.T))

    axes = np.stack([earth(truth.position + step) - earth(truth.position - step) for step in 10 * np.eye(3)], axis=-1)
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    exact = pixels(block, earth(truth.position), axes @ truth.rotation, earth(truth.points))
    assert_allclose(block.observations.xy, exact, atol=5e-3)
    assert np.abs(block.observations.xy - pixels(block, truth.position, truth.rotation, truth.points)).max() > 2


@pytest.mark.parametrize(("top", "bottom"), [(1000, 0), (3000, 0), (3000, 1500), (6000, 500), (9000, 0), (0, -400)])
def test_refraction_agrees_with_the_standard_atmosphere(top, bottom):
    def refractivity(height):  # n - 1 follows the density of the standard troposphere
        return 2.78e-4 * (1 - 0.0065 * height / 288.15) ** 4.256

    expected = quad(refractivity, bottom, top)[0] / (top - bottom) - refractivity(top)
    assert refraction.coefficient(top, bottom) == pytest.approx(expected, rel=1e-3)
    assert refraction.coefficient(bottom, top) == 0


def test_refraction_has_its_published_maximum():
    """27 seconds of arc, 35 degrees below the horizon, from about 18 km; see docs/coordinate-systems.md."""
    heights = np.arange(1000, 40000, 1000)
    seconds = 3600 * np.degrees(refraction.coefficient(heights, 0) * np.tan(np.radians(55)))
    assert seconds.max() == pytest.approx(27, abs=1) and heights[seconds.argmax()] == pytest.approx(18000, abs=2000)


def test_refraction_widens_the_nadir_angle():
    block, truth = simulate(refraction=True, flying_height=6000, relief=0, jitter=0, noise=0)
    straight = pixels(block, truth.position, truth.rotation, truth.points)
    seen, true = (np.arctan(np.hypot(*(xy - (4000, 6000)).T) * 0.006 / 80) for xy in (block.observations.xy, straight))
    assert_allclose(seen - true, refraction.coefficient(6000, 0) * np.tan(true), atol=1e-8)


@pytest.mark.parametrize("name", ["block", "block.h5"])
def test_the_written_block_is_the_one_in_memory(tmp_path, name, monkeypatch):
    monkeypatch.setattr(ground, "TILE_MEASUREMENTS", 500)
    written = write_simulation(EVERYTHING, tmp_path / name)
    (block, truth), read = simulate(EVERYTHING), blocks.read(tmp_path / name)
    validate(block)
    assert_array_equal(read.observations.xy[:], block.observations.xy)
    assert read.points.names.take(read.observations.point[:]) == block.points.names.take(block.observations.point)
    assert_allclose(read.navigation.attitude, block.navigation.attitude)
    assert written.measurements == len(block.observations) and written.check_points == 2

    assert_array_equal([[float(row[k]) for k in "XYZ"] for row in table(written.truth / "points.csv")], truth.points)
    angles = [[float(row[k]) for k in ("omega", "phi", "kappa")] for row in table(written.truth / "photos.csv")]
    assert_allclose(Rotation.from_euler("XYZ", angles, degrees=True).as_matrix(), truth.rotation, atol=1e-12)
    last = table(written.truth / "blunders.csv")[-1]
    assert (last["kind"], last["photo"], last["point"]) == (
        "navigation",
        block.photos.names[truth.blunders.photo[-1]],
        "",
    )
    assert Simulation(**tomllib.loads((written.truth / "simulation.toml").read_text())) == EVERYTHING
    assert not list(tmp_path.glob(".*draft*"))


def test_only_an_earlier_simulation_is_replaced(tmp_path):
    (tmp_path / "mine.txt").write_text("keep")
    with pytest.raises(InputError, match="no earlier output of simulate"):
        write_simulation(Simulation(), tmp_path)
    write_simulation(EVERYTHING, tmp_path / "block")
    (tmp_path / "mine.txt").rename(tmp_path / "block" / "mine.txt")
    write_simulation(Simulation(control="none"), tmp_path / "block")
    names = {path.name for path in (tmp_path / "block").glob("[!.]*")}
    assert names == {"block.toml", "photos.csv", "observations.csv", "truth", "mine.txt"}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"strips": 0}, "strips is 0; give a whole number of at least 1"),
        ({"strips": 2.5}, "whole number"),
        ({"forward_overlap": 60}, "from 0.5 to 0.95"),
        ({"noise": float("nan")}, "noise is nan"),
        ({"shuffle": "yes"}, "true or false"),
        ({"control": "edge"}, "use one of grid, none"),
        ({"stripes": 3}, "did you mean strips"),
        ({"estimate": "f,k9"}, "'k9'"),
        ({"shift": "block"}, "shift needs navigation"),
        ({"navigation": "positions", "boresight": 1}, "needs observed attitudes"),
        ({"navigation": "opk", "drift": "strip", "shuffle": True}, "shuffle hides"),
        ({"control_crs": "EPSG:4326"}, "set crs"),
        ({"control_blunders": 99}, "ask for fewer"),
        ({"focal_length": 3}, "horizon"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(InputError, match=message):
        simulate(**settings)


def test_the_settings_need_no_numpy():
    code = "import sys; from blocks.simulator import Simulation; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_yassas_block_has_his_counts():
    block = yassa_block()
    validate(block)
    assert 2 * len(block.observations) == 84
    assert 6 * len(block.photos) + 3 * (len(block.points) - len(block.control)) == 69


def test_johnsons_data_give_his_resection():
    block = johnson_resection()

    def residuals(x):
        u, v, w = Rotation.from_euler("XYZ", x[3:], degrees=True).inv().apply(block.control.position - x[:3]).T
        return (np.column_stack([-100 * u / w, -100 * v / w]) - block.observations.xy).ravel()

    found = least_squares(residuals, [0, 0, 10, 0, 0, 0], xtol=1e-14).x
    assert_allclose(found, [0.49783, -0.50570, 9.99859, 1.01574, -1.01566, 0.01542], atol=1e-5)
