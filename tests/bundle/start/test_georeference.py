import subprocess
import sys

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import blocks
from blocks.simulator import simulate
from bundle.start import georeference


@pytest.fixture
def elsewhere(changed):
    def move(block, seed):
        turn = Rotation.random(random_state=seed).as_matrix()
        block = changed(block, "points", position=0.004 * block.points.position @ turn.T + 3)
        position = 0.004 * block.photos.position @ turn.T + 3
        return changed(block, "photos", position=position, rotation=turn @ block.photos.rotation)

    return move


def model(**settings):
    return simulate(start="all", start_position_error=0.1, start_angle_error=0.01, points_per_photo=30, **settings)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"relief": 0},
        {"control": "corners", "control_blunders": 1, "blunder_min": 9000, "blunder_max": 20000},
        {"control": "chains", "control_spacing": 2},
        {"control": "none", "navigation": "positions"},
        {"control": "corners", "navigation": "positions", "strips": 1, "jitter": 0},
    ],
    ids=str,
)
def test_a_model_is_moved_onto_its_datum(settings, seed, elsewhere, errors):
    block, truth = model(seed=seed, **settings)
    found, findings = georeference(elsewhere(block, seed))
    distance, angle = errors(found, truth)
    assert distance < 5 and angle < 0.3
    assert np.abs(found.points.position - truth.points).max() < 5
    assert "stand in another frame" in findings[0].text


@pytest.mark.parametrize("settings", [{}, {"control": "none"}, {"navigation": "opk"}, {"start": "none"}], ids=str)
def test_rough_start_values_stay(settings):
    block, _ = simulate(start_position_error=10, start_angle_error=1, **settings)
    assert georeference(block) == (block, [])


@pytest.mark.parametrize("name", ["strasbourg", "ign-68", "roma"])
def test_real_start_values_stay(shared, name):
    block = blocks.read(shared / "blocks" / name)
    assert georeference(block) == (block, [])


@pytest.mark.parametrize("relief", [0, 100])
@pytest.mark.parametrize("seed", range(3))
def test_exchanged_easting_and_northing_are_not_hidden(relief, seed, elsewhere, changed):
    block, _ = model(relief=relief, seed=seed, control="corners")
    block = changed(block, "control", position=block.control.position[:, [1, 0, 2]])
    for start in (block, elsewhere(block, seed)):
        assert georeference(start) == (start, [])


def test_control_in_feet_against_navigation_is_not_hidden(changed):
    block, _ = model(navigation="positions")
    block = changed(block, "control", position=block.control.position / 0.3048)
    assert georeference(block) == (block, [])


def test_wrong_angles_are_not_taken_for_another_frame(changed):
    block, _ = model()
    block = changed(block, "photos", rotation=block.photos.rotation * (-1, -1, 1))
    assert georeference(block) == (block, [])


def test_no_kernel_is_loaded():
    code = "import sys, bundle.start.elsewhere; sys.exit('bundle.start.kernels' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
